"""Fixed problems that lie just beside the tall, real, well-conditioned ones, where a fast path is apt to end."""

from .cases import Case
from .sparse import collection

NAMED = [
    Case(family="batch_lstsq", members=4000, rows=100, columns=8, kind="repeated column"),
    Case(family="batch_lstsq", members=4000, rows=60, columns=11, kind="polynomial"),
    Case(family="batch_lstsq", members=4000, rows=64, columns=8, dtype="complex128"),
    Case(family="batch_lstsq", members=2000, rows=10, columns=60),
    Case(family="batch_lstsq", members=50, rows=1000, columns=200),
    Case(family="lstsq", rows=300, columns=20, kind="ill-conditioned", condition=1e9),
    Case(family="lstsq", rows=500, columns=12, kind="repeated column"),
    Case(family="lstsq", rows=600, columns=500, kind="ill-conditioned", condition=1e9),
    Case(family="lstsq", rows=8000, columns=1500, kind="ill-conditioned", condition=1e9),
    Case(family="lstsq", rows=20_000, columns=600, kind="low rank", rank=50),
    Case(family="factor", rows=100_000, columns=100),
    Case(family="scores", rows=300, columns=10),
    Case(family="regress", rows=500, columns=5, covariance="HC1"),
    Case(family="ridge_path", rows=1000, columns=8000, ridges=20, has_intercept=True),
    Case(family="ridge_path", rows=5000, columns=500, ridges=20, has_intercept=True, targets=2000),
    Case(family="sparse", rows=100_000, columns=5000, row_entries=10, kind="scattered"),
    Case(family="sparse", rows=200_000, columns=12_000, row_entries=10, kind="scattered"),
    Case(family="sparse", rows=400_000, columns=100_000, row_entries=10, kind="scattered"),
    Case(family="sparse", rows=3000, columns=100_000, row_entries=200, kind="wide"),
    Case(family="sparse_direct", rows=500_000, columns=5000, row_entries=4, kind="splines"),
    Case(family="sparse_direct", rows=179_400, columns=90_000, row_entries=2, kind="grid"),
    Case(family="sparse", rows=1_400_000, columns=225_000, row_entries=3, kind="panel"),
    *collection(),
]

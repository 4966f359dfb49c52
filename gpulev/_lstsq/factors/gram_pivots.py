"""The pivoted QR factor of a tall matrix whose only trouble is exact dependencies, from its Gram matrix.

When the Cholesky factor has failed, one with pivots shows which columns are independent. If those are well conditioned,
one pass over the others confirms that they depend on them. That costs far less than Householder QR.
"""

from typing import NamedTuple

from ..._backends import Array, adjoint, epsilon
from ..._backends.kernels import Gram
from ..._rows.whole import Whole
from ..equations import default_rcond
from .pivoted_cholesky import PivotedCholesky, regressed_on_pivots, with_exact_dependencies

_WORTH_FLOPS = 1e6  # n d (d + k), below which Householder QR takes fewer calls and no more time


class GramPivots(NamedTuple):
    """For unit columns."""

    pivoted: PivotedCholesky
    projected_b: Array  # (rank, k): Q^H b
    distortion: float  # of the whitener


def by_gram(rows: Whole, gram: Gram, scales: Array, rcond: float, most_distortion: float) -> GramPivots | None:
    """The factor for columns times `scales`, or None for any other matrix.

    Its errors are those of a Cholesky factor, and must not give the whitener more than that distortion.
    """
    backend = rows.backend
    n, d = rows.shape
    eps = epsilon(rows.precision)
    if n * d * (d + rows.b.shape[1]) < _WORTH_FLOPS:
        return None
    pivoted = with_exact_dependencies(backend, gram.matrix * scales[:, None] * scales, eps)
    if pivoted is None:
        return None
    distortion = pivoted.distortion(backend, eps)
    if not distortion <= most_distortion:
        return None

    pivoted, image_squares = regressed_on_pivots(backend, rows, pivoted, 1 / scales, distortion)
    noise = min(rcond, default_rcond(rows.dtype, d))  # to drop more than rounding errors takes an SVD
    if not (image_squares <= noise**2 * backend.squares(pivoted.upper.T).max()).all():
        return None
    projected_b = adjoint(pivoted.r_inverse) @ (scales[:, None] * gram.cross)
    return GramPivots(pivoted=pivoted, projected_b=projected_b, distortion=float(distortion))

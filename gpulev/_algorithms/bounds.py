"""How large a sample or a sketch has to be."""

from __future__ import annotations

import math

from .._rows import Rows
from . import lowrank
from .leverage import Sizes
from .plan import Costs
from .sketched import NONZEROS

_T = 1 - 1 / math.sqrt(2)
CHERNOFF = 1 / (_T + (1 - _T) * math.log(1 - _T))  # the matrix Chernoff constant for sigma_min^2 >= 1 / sqrt(2)

# With these, a Gaussian model leaves 0.4% of the estimates off by more than a factor 2.
_PROJECTION = 48
_SPARE_ROWS = 256
_GUARANTEED_NONZEROS = 8  # at least
_COLLISION_SHARE = 0.75  # of the error; the other rows take the rest
_EXACT_FLOPS = 1e8  # exact scores this cheap take a few milliseconds


def sample_size(rank: float, eps: float, delta: float, beta: float, p_det: float) -> int:
    """Random rows that give a residual within 1 + eps, derived from the proofs of Larsen and Kolda."""
    mass = (1 - p_det) * rank / beta
    embedding = CHERNOFF * (mass + (p_det > 0)) * math.log(2 * rank / delta)
    return math.ceil(max(embedding, 4 * mass / (delta * eps)))


def default_sizes(rows: Rows, gaussian: bool, sketch: int | None, projection: int | None) -> Sizes | None:
    """Sizes for estimates that are good enough to sample by, or None if a sketch would not be smaller."""
    n, d = rows.shape
    size = sketch or max(4 * d, d + _SPARE_ROWS)
    if n < d or (size >= n and sketch is None and projection is None):
        return None
    # A triangular factor costs as much as a projection with half its columns.
    columns = projection or (_PROJECTION if d > 2 * _PROJECTION else d)
    return Sizes(size, None if gaussian else min(NONZEROS, size), columns if columns < d else None)


def guaranteed_sizes(rows: Rows, gaussian: bool, eps: float, delta: float) -> Sizes | None:
    """Sizes that keep every estimate within 1 +- eps, or None if exact scores are cheaper."""
    (n, d), costs = rows.shape, Costs(rows)

    def sketch_for(error: float) -> int:  # the singular values of a Gaussian sketch, by Davidson and Szarek
        return math.ceil(((math.sqrt(d) + math.sqrt(2 * math.log(4 / delta))) / (1 - (1 + error) ** -0.5)) ** 2)

    def sizes_for(error: float, columns: int | None) -> Sizes:
        size = sketch_for(error)
        return Sizes(size, None if gaussian else _nonzeros_for(size, error, min(n, d * d) / delta), columns)

    half = math.sqrt(1 + eps) - 1
    columns = math.ceil(2 * math.log(4 * n / delta) / (half - math.log1p(half)))  # chi-squared tails, over all rows
    choices = {None: costs.gram() + costs.product(d / 2)} | {
        sizes: costs.sketch(sizes.sketch, sizes.nonzeros) + costs.product(sizes.projection or d / 2)
        for sizes in (sizes_for(eps, None), sizes_for(half, columns))
        if sizes.sketch < n
    }
    return min(choices, key=choices.__getitem__)


def _nonzeros_for(size: int, error: float, odds: float) -> int:
    """Two rows of leverage 1 that meet in a slot move a score by 1 / nonzeros. Meetings are Poisson distributed."""
    nonzeros = _GUARANTEED_NONZEROS
    while 2 * nonzeros <= size:
        too_many = math.floor(_COLLISION_SHARE * error * nonzeros) + 1
        if too_many * math.log(nonzeros**2 / size) - math.lgamma(too_many + 1) < -math.log(2 * odds):
            break
        nonzeros *= 2
    return nonzeros


def low_rank_pays(rows: Rows, rank: int) -> bool:
    """Whether subspace iteration is cheaper than a whole factor and its SVD."""
    short, long = sorted(rows.shape)
    exact = long * short**2 + 20 * short**3
    iterating = lowrank.TYPICAL_PASSES * 4 * long * short * lowrank.width(rank)
    return 4 * lowrank.width(rank) <= short and exact > max(_EXACT_FLOPS, iterating / 4)

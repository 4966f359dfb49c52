"""Upper bounds on the Karlson-Walden estimate of the backward error.

The estimate is m |(M^H M + mu^2)^(-1/2) g| / |M|_F, for the gradient g, mu = m |r| and m = (|x|^2 + |b|^2 /
|M|_F^2)^(-1/2). For any split g = F^H u + mu v, with F^H F = M^H M, the norm in it is at most |(u, v)|. Splitting
each coordinate of the whitened gradient by itself costs d^2, and is exact if the rows of F are orthogonal.

The error is wanted small twice: with unit columns, so that units do not matter, and for the matrix as given.
"""

from typing import NamedTuple

from ..._backends import Array, Backend, abs2, adjoint, column_squares
from .preconditioner import Factor, reciprocal, safe_norms
from .scaling import Problem


class Point(NamedTuple):
    """What one gradient pass tells about x, in the coordinates where columns have unit norm."""

    x: Array
    whitened: Array  # Q^H r
    squares: Array  # |r|^2


class Certifier:
    def __init__(self, problem: Problem, factor: Factor) -> None:
        bk, xp = problem.backend, problem.backend.xp
        self.bk, self.root, self.b_norms = bk, factor.root, factor.b_norms
        columns = column_squares(factor.root)
        self.size = safe_norms(bk, columns.sum())
        units, scale = factor.norms * (columns > 0), problem.rows.scale
        units = units if scale is None else units * (scale.min() / bk.widen(scale))
        self.units = units / xp.maximum(units.max(), factor.norms.min() * (units.max() == 0))
        # A change to the unit-column matrix is at most this much larger relative to the matrix as given.
        self.skew = self.size / safe_norms(bk, (columns * self.units**2).sum())
        self.margin = xp.sqrt(1 + xp.minimum(factor.distortion, 8))  # F stands in for M that well

    def crude(self, x: Array, whitened_squares: Array) -> Array:
        """The bound for v = 0. It shrinks in step with the whitened gradient."""
        reach = safe_norms(self.bk, column_squares(x) * self.size**2 + self.b_norms**2)
        return self.bk.xp.sqrt(whitened_squares) / reach * (self.skew * self.margin)

    def careful(self, point: Point, rotate: bool) -> Array:
        """Bound the two errors separately. With `rotate`, at the cost of two SVDs, the bounds are the estimates."""
        bk, xp, whitened = self.bk, self.bk.xp, point.whitened
        units = xp.stack([1 + 0 * self.units, self.units])
        roots = self.root * units[:, None, :]
        if rotate:
            turns = adjoint(xp.stack([bk.svd(roots[0])[0], bk.svd(roots[1])[0]]))
            roots, whitened = turns @ roots, turns @ whitened
        both = _split_bound(
            bk,
            roots,
            Point(point.x * reciprocal(bk, units, units > 0)[..., None], whitened, point.squares),
            self.b_norms,
        )
        return xp.maximum(both[0], xp.fmin(both[1], self.skew * both[0])) * self.margin


def _split_bound(bk: Backend, root: Array, point: Point, b_norms: Array) -> Array:
    xp, strengths = bk.xp, abs2(root).sum(axis=-1)[..., None]
    size = safe_norms(bk, strengths.sum(axis=-2))
    reach = safe_norms(bk, bk.squares(point.x) + (b_norms / size) ** 2)  # 1 / m
    mu = (xp.sqrt(point.squares) / reach)[..., None, :]
    shares = point.whitened / xp.where(strengths > 0, strengths + mu * mu, 1)
    split = bk.squares(shares * strengths) + bk.squares(adjoint(root) @ (shares * mu))
    return xp.sqrt(xp.fmin(split, bk.squares(point.whitened))) / (reach * size)

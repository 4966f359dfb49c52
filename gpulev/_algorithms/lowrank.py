"""Estimated rank-k and ridge scores by subspace iteration (Halko, Martinsson and Tropp), with no d x d matrix."""

from __future__ import annotations

from typing import Any

from .._backends import Array
from .._backends.base import abs2, adjoint, column_squares
from .._backends.hashing import Key
from .._rows import Rows
from .factor import reciprocal
from .leverage import Kind, gaussian, shrinkage
from .problem import Problem, in_range

TYPICAL_PASSES = 6
_MOST_PASSES = 40
_SETTLED = 1e-3  # the share of the top directions that a step may still move out of the subspace
_TAIL_COLUMNS = 48  # as many as the projection of the plain estimate has


def width(rank: int) -> int:
    """Directions to iterate on. With twice the rank, none beyond them is stronger than the automatic ridge."""
    return 2 * rank + 8


def estimate(rows: Rows, ridge: Any, key: Key, *, kind: Kind) -> Array:
    bk, xp = rows.backend, rows.backend.xp
    assert kind.rank is not None
    count = width(kind.rank)

    def run(problem: Problem) -> Array:
        basis = _top_subspace(problem, key, kind.rank or 0)
        if kind.auto_ridge:  # random directions outside the subspace stand for all the rest
            rest = gaussian(problem, key.branch(1), _TAIL_COLUMNS)
            for _ in range(2):
                rest = rest - basis @ (adjoint(basis) @ rest)
            basis = xp.concatenate([basis, rest], axis=1)
        triangle = problem.rows.triangle(basis)
        _, values, right = bk.svd(triangle[:count, :count])
        cutoff, tail = problem.rcond * values[0], abs2(triangle[:, count:]).sum()
        tail = xp.where(tail > cutoff * cutoff * basis.shape[0], tail, 0)
        shares, ridge = shrinkage(problem, values, 1 / problem.metric[0], values > cutoff, kind, tail)
        scaled = basis[:, :count] @ adjoint(right) * (xp.sqrt(shares) * reciprocal(bk, values, shares > 0))[None, :]
        if kind.auto_ridge:
            scaled = xp.concatenate([scaled, rest * reciprocal(bk, xp.sqrt(ridge), tail > 0)], axis=1)
        return problem.rows.row_norms(problem.spoiled(scaled if kind.auto_ridge else scaled[:, : kind.rank]), most=1)

    return in_range(run, bk.detach(Problem.of(rows, ridge)), alike=True)


def _top_subspace(problem: Problem, key: Key, rank: int) -> Array:
    bk, xp = problem.backend, problem.backend.xp

    def step(state: Any) -> Any:
        basis, _, passes = state
        image, squares = problem.rows.gradient(basis)
        if not bk.traced and passes == 0:  # the matrix is judged as a whole, since it would be scaled as a whole
            problem.check_range(xp.broadcast_to(squares.sum() + 0 * image.real.sum(), (len(basis),)))
        # QR, unlike an SVD, keeps weak directions accurate beside strong ones.
        new, r = bk.qr(image)
        strengths = xp.abs(r.diagonal()[:rank])
        outside = column_squares(new[:, :rank] - basis @ (adjoint(basis) @ new[:, :rank]))
        moved = xp.where(strengths > problem.rcond * strengths[0] * problem.eps**0.5, outside, 0).sum()
        return new, moved > _SETTLED * rank, passes + 1

    start = bk.qr(gaussian(problem, key, width(rank)))[0], True, 0
    return bk.while_loop(lambda state: state[2] < _MOST_PASSES * state[1], step, start)[0]

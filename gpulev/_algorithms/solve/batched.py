"""What a batch of small problems gets from the short path. Each result says which members it holds for."""

from typing import Any

from ..._backends import Array, epsilon
from ..._rows.stack import Slab, Stack
from .results import TOLERANCE, Settings, Solved
from .scaling import default_rcond
from .short_path import Cholesky, cholesky, short_path

_SCORE_DISTORTION = 5e-10  # scores are promised to 1e-9


def solutions(stack: Stack, settings: Settings) -> Solved:
    bk, dtype, d = stack.backend, stack.dtype, stack.a.array.shape[2]
    tol = TOLERANCE * epsilon(dtype) if settings.tol is None else settings.tol

    def task(slab: Slab) -> Solved:
        found = short_path(bk, slab, slab.penalty, _rcond(stack, settings.rcond), tol, settings.max_iterations)
        parts = found.x, bk.xp.sqrt(found.squares), found.error, found.factor.condition
        x, norms, errors, condition = (bk.cast(part, dtype) for part in parts)
        zeros = 0 * found.iterations
        return Solved(x, norms, zeros + d, errors, found.iterations, found.certified, zeros, condition)

    return stack.map(task)


def _rcond(stack: Stack, given: Any) -> Any:
    return default_rcond(stack.dtype, stack.a.array.shape[2]) if given is None else given


def _factor(stack: Stack, slab: Slab, rcond: Any) -> tuple[Cholesky, Array]:
    """The factors, and which of them are exact enough for scores."""
    found = cholesky(stack.backend, slab.gram().square, slab.penalty, stack.dtype, _rcond(stack, rcond), slab.precision)
    distortion = 4 * epsilon(slab.precision) * found.condition**2
    return found, found.trusted & (distortion <= max(_SCORE_DISTORTION, epsilon(stack.dtype)))


def whiteners(stack: Stack, rcond: Any) -> tuple[Array, Array, Array]:
    """With their conditions, and which of them hold."""

    def task(slab: Slab) -> tuple[Array, Array, Array]:
        found, exact = _factor(stack, slab, rcond)
        return stack.backend.cast(found.whitener, stack.dtype), stack.backend.cast(found.condition, stack.dtype), exact

    return stack.map(task)


def scores(stack: Stack, rcond: Any) -> tuple[Array, Array]:
    def task(slab: Slab) -> tuple[Array, Array]:
        bk, (found, exact) = stack.backend, _factor(stack, slab, rcond)
        return bk.cast(bk.xp.minimum(slab.kernels.row_norms(slab.members, found.whitener), 1), stack.dtype), exact

    return stack.map(task)


def triangles(stack: Stack) -> tuple[Array, Array]:
    def task(slab: Slab) -> tuple[Array, Array]:
        xp, r = stack.backend.xp, slab.kernels.triangle(slab.members)
        r = stack.backend.cast(xp.where(r.diagonal(0, 1, 2)[..., None] < 0, -r, r) + 0, stack.dtype)
        return r, xp.isfinite(r).all(axis=(1, 2))

    return stack.map(task)

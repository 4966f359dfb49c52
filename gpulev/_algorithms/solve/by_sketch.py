"""The sketch routes, which work at any condition, and the second Gram matrix that makes a factor exact."""

import math
from typing import Any, NamedTuple

from ..._backends import Array, Backend, Key, adjoint, column_squares, real_dtype
from ..._backends.hashing import normal, sparse_stack
from ..._rows import Rows
from .preconditioner import Factor, clear_of_cutoff, from_triangle, kept_directions, strongest, unit_root, whole
from .scaling import Problem

NONZEROS = 4  # in a column of S: one loses directions of coherent matrices, and eight do little better than four
_COLLISIONS = 1.5  # the distortion that colliding rows of leverage 1 can cause at that sparsity
STRETCH_LIMIT = 100  # a sketch that shrank a direction more than this is not built upon
_ADJOINT_ENTRIES = 1 << 21
_NULL_MARGIN = 3  # a sketch misjudges a singular value by less than this factor


def sketch_of(rows: Rows, key: Key, *, size: int, nonzeros: int | None) -> Array:
    return rows.backend.cast(rows.backend.guarded(rows.sketch(key, size, nonzeros))[0], rows.dtype)


def sketch_adjoint(bk: Backend, small: Array, key: Key, rows: int, nonzeros: int | None) -> Array:
    """S^H small, for the S of a matrix with so many rows."""
    size, real, out = len(small), real_dtype(small.dtype), bk.xp.empty((rows, small.shape[1]), small.dtype)
    step = max(1, _ADJOINT_ENTRIES // (size if nonzeros is None else nonzeros * max(small.shape[1], 1)))
    for first in range(0, rows, step):
        numbers = bk.xp.arange(first, min(first + step, rows))
        if nonzeros is None:
            out[first : first + step] = normal(bk, key, numbers, size, real) @ small * size**-0.5
        else:
            targets, values = sparse_stack(bk, key, numbers, size, nonzeros, real)
            out[first : first + step] = (values[..., None] * small[targets]).sum(axis=1)
    return out


def by_sketch(problem: Problem, key: Key, size: int) -> Factor:
    """A preconditioner from a sketch alone. It leaves the conjugate gradient method to do the rest."""
    bk, xp, d = problem.backend, problem.backend.xp, problem.rows.shape[1]
    factor = from_triangle(problem, problem.sketched_triangle(key, size, NONZEROS))
    factor = factor._replace(distortion=factor.distortion + max((1 + math.sqrt(d / size)) ** 2 - 1, _COLLISIONS))

    def confirmed() -> Factor:  # a direction can be null in the sketch and not in the matrix
        squares = problem.without_b().gradient(factor.null / factor.norms[:, None]).total
        limit = _NULL_MARGIN * problem.rcond * strongest(bk, factor.root)[0]
        return factor._replace(dropped=xp.sqrt(squares.sum()), sound=~(squares > limit * limit).any() & factor.sound)

    return bk.cond(factor.rank < d, confirmed, lambda: factor)


class Reduction(NamedTuple):
    top: Array  # [R, Q^H b], where M = Q R. R need not be triangular
    b_squares: Array
    stretch: Array  # the norm of M W, for the preconditioner W


def preconditioned(problem: Problem, inverse: Array, root: Array, shift: Array) -> Reduction:
    """From the Gram matrix of M inverse, where `root` undoes `inverse`. `shift` is added to its diagonal."""
    bk, xp = problem.backend, problem.backend.xp
    gram, cross, b_squares = problem.gram(inverse)
    second = bk.cholesky(gram + xp.diag(shift))
    stretch = strongest(bk, second)[0]
    second = xp.where(xp.isfinite(stretch), second, xp.eye(len(second), dtype=second.dtype))
    return Reduction(
        xp.concatenate([second @ root, adjoint(bk.invert_upper(second)) @ cross], axis=1), b_squares, stretch
    )


def from_sketch(problem: Problem, key: Key, size: int) -> tuple[Array, tuple[Array, Array, Array]]:
    """Whether a sketch has clearly full rank, and what `preconditioned` needs."""
    bk, xp, eps = problem.backend, problem.backend.xp, problem.eps
    root, projection, norms, _ = unit_root(problem, problem.sketched_triangle(key, size, NONZEROS))
    full = whole(bk, root, projection)
    sizes = norms * (column_squares(root) > 0)  # a zero column must not come back as its floor

    def floored() -> tuple[Array, Array, Array]:
        # Nothing is dropped yet: the rank is decided on the matrix, not on its sketch.
        _, values, right = bk.svd(root)
        floor = 32 * eps * xp.maximum(values[0], 1)
        lifted = xp.maximum(values, floor)
        return adjoint(right) / lifted[None, :], lifted[:, None] * right, xp.where(values < floor, eps**0.5, 0 * values)

    clear = clear_of_cutoff(problem, full.condition)
    inverse, root, shift = bk.cond(clear, lambda: (full.inverse, root, 0 * norms), floored)
    return clear, (inverse / norms[:, None], root * sizes[None, :], shift)


def by_sketch_and_gram(problem: Problem, key: Key, size: int) -> Factor:
    """Randomized CholeskyQR: M W is well conditioned for W from a sketch, so its Gram matrix is accurate."""
    bk, xp, eps = problem.backend, problem.backend.xp, problem.eps
    clear, first = from_sketch(problem, key, size)
    top, b_squares, stretch = preconditioned(problem, *first)
    usable = stretch < STRETCH_LIMIT
    factor = from_triangle(problem, bk.cond(clear, lambda: top, lambda: bk.triangle(top)))
    distortion = factor.distortion + xp.where(usable, 16 * eps * stretch**2, 1)
    return factor._replace(b_norms=xp.sqrt(b_squares), distortion=distortion, sound=factor.sound & usable)


def polished(problem: Problem, factor: Factor, error: Any = 5e-10) -> Factor:
    """The factor with Q orthonormal to `error`, or as the condition of M allows, at the cost of a pass if need be."""
    bk, xp = problem.backend, problem.backend.xp
    attainable = 4 * problem.eps * factor.condition

    def polish() -> Factor:
        gram = problem.without_b().gram(factor.whitener).square
        second = bk.cholesky(gram + xp.diag(1 - bk.cast(kept_directions(bk, factor), bk.float_dtype)))
        inverse = bk.invert_upper(second)
        return factor._replace(
            inverse=factor.inverse @ inverse,
            root=second @ factor.root,
            projection=second @ factor.projection,
            distortion=attainable,
        )

    # Scores are promised to max(1e-9, 100 eps condition).
    return bk.cond(factor.distortion > xp.maximum(error, 12 * attainable), polish, lambda: factor)

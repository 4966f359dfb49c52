"""The null space: confirming it, and going from some solution to the shortest one.

Factors are made with unit columns, but x is measured in the caller's units. So the factor's directions are moved
along the null space until they are orthogonal to it in those units. Every combination of them is then shortest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backends import Array, Backend, Key, abs2, adjoint, column_squares, epsilon
from ..._backends.hashing import normal
from .preconditioner import Factor, Part, kept_directions, power_start, reciprocal, safe_norms, strongest
from .scaling import Problem

_NULL_ROUNDS = 6
_POWER_STEPS = 3
_PROBED_FROM = 256  # columns from which a norm is estimated from a few random combinations, to spare a d^3 product


class _Null(NamedTuple):
    basis: Array
    left: Array  # the squared norms of M basis
    moving: Any
    rounds: Any


def confirmed_null(problem: Problem, part: Part, norms: Array, largest: Array, distortion: Array) -> tuple[Part, Array]:
    """Refine the dropped directions N like solutions of M x = 0. Says whether M N then is below the cutoff.

    `largest` is the square of the largest singular value.
    """
    bk, xp, eps = problem.backend, problem.backend.xp, problem.eps
    homogeneous = problem.without_b()

    def improve(state: _Null) -> _Null:
        null, _, _, rounds = state
        gradient, _, squares = homogeneous.gradient(null / norms[:, None])
        step = adjoint(part.inverse) @ (gradient / norms[:, None])
        # The step removes |step|^2 from the squares, give or take the distortion. That spares a pass to measure them.
        removed = column_squares(step)
        doubt = distortion * removed
        left = xp.maximum(squares - removed, 0) + doubt
        settled = (doubt <= eps * eps * largest) | (4 * doubt < left)
        return _Null(null + part.inverse @ step, left, ~settled.all(), rounds + 1)

    start = _Null(part.null, xp.zeros(part.null.shape[1], norms.dtype), True, 0)
    null, left, _, _ = bk.while_loop(lambda state: state.rounds < _NULL_ROUNDS * state.moving, improve, start)
    root = (part.root - (part.root @ null) @ adjoint(null)) * (part.root != 0).any(
        axis=0
    )  # with the refined null space
    return part._replace(root=root, null=null, dropped=xp.sqrt(left.sum())), (
        left <= 1.01 * problem.rcond**2 * largest
    ).all()


def minimum_norm(problem: Problem, factor: Factor, wanted: Any = True) -> Factor:
    """The factor whose whitener gives minimum-norm solutions."""
    bk, d = problem.backend, problem.rows.shape[1]
    if factor.inverse.shape[1] < d:
        return _damped(problem, _moved(problem, factor, _within_row_space(problem, factor)))
    return bk.cond(
        wanted & (factor.rank < d), lambda: _moved(problem, factor, _off_null_space(problem, factor)), lambda: factor
    )


def _lengths(problem: Problem, norms: Array) -> Array:
    """What each coordinate of the unit-column problem counts for in |x|, relative to the most."""
    lengths = problem.metric / problem.metric.max() / norms
    return lengths / lengths.max()


def _moved(problem: Problem, factor: Factor, inverse: Array) -> Factor:
    bk, xp = problem.backend, problem.backend.xp
    inverse = inverse * (column_squares(factor.root) > 0)[:, None]  # a zero column gets exactly zero
    change = inverse - factor.inverse
    # The move is free only as far as the null space is exact.
    probed = (
        change
        if change.shape[1] <= _PROBED_FROM
        else change @ bk.cast(normal(bk, Key.of(0), xp.arange(change.shape[1]), 8, bk.float_dtype), change.dtype) / 2
    )
    leak = 2 * xp.sqrt(abs2(factor.root @ probed).sum()) + factor.dropped**2 * abs2(change).sum()
    return factor._replace(inverse=inverse, distortion=factor.distortion + bk.cast(leak, factor.distortion.dtype))


def _echelon(bk: Backend, basis: Array, used: Array) -> Array:
    """A basis of the same space that contains an identity matrix. It is as sparse as the dependencies are."""
    xp, count = bk.xp, basis.shape[1]
    order, lower = bk.lu(basis)
    corner = xp.where(used[:, None] & used[None, :], lower[:count], xp.eye(count, dtype=lower.dtype))
    return ((lower * used[None, :]) @ bk.invert_upper(corner.T).T)[xp.argsort(order)]


def _off_null_space(problem: Problem, factor: Factor) -> Array:
    used = problem.backend.xp.arange(factor.null.shape[1]) < len(factor.null) - factor.rank
    return shortening(problem, factor.null, used, factor.norms, factor.condition)(factor.inverse)


def shortening(problem: Problem, null: Array, used: Array, norms: Array, condition: Array) -> Callable[[Array], Array]:
    """A function that moves vectors along the null space until they are shortest in the caller's units."""
    bk, xp, (d, count) = problem.backend, problem.backend.xp, null.shape
    basis = _echelon(bk, null, used)
    # Rounding noise on a column in tiny units would outweigh the true entries, so it is cleared.
    noise = xp.minimum(8 * problem.eps * condition, 0.01 / condition)
    basis = xp.where(xp.abs(basis) > noise, basis, 0)
    lengths = _lengths(problem, norms)[:, None]
    peaks = xp.abs(lengths * basis).max(axis=0)
    basis = basis / xp.where(peaks > 0, peaks, 1)[None, :]
    guard = epsilon(basis.dtype) * xp.eye(count, dtype=basis.dtype)
    q, r = bk.qr(xp.concatenate([lengths * basis, guard]))
    coefficients = bk.invert_upper(r)

    def shortened(vectors: Array) -> Array:
        for _ in range(2):  # twice, as in Gram-Schmidt
            vectors = vectors - basis @ (coefficients @ (adjoint(q[:d]) @ (lengths * vectors)))
        return vectors

    return shortened


def _within_row_space(problem: Problem, factor: Factor) -> Array:
    """The same for a wide matrix, whose null space is too large to hold."""
    bk, xp = problem.backend, problem.backend.xp
    kept, lengths = kept_directions(bk, factor), _lengths(problem, factor.norms)
    # A coordinate that counts for nothing is given a length whose square is lost beside all the others.
    least = xp.where(lengths > 0, lengths, 1).min() * epsilon(lengths.dtype) ** 0.5
    reach = 1 / xp.maximum(lengths, least)
    reach, sizes = reach / reach.max(), safe_norms(bk, abs2(factor.root).sum(axis=1))
    order = xp.argsort(-reach)  # Householder QR copes with rows of any size if the large ones come first
    q, r = bk.qr((reach[:, None] * adjoint(factor.root) / sizes[None, :])[order])
    r = r + xp.diag(1 - bk.cast(kept, lengths.dtype))
    inverse = reach[:, None] * (q @ adjoint(bk.invert_upper(r)))[xp.argsort(order)] * (kept / sizes)[None, :]
    inverse = xp.where(xp.isfinite(inverse).all(), inverse, factor.inverse)
    return inverse + factor.inverse @ (xp.diag(bk.cast(kept, lengths.dtype)) - factor.root @ inverse)


def _damped(problem: Problem, factor: Factor) -> Factor:
    """Add the penalty to the thin factor of a wide matrix. Ridge solutions lie among the shortest vectors too."""
    bk, xp, d = problem.backend, problem.backend.xp, problem.rows.shape[1]
    if problem.damping is None or problem.penalty is None:
        return factor
    identity = xp.eye(factor.inverse.shape[1], dtype=factor.inverse.dtype)
    second = bk.triangle(xp.concatenate([problem.penalty[:, None] * factor.whitener, identity]))
    inverse = bk.invert_upper(second)
    condition = _damped_condition(problem, factor, factor.whitener @ inverse)
    return factor._replace(
        condition=xp.where(problem.damping > 0, condition, factor.condition),
        inverse=factor.inverse @ inverse,
        root=second @ factor.root,
        projection=adjoint(inverse) @ factor.projection,
        rank=xp.where(problem.damping > 0, d, factor.rank),
    )


def _damped_condition(problem: Problem, factor: Factor, whitener: Array) -> Array:
    """The condition of a wide matrix above its penalty, with unit columns, by power steps that form nothing d x d."""
    bk, xp, penalty = problem.backend, problem.backend.xp, problem.penalty
    assert penalty is not None
    root, kept = factor.root * factor.norms[None, :], kept_directions(bk, factor)
    norms = safe_norms(bk, column_squares(root) + penalty * penalty)
    reach = norms * reciprocal(bk, penalty, penalty > 0)
    # Where the matrix is null, only the penalty holds x. The vectors `span` are an orthonormal basis of the rest.
    span = bk.qr(penalty[:, None] * factor.whitener)[0] * kept[None, :]
    unit, weak = root / norms[None, :], whitener * norms[:, None]

    def inverse_gram(vector: Array) -> Array:
        outside = reach * vector - span @ (adjoint(span) @ (reach * vector))
        return reach * outside + weak @ (adjoint(weak) @ vector)

    vector = bk.cast(power_start(bk, reach * reach * (1 - abs2(span).sum(axis=1)) + abs2(weak).sum(axis=1)), root.dtype)
    for _ in range(_POWER_STEPS):
        vector = inverse_gram(vector / xp.abs(vector).max())
    vector = vector / xp.abs(vector).max()
    largest = xp.abs(inverse_gram(vector)).max()
    return xp.fmax(xp.sqrt(largest) * xp.fmax(strongest(bk, unit)[0], 1), 1)

"""Derivatives by implicit differentiation.

Values are computed on detached data, and a rule gives their tangent. Whatever a rule takes from the factor has a rule
of its own, which gives all higher orders. No rule factors anything, so repeated singular values are harmless. The
terms in the null space are those of Golub and Pereyra, for constant rank. G stands for A^H W A + ridge I.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, T, abs2, adjoint, epsilon
from ..derivatives import Operands, Rule, Spectrum, Whitening
from . import control
from .operands import adjoint_times, change, damped, gram_times, moves, times, weighted, without_ignored_values
from .settings import tracing, varying

_ACCURATE = 64  # epsilons times the condition, by estimates of the error that are some ten times too high
_MOST_STEPS = 16  # each gains a digit or more


def detach(tree: T) -> T:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def attach(rule: Rule, data: Operands, result: T, prepare: Callable[[Any], Any], state: Any) -> T:
    def tangent(data: Operands, tangents: Operands, result: Any, state: Any) -> Any:
        return _RULES[rule.name](rule, data, tangents, result, prepare(state))

    return _moving(tangent, without_ignored_values(data.in_units(), per_row=rule.name == "solution"), result, state)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(tangent: Callable[..., Any], point: Any, value: T, fixed: Any) -> T:
    """`value`, as a function of `point` whose derivative is tangent(point, its tangents, value, fixed)."""
    return value


@partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(tangent: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    point, _, fixed = primals
    with tracing(primals):
        value = _moving(tangent, *primals)
        moved = tangent(point, tangents[0], value, detach(fixed))
        return value, jax.tree.map(lambda new, old: varying(new.astype(old.dtype)), moved, value)


# The whitener P, and the projector N on the null space


class _Basis(NamedTuple):
    p: Array
    null: Array


def _basis(data: Operands, whitening: Whitening) -> _Basis:
    p = whitening.p
    null = jnp.where(whitening.deficient, jnp.eye(len(p), dtype=p.dtype) - p @ whitening.root, 0)
    return _moving(_basis_tangent, data._replace(b=None), _Basis(p, null), None)


def _basis_tangent(data: Operands, tangents: Operands, basis: _Basis, _: None) -> _Basis:
    p, null = basis
    pull = change(lambda data: gram_times(data, p) + damped(data, p), data, tangents)
    turn = _turn(data, tangents, null, weighted(data, times(data.a, p)))
    return _Basis(turn @ (adjoint(p) @ p) - p @ (adjoint(p) @ pull) / 2, -turn @ adjoint(p) - p @ adjoint(turn))


def _turn(data: Operands, tangents: Operands, null: Array, rows: Array) -> Array:
    """N dA^H rows: how the vector A^H rows leaves the row space."""
    if not moves(tangents.a):
        return jnp.zeros_like(null, shape=(len(null), rows.shape[1]))
    return null @ change(lambda a: adjoint_times(a, rows), data.a, tangents.a)


# Least squares


def _solution_tangent(rule: Rule, data: Operands, tangents: Operands, solved: Any, whitening: Whitening) -> Any:
    (x, norms), (p, null) = solved, _basis(data, whitening)

    def residual(data: Operands) -> Array:
        return data.b.reshape(-1, x.shape[1]).astype(x.dtype) - times(data.a, x)

    pulled = weighted(data, residual(data))
    rows = change(lambda data: weighted(data, residual(data)), data, tangents)
    small = change(lambda data: adjoint_times(data.a, pulled) - damped(data, x), data, tangents)
    dx = _pseudoinverse(data, whitening, null, rows, small - adjoint(null) @ small)
    dual = jnp.where(whitening.deficient, p @ (adjoint(p) @ x), 0)
    dx = dx + _turn(data, tangents, null, weighted(data, times(data.a, dual)))
    # The residual is orthogonal to A dx, but for the penalty's part.
    squares = change(lambda data: (weighted(data, residual(data)).conj() * residual(data)).real.sum(0), data, tangents)
    squares = squares - 2 * (damped(data, x).conj() * dx).real.sum(axis=0)
    return dx, squares * jnp.where(norms > 0, 0.5 / jnp.where(norms > 0, norms, 1), 0)


class _Refinement(NamedTuple):
    y: Array
    error: Array
    steps: Any


def _pseudoinverse(data: Operands, whitening: Whitening, null: Array, rows: Array, small: Array) -> Array:
    """G^+ (A^H rows + small), for `small` in the row space.

    That product alone would square the condition, so it is refined from the residual rows - W A y, like a solution.
    JAX can transpose and differentiate the loop as the solver of a system in that residual and y. Adding a multiple of
    N to G makes the system regular.
    """
    p, fixed, fixed_null = whitening.p, *detach((data, null))
    size, attainable = jnp.abs(whitening.root).max(), epsilon(p.dtype) * whitening.condition
    size, rate = jnp.where(size > 0, size, 1), jnp.minimum(whitening.distortion, 0.5)

    def system(unknown: tuple[Array, Array]) -> tuple[Array, Array]:
        left, y = unknown
        lifted = null @ (size * y) * size
        return left + weighted(data, times(data.a, y)), damped(data, y) + lifted - adjoint_times(data.a, left)

    def refined(rows: Array, small: Array) -> Array:
        def step(state: _Refinement) -> _Refinement:
            left = rows - weighted(fixed, times(fixed.a, state.y))
            descent = adjoint_times(fixed.a, left) + small - damped(fixed, state.y)
            return _Refinement(state.y + p @ (adjoint(p) @ descent), state.error * rate, state.steps + 1)

        def unfinished(state: _Refinement) -> Array:
            pending = (state.steps == 0) & with_rows
            return pending | ((state.error > _ACCURATE * attainable) & (state.steps < _MOST_STEPS))

        with_rows, error = (rows != 0).any(), jnp.maximum(rate, 4 * attainable * whitening.condition)
        start = _Refinement(p @ (adjoint(p) @ small), jnp.where(with_rows, error / rate, error), 0)
        return control.while_loop(unfinished, step, start).y + fixed_null @ (adjoint(fixed_null) @ small / size) / size

    def solve(_: Any, given: tuple[Array, Array]) -> tuple[Array, Array]:
        y = refined(*given)
        return given[0] - weighted(fixed, times(fixed.a, y)), y

    def solve_transposed(_: Any, given: tuple[Array, Array]) -> tuple[Array, Array]:
        y = refined(-weighted(fixed, given[0].conj()), given[1].conj())
        return given[0] + times(fixed.a, y).conj(), y.conj()

    return lax.custom_linear_solve(system, varying((rows, small)), solve, solve_transposed)[1]


# Scores


def _scores_tangent(rule: Rule, data: Operands, tangents: Operands, _: Array, whitening: Whitening) -> Array:
    def formula(data: Operands) -> Array:
        p = _basis(data, whitening).p
        return abs2(data.b @ p).sum(axis=1) if data.b is not None else _scores(data, p, p, rule.axis)

    return change(formula, data, tangents)


def _scores(data: Operands, left: Array, right: Array, axis: int) -> Array:
    """The scores where left right^H stands for the inverse of G."""
    if axis == 1:
        return (left * gram_times(data, right).conj()).real.sum(axis=1)
    return (weighted(data, times(data.a, left)) * times(data.a, right).conj()).real.sum(axis=1)


def _top_scores_tangent(rule: Rule, data: Operands, tangents: Operands, _: Array, spectrum: Spectrum) -> Array:
    """The top directions move as an invariant subspace. So only a tie at its edge has no derivative."""
    squares, kept = spectrum.squares, spectrum.kept
    basis, top = spectrum.vectors / spectrum.unit, kept & (jnp.arange(len(kept)) < rule.rank)

    def formula(data: Operands) -> Array:
        rows = times(data.a, basis)
        gram = adjoint_times(rows, weighted(data, rows))
        gram = gram - detach(gram) + jnp.diag(squares)
        tilt = _tilt(gram, squares, top)
        if rule.auto_ridge:  # the trace of the block that is left over
            ridge = jnp.where(kept & ~top, (gram - tilt @ gram).diagonal().real, 0).sum() / rule.rank
            tilt = _tilt(gram, squares, kept)
        else:
            ridge = damped(data, 1 / spectrum.unit) / spectrum.unit
        used = kept if rule.auto_ridge else top
        span, diagonal = jnp.diag(used) + tilt, jnp.where(used, squares + detach(ridge), 1)
        inner = adjoint(span) @ (gram @ span + ridge * span)
        inverse = _inverse(inner, jnp.diag(used / diagonal).astype(inner.dtype))
        return _scores(data, basis @ span @ inverse, basis @ span, rule.axis)

    return change(formula, data, tangents)


def _tilt(gram: Array, squares: Array, inside: Array) -> Array:
    """X, zero at diag(squares), for which the columns `inside` of I + X span an invariant subspace of `gram`."""
    gaps = squares[None, :] - squares[:, None]
    free = ~inside[:, None] & inside[None, :] & (gaps > 8 * epsilon(gram.dtype) * squares[None, :])
    gaps = jnp.where(free, gaps, 1)

    def riccati(tilt: Array) -> Array:
        image = gram @ (jnp.diag(inside) + tilt)
        return jnp.where(free, tilt @ image - image, tilt)

    def linear_solve(system: Callable[[Array], Array], given: Array) -> Array:
        return lax.custom_linear_solve(system, given, lambda _, x: x / gaps, lambda _, x: x / gaps)

    return lax.custom_root(riccati, varying(jnp.zeros_like(gram)), lambda _, start: start, linear_solve)


def _inverse(matrix: Array, value: Array) -> Array:
    """The inverse as a function of the matrix, given its value."""
    return _moving(lambda _, tangent, inverse, __: -inverse @ tangent @ inverse, matrix, varying(value), None)


# QR


def _qr_tangent(rule: Rule, data: Operands, tangents: Operands, factors: Any, inverse: Array) -> Any:
    """`inverse` is that of the leading square of R. `factors` is R, or R and Q."""
    r, count = factors[0], len(inverse)
    right = jnp.eye(r.shape[1], count, dtype=r.dtype) @ _inverse(r[:, :count], inverse)
    q = factors[1] if factors[1:] else times(data.a, right)
    moved = change(lambda a: times(a, right), data.a, tangents.a)
    inside = adjoint_times(q, moved)
    lower = jnp.tril(inside, -1)
    rotation = lower - adjoint(lower) + jnp.diag((inside - adjoint(inside)).diagonal()) / 2  # Q^H dQ
    of_r = jnp.triu(inside - rotation) @ r
    if r.shape[1] > count:
        whole = adjoint(change(lambda a: adjoint_times(a, q), data.a, tangents.a)) - rotation @ r
        of_r = jnp.concatenate([of_r[:, :count], whole[:, count:]], axis=1)
    return (of_r, moved - q @ (inside - rotation))[: len(factors)]


_RULES: dict[str, Callable[..., Any]] = {
    "solution": _solution_tangent,
    "scores": _scores_tangent,
    "top scores": _top_scores_tangent,
    "qr": _qr_tangent,
}

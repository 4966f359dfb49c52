"""Derivatives by implicit differentiation.

Values are computed on detached data. The rules here then need only the whitener P, with P P^H the pseudoinverse of
G = A^H W A + ridge I. P has a rule of its own, which gives all higher orders. No rule goes through an SVD, so repeated
singular values are harmless. The terms in the null space are those of Golub and Pereyra, for constant rank.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..base import Array, T, abs2, adjoint, real_dtype
from .settings import tracing

Data = tuple[Any, Any, Any, Any]  # A, b or new rows, weights, ridge


def detach(tree: T) -> T:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _moves(tangents: Any) -> bool:
    return any(_is_live(leaf) for leaf in jax.tree.leaves(tangents))


def _is_live(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _change(function: Callable[[Any], Array], point: Any, tangents: Any) -> Array:
    """The directional derivative, with no work for the arguments that stand still."""
    leaves, structure = jax.tree.flatten(point)
    live = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _is_live(tangent)}

    def of_live(values: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_live, ({i: leaves[i] for i in live},), (live,))[1]


def _weighted(data: Data, rows: Array) -> Array:
    return rows if data[2] is None else data[2].astype(real_dtype(rows.dtype))[:, None] * rows


def _times(a: Any, right: Array) -> Array:
    return (a @ right).astype(right.dtype)


def _adjoint_times(a: Any, rows: Array) -> Array:
    product = adjoint(adjoint(rows) @ a) if isinstance(a, jax.Array) else a.adjoint_times(rows)
    return product.astype(rows.dtype)


def _damped(data: Data, x: Array) -> Array:
    return 0 * x if data[3] is None else jnp.asarray(data[3], real_dtype(x.dtype)) * x


def _gram_times(data: Data, x: Array, ridge: bool = True) -> Array:
    product = _adjoint_times(data[0], _weighted(data, _times(data[0], x)))
    return product + _damped(data, x) if ridge else product


def _residual(data: Data, x: Array) -> Array:
    return data[1].reshape(-1, x.shape[1]).astype(x.dtype) - _times(data[0], x)


def _null_part(data: Data, tangents: Data, p: Array, rank: Array, x: Array) -> Array:
    """How x, which lies in the row space, has to turn with it: N dA^H W A G^+ x, N projecting on the null space."""
    if not _moves(tangents[0]):
        return jnp.zeros_like(x)

    def turn() -> Array:
        rows = _weighted(data, _times(data[0], p @ (adjoint(p) @ x)))
        pull = _change(lambda a: _adjoint_times(a, rows), data[0], tangents[0])
        return pull - p @ (adjoint(p) @ _gram_times(data, pull))

    return lax.cond(rank < len(p), turn, lambda: jnp.zeros_like(x))


@jax.custom_jvp
def _whitener(data: Data, p: Array, rank: Array) -> Array:
    return p


@partial(_whitener.defjvp, symbolic_zeros=True)
def _whitener_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, _, rank = primals
    with tracing():
        p = _whitener(*primals)
        change = _change(lambda data: _gram_times(data, p), data, tangents[0])
        return p, _null_part(data, tangents[0], p, rank, p) - p @ (adjoint(p) @ change) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solution(whiten: Callable[..., Any], data: Data, solved: tuple[Array, Array], state: Any) -> tuple[Array, Array]:
    return solved


@partial(solution.defjvp, symbolic_zeros=True)
def _solution_jvp(whiten: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    (data, _, state), moving = primals, tangents[0]
    with tracing():
        x, norms = solution(whiten, *primals)
        fixed, rank = whiten(detach(state))
        p = _whitener(data, fixed, rank)

        def descent(data: Data) -> Array:
            return _adjoint_times(data[0], _weighted(data, _residual(data, x))) - _damped(data, x)

        def squares(point: tuple[Data, Array]) -> Array:
            return _weighted(point[0], abs2(_residual(*point))).sum(axis=0)

        dx = p @ (adjoint(p) @ _change(descent, data, moving)) + _null_part(data, moving, p, rank, x)
        halved = jnp.where(norms > 0, 0.5 / jnp.where(norms > 0, norms, 1), 0)
        return (x, norms), (dx, halved * _change(squares, (data, x), (moving, dx)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def scores(whiten: Callable[..., Any], axis: int, data: Data, values: Array, state: Any) -> Array:
    return values


@partial(scores.defjvp, symbolic_zeros=True)
def _scores_jvp(whiten: Callable[..., Any], axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, values, state = primals
    with tracing():
        fixed, rank = whiten(detach(state))

        def formula(data: Data) -> Array:
            p = _whitener(data, fixed, rank)
            if axis == 1:
                return (p * _gram_times(data, p, ridge=False).conj()).real.sum(axis=1)
            if data[1] is not None:
                return abs2(data[1] @ p).sum(axis=1)
            return _weighted(data, abs2(_times(data[0], p))).sum(axis=1)

        return scores(whiten, axis, *primals), _change(formula, data, tangents[0]).astype(values.dtype)

"""Differentiable products with the operands of a call, dense or sparse, and their directional derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .. import backend_named
from ..arrays import Array, adjoint, real_dtype
from ..derivatives import Operands


def _is_live(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moves(tangents: Any) -> bool:
    return any(map(_is_live, jax.tree.leaves(tangents)))


def change(function: Callable[[Any], Any], point: Any, tangents: Any) -> Any:
    """The directional derivative, with no work for the arguments that stand still."""
    leaves, structure = jax.tree.flatten(point)
    live = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _is_live(tangent)}

    def of_live(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_live, ({i: leaves[i] for i in live},), (live,))[1]


def without_ignored_values(data: Operands, per_row: bool) -> Operands:
    """Zeros for a row of weight zero that holds NaN or infinity. `per_row` says whether b has the rows of A."""
    if data.weights is None:
        return data
    a, b, dense = data.a, data.b, isinstance(data.a, jax.Array)
    sums = a.sum(axis=1) if dense else (a @ jnp.ones((a.shape[1], 1), a.dtype))[:, 0]
    bad = (data.weights == 0) & ~jnp.isfinite(sums + b.reshape(len(b), -1).sum(axis=1) if per_row else sums)
    a = jnp.where(bad[:, None], 0, a) if dense else a.without_rows(bad)
    return data._replace(a=a, b=jnp.where(bad, 0, b.T).T if per_row else b)


def weighted(data: Operands, rows: Array) -> Array:
    return rows if data.weights is None else data.weights.astype(real_dtype(rows.dtype))[:, None] * rows


def times(a: Any, right: Array) -> Array:
    return (a @ right).astype(right.dtype)


def adjoint_times(a: Any, rows: Array) -> Array:
    if not isinstance(a, jax.Array):
        return a.adjoint_times(rows).astype(rows.dtype)
    return adjoint(backend_named("jax").kernels(sparse=False, entries=0).cross(rows, a)).astype(rows.dtype)


def damped(data: Operands, x: Array) -> Array:
    return 0 * x if data.ridge is None else jnp.asarray(data.ridge, real_dtype(x.dtype)) * x


def gram_times(data: Operands, x: Array) -> Array:
    """A^H W A x."""
    return adjoint_times(data.a, weighted(data, times(data.a, x)))

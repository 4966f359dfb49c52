"""Branches that stay branches under `vmap`.

JAX turns a batched `cond` into a select, and runs both sides. Here one side is often several more passes over the
rows, so a side runs only if some member of the batch takes it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from ..base import Array, T


@custom_vmap
def any_member(flag: Array) -> Array:
    """The flag itself; under `vmap`, whether it is set for any member of the batch."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *arguments))


def select(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _opened(branch: Callable[[], Any]) -> tuple[Callable[[Any], Any], Any]:
    """The branch as a function of the arrays that it closes over, and those arrays."""
    closed, shapes = jax.make_jaxpr(branch, return_shape=True)()
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    return lambda arrays: jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays)), closed.consts


def cond(condition: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if not isinstance(condition, jax.core.Tracer):
        return then() if condition else otherwise()
    (first, first_arrays), (second, second_arrays) = _opened(then), _opened(otherwise)

    @custom_vmap
    def branch(condition: Array, left: Any, right: Any) -> Any:
        return lax.cond(condition, lambda: first(left), lambda: second(right))

    @branch.def_vmap
    def batched_branch(size: int, batched: Any, condition: Array, left: Any, right: Any) -> Any:
        taken = jnp.broadcast_to(condition, (size,))

        def side(wanted: Array, function: Any, arrays: Any, flags: Any) -> Any:
            axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
            run = jax.jit(jax.vmap(function, in_axes=(axes,), axis_size=size))
            zeros = zeros_like_result(run, arrays)
            return lax.cond(any_member(wanted.any()), lambda: run(arrays), lambda: zeros)

        result = jax.vmap(select)(taken, side(taken, first, left, batched[1]), side(~taken, second, right, batched[2]))
        return result, jax.tree.map(lambda _: True, result)

    return branch(condition, first_arrays, second_arrays)


def first_success(attempt: Callable[[Any], tuple[Array, T]], count: int, skip: Sequence[Array]) -> T:
    """A loop and not a chain of branches, so that what the attempts share is compiled once."""
    if count == 1:
        return attempt(0)[1]
    attempt = jax.jit(attempt)

    def step(state: Any) -> Any:
        index, done, kept = state
        success, result = attempt(index)
        return index + 1, done | success, select(done, kept, result)

    first = sum(((~any_member(~flag)).astype(jnp.int32) for flag in skip), jnp.int32(0))
    start = first, jnp.bool_(False), zeros_like_result(attempt, first)[1]
    return lax.while_loop(lambda state: (state[0] < count) & any_member(~state[1]), step, start)[2]

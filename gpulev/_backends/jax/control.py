"""Control flow that holds up under `vmap` and `shard_map`.

JAX turns a batched `cond` into a select, and runs both sides. Here one side is often several more passes over the
rows, so a side runs only if some member of the batch takes it.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from ..arrays import Array, T
from .settings import varying

_across_devices = ContextVar("across_devices", default=False)


@custom_vmap
def any_member(flag: Array) -> Array:
    """The flag itself; under `vmap`, whether it is set for any member of the batch."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag.any()), False


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    return jax.tree.map(_zeros, jax.eval_shape(function, *arguments))


def _zeros(kind: Any) -> Array:
    zeros, axes = jnp.zeros(kind.shape, kind.dtype), getattr(kind.manual_axis_type, "varying", ())
    return lax.pcast(zeros, tuple(sorted(axes, key=str)), to="varying") if axes else zeros


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    return lax.while_loop(condition, lambda state: varying(body(state)), varying(state))


def fori_loop(first: Any, last: Any, body: Callable[[Any, T], T], state: T) -> T:
    return lax.fori_loop(first, last, lambda i, state: varying(body(i, state)), varying(state))


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    if isinstance(index, int):
        return branches[index]()
    return lax.switch(index, [lambda branch=branch: varying(branch()) for branch in branches])


def one_by_one(factorization: Callable[[Array], T]) -> Callable[[Array], T]:
    """A LAPACK call that a CPU runs for one member of a batch after another.

    jaxlib shares a batch out to XLA's threads and waits for them. Independent calls can occupy all of those threads,
    and then never return. A call for one matrix does not wait.
    """
    single = custom_vmap(lambda matrix: factorization(matrix))

    @single.def_vmap
    def batched(size: int, batched: Any, matrices: Array) -> Any:
        result = lax.platform_dependent(matrices, cpu=lambda x: lax.map(single, x), default=jax.vmap(factorization))
        return result, jax.tree.map(lambda _: True, result)

    return lambda matrix: (factorization if _across_devices.get() else single)(matrix)


def on_each_device(function: Callable[..., T]) -> Callable[..., T]:
    """`vmap` over an axis that is spread over devices, whose members must therefore stay side by side."""

    def call(*arguments: Any) -> T:
        token = _across_devices.set(True)
        try:
            return jax.vmap(function)(*arguments)
        finally:
            _across_devices.reset(token)

    return call


def select(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _opened(branch: Callable[[], Any]) -> tuple[Callable[[Any], Any], Any]:
    """The branch as a function of the arrays that it closes over, and those arrays."""
    closed, shapes = jax.make_jaxpr(lambda: varying(branch()), return_shape=True)()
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


class _Attempts(NamedTuple):
    turn: Array
    done: Array
    kept: Any


def first_success(attempt: Callable[[Any], tuple[Array, T]], count: int, skip: Sequence[Array]) -> T:
    """A loop and not a chain of branches, so that what the attempts share is compiled once."""
    if count == 1:
        return attempt(0)[1]
    attempt = jax.jit(attempt)

    def step(state: Any) -> Any:
        index, done, kept = state
        success, result = attempt(index)
        return _Attempts(index + 1, done | success, select(done, kept, result))

    first = sum(((~any_member(~flag)).astype(jnp.int32) for flag in skip), jnp.int32(0))
    start = _Attempts(first, jnp.bool_(False), zeros_like_result(attempt, varying(first))[1])
    return while_loop(lambda state: (state.turn < count) & any_member(~state.done), step, start).kept

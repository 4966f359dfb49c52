"""The JAX settings that gpulev's code is traced under, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from ..arrays import T

_axes: ContextVar[frozenset[Any]] = ContextVar("axes", default=frozenset())


def _axes_of(array: Any) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


@contextmanager
def tracing(*operands: Any) -> Iterator[None]:
    token = _axes.set(_axes.get().union(*map(_axes_of, jax.tree.leaves(operands))))
    try:
        # The default precision lets a GPU multiply float32 with a 10-bit mantissa.
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            yield
    finally:
        _axes.reset(token)


def varying(tree: T) -> T:
    """Inside `shard_map`, type arrays as differing between the shards where any operand does.

    A loop's state and the results of two branches have to agree in that, though some of them start as constants.
    """

    def cast(array: Any) -> Any:
        missing = _axes.get() - _axes_of(array)
        return jax.lax.pcast(array, tuple(sorted(missing, key=str)), to="varying") if missing else array

    return jax.tree.map(cast, tree) if _axes.get() else tree

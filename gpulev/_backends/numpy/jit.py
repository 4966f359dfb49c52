"""Compiling loops with numba: on first use, without the interpreter lock, cached on disk where that is possible."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ... import _loading

# Helpers allocate nothing, so they are spared numba's reference counting.
helper = functools.partial(numba.njit, nogil=True, _nrt=False, error_model="numpy", no_cpython_wrapper=True)


def _hold_for_fork() -> None:
    _loading.lock.acquire()  # first, since its holder may be waiting for the compiler
    global_compiler_lock.acquire()


def _release_after_fork() -> None:
    global_compiler_lock.release()
    _loading.lock.release()


if hasattr(os, "register_at_fork"):  # another thread may be compiling the user's own functions
    os.register_at_fork(before=_hold_for_fork, after_in_parent=_release_after_fork, after_in_child=_release_after_fork)


def _type_of(value: Any, written: bool) -> Any:
    if not isinstance(value, np.ndarray):
        return numba.types.int64
    # Inputs get the most general type, so that all layouts share one compilation.
    layout = "C" if written or value.ndim == 1 else "A"
    return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, layout, readonly=not written)


def loop(outputs: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function of arrays and integers that writes its last `outputs` arguments.

    Vectors and written arrays must be contiguous.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        compiled: dict[tuple[Any, ...], Any] = {}

        def build(arguments: tuple[Any, ...]) -> Any:
            signature = tuple(_type_of(value, i >= len(arguments) - outputs) for i, value in enumerate(arguments))
            options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
            try:
                return numba.njit([signature], cache=True, **options)(function)
            except (RuntimeError, OSError):  # no writable cache: neither beside the source nor in the user's home
                return numba.njit([signature], **options)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            kinds = tuple(value.dtype if isinstance(value, np.ndarray) else None for value in arguments)
            if kinds not in compiled:
                with _loading.lock:
                    if kinds not in compiled:
                        compiled[kinds] = build(arguments)
            compiled[kinds](*arguments)

        return call

    return decorate

"""Holding BLAS to one thread while gpulev's own threads share out the rows.

Row blocks on separate threads beat BLAS's own threading on tall matrices, and idle BLAS threads spin, which takes
cores from the next pass. The setting is global to the process, so holders are counted and the last restores it.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from . import host

_lock = threading.RLock()
_holders: set[int] = set()
_saved: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _apply() -> None:
    if _holders and not _saved:
        _saved.extend(library.num_threads for library in _libraries())
        for library in _libraries():
            library.set_num_threads(1)
    elif _saved and not _holders:
        for library, count in zip(_libraries(), _saved, strict=True):
            library.set_num_threads(count)
        _saved.clear()


def _set_held(held: bool) -> None:
    with _lock:
        (_holders.add if held else _holders.discard)(threading.get_ident())
        _apply()


@contextmanager
def serial_blas(held: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, or with False let go of this thread's hold for a while."""
    before = threading.get_ident() in _holders
    try:
        _set_held(held)
        yield
    finally:
        _set_held(before)


def allowed() -> int:
    """The threads that the user grants BLAS, which gpulev takes as its own allowance."""
    with _lock:
        counts = _saved or [library.num_threads for library in _libraries()]
        return max(1, min(host.cores(), *counts)) if counts else host.cores()


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    _holders.clear()
    _apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

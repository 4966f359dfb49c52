"""Dataclasses that JAX can look inside, declared without importing JAX."""

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)

_declared: list[tuple[type, tuple[str, ...]]] = []
_listeners: list[Callable[[type, tuple[str, ...]], None]] = []


def tree(*array_fields: str) -> Callable[[C], C]:
    """Declare which fields of a dataclass hold arrays. The others are static, or dropped if they do not compare."""

    def declare(cls: C) -> C:
        _declared.append((cls, array_fields))
        for listener in _listeners:
            listener(cls, array_fields)
        return cls

    return declare


def subscribe(listener: Callable[[type, tuple[str, ...]], None]) -> None:
    """Tell `listener` of every declared class, past and future."""
    _listeners.append(listener)
    for cls, fields in _declared:
        listener(cls, fields)

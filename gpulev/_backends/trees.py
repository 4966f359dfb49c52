"""Dataclasses that JAX can look inside, declared without importing JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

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


def map_arrays(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` across equally nested tuples of arrays."""
    if not isinstance(first, tuple):
        return function(first, *others)
    items = [map_arrays(function, *group) for group in zip(first, *others, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else tuple(items)

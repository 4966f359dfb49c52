"""What the public functions return, and how they warn. Under JAX the results are pytrees."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from .._backends import Count, Numbers, tree
from .._inputs import is_traced
from .._lstsq.planner import method_name

RouteName: TypeAlias = Any  # a str, but nested lists of them in a result that `jax.vmap` has stacked


@tree("x", "residual_norm", "rank", "backward_error", "iterations", "converged", "_route", "condition")
@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `lstsq`.

    Attributes
    ----------
    x : array of shape (d,) or (d, k)
        The solution of smallest norm.
    residual_norm : scalar, or array of shape (k,)
        The norm of the weighted residual, without the ridge penalty.
    rank : int
        The numerical rank with columns scaled to unit norm. A ridge makes it d. None if the method "iterative" was
        forced, or if a sparse A is too large for any dense factor.
    backward_error : scalar, or array of shape (k,)
        The certificate: x is the exact solution for data that differs from A and b by this relative amount.
    iterations : int
        How often x was corrected.
    converged : bool
        Whether every column of x is certified to the tolerance.
    method : str
        The route that gave x.
    condition : scalar
        The condition number of the weighted A with its ridge and with unit columns, over the directions kept, within
        a factor of 10. x loses about that many times `backward_error`.
    """

    x: Numbers
    residual_norm: Numbers
    rank: int | None
    backward_error: Numbers
    iterations: int
    converged: bool
    _route: Count = field(repr=False)  # a number, since a compiled program cannot return text
    condition: Numbers | float = math.nan

    @property
    def method(self) -> str:
        return route_name(self._route)


class CUR(NamedTuple):
    """The result of `cur`: A is about C @ U @ R, with C = A[:, columns] and R = A[rows]."""

    C: Numbers
    U: Numbers
    R: Numbers
    columns: Numbers
    rows: Numbers


def route_name(route: Count) -> RouteName:
    """The name of the route with this number. Under a trace the route is not decided yet, and is called "auto"."""
    if is_traced(route):
        return "auto"
    return _names(route if isinstance(route, int) else route.tolist())


def _names(numbers: int | list) -> RouteName:
    if isinstance(numbers, list):
        return [_names(member) for member in numbers]
    return method_name(numbers)


# Warnings


class ConvergenceWarning(RuntimeWarning):
    """A solution could not be certified to the tolerance. Its `converged` is False."""


_collected_messages: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def report(message: str) -> None:
    """Give a `ConvergenceWarning` at the caller's line, unless a batch is collecting its members' messages."""
    messages = _collected_messages.get()
    if messages is None:
        warn(message, ConvergenceWarning)
    else:
        messages.append(message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Within this context, `report` adds its messages to the list instead of warning."""
    messages: list[str] = []
    token = _collected_messages.set(messages)
    try:
        yield messages
    finally:
        _collected_messages.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside gpulev."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("gpulev."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)

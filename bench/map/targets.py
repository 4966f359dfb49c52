"""The speeds that gpulev aims at, as the longest time that it may take beside a peer's time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .cases import Case

MILLISECOND = 1e-3
MEAN_SPEED = 4  # the aim for the geometric mean over single solves and scores that take the peer a millisecond
_NARROW_MEMBER = 32  # columns


class Target(NamedTuple):
    name: str
    allowed_seconds: float


Aim = Callable[[Case, float], Target]  # from a case and the peer's seconds


def single_problem(case: Case, peer_seconds: float) -> Target:
    if peer_seconds >= MILLISECOND:
        return Target("1x", peer_seconds)
    return Target("3 times as long + 0.1 ms", 3 * peer_seconds + 0.1 * MILLISECOND)


def batch(case: Case, peer_seconds: float) -> Target:
    if case.columns <= _NARROW_MEMBER:
        return Target(f"1.5x up to {_NARROW_MEMBER} columns", peer_seconds / 1.5)
    return Target(f"1x above {_NARROW_MEMBER} columns", peer_seconds)


def speed_of(multiple: float) -> Aim:
    return lambda case, peer_seconds: Target(f"{multiple:.2g}x", peer_seconds / multiple)

"""Sending a small sparse problem up the ladder of preconditioners, which the planner keeps for large ones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any
from unittest import mock

RUNGS = ("diagonal", "elimination", "sparse factor")
_STEPS = 600


def has_ladder() -> bool:
    """The search also runs on releases that have none."""
    return find_spec("gpulev._lstsq") is not None and find_spec("gpulev._lstsq.ladder") is not None


@contextmanager
def starting_at(rung: str) -> Iterator[None]:
    """Within this context a dense factor looks dear, so that it is made only if the rung fails."""

    def with_ladder(rows: Any, plan: Any) -> Any:
        if not rows.storage.kernels.sparse:
            return plan
        n, d = rows.shape
        eliminates = rung != "diagonal" and n >= d
        return plan._replace(
            eliminates=eliminates,
            owes_rank=True,
            steps_for_next_rung=0 if eliminates else _STEPS,
            step_seconds=1e-4,
            dense_seconds=1.0,
        )

    with (
        mock.patch("gpulev._lstsq.planner.with_ladder", with_ladder),
        mock.patch("gpulev._lstsq.factors.reduced.seconds_of", lambda system: math.inf),
        mock.patch(
            "gpulev._backends.numpy.schur.seconds_to_factor", lambda matrix: 0 if rung == "sparse factor" else math.inf
        ),
    ):
        yield

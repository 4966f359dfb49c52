"""The main job on the flights table: solve, find the flights of highest leverage, and solve again from a sample."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gpulev

from .flights import regression, table

SAMPLE_ROWS = 1500


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds of a second call: the first may load or compile code."""
    function()
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def main() -> None:
    flights = table()
    a, b = regression(flights)
    print(f"Arrival delay of {len(a):,} flights, from {a.shape[1]} columns\n")

    solution, seconds = timed(lambda: gpulev.lstsq(a, b))
    (x, _, rank, _), numpy_seconds = timed(lambda: np.linalg.lstsq(a, b))
    print(f"gpulev.lstsq        {seconds:6.3f} s  rank {solution.rank}  residual {solution.residual_norm:.6f}")
    print(f"numpy.linalg.lstsq  {numpy_seconds:6.3f} s  rank {rank}  residual {np.linalg.norm(b - a @ x):.6f}")
    difference = np.linalg.norm(solution.x - x) / np.linalg.norm(x)
    print(f"Speed-up {numpy_seconds / seconds:.1f}, by route {solution.method!r}.", end=" ")
    print(f"Certified backward error {solution.backward_error:.1e}. The two x differ by {difference:.1e}.\n")

    scores, seconds = timed(lambda: gpulev.leverage_scores(a))
    print(f"Exact leverage scores in {seconds:.3f} s. The highest:")
    shown = flights.assign(leverage=scores)[["month", "day", "carrier", "flight", "origin", "dest", "leverage"]]
    print(shown.nlargest(5, "leverage").to_string(index=False), end="\n\n")

    sampled, seconds = timed(lambda: gpulev.sampled_lstsq(a, b, size=SAMPLE_ROWS, scores=scores, rng=0))
    excess = np.sum((b - a @ sampled.x) ** 2) / solution.residual_norm**2 - 1
    print(f"From a hybrid sample of {SAMPLE_ROWS:,} rows in {seconds:.3f} s: squared residual {excess:.1%} higher.")


if __name__ == "__main__":
    main()

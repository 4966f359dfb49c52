"""`lstsq` over a grid of shapes and cases: "auto" beside NumPy and beside the best forced route that converges."""

from __future__ import annotations

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import gpulev

from .reference import Array, large_problem
from .timing import SETTLE, clocked, describe_machine, heading, row, shape_of

# From n / d = 1e6 down to 4, with at least 1e7 elements each.
SHAPES = [(5_000_000, 2), (4_000_000, 4), (625_000, 16), (156_250, 64), (40_000, 250), (12_500, 800), (8000, 2000)]
ROUTES = ("gram", "sketch_gram", "sketch_iterate", "qr")
_OUT_OF_THE_RACE = 2  # a contender this much slower than "auto" in its first run is not run again


def measure(a: Array, b: Array) -> tuple[float, float, list[Any]]:
    calls: dict[str, Callable[[], Any]] = {
        method: lambda method=method: gpulev.lstsq(a, b, method=method) for method in ("auto", *ROUTES)
    }
    calls["numpy"] = lambda: np.linalg.lstsq(a, b)
    solution, times = calls["auto"](), {}
    for name, call in calls.items():
        time.sleep(SETTLE * (a.shape[1] > 500))
        seconds, result = clocked(call)
        if name == "numpy" or result.converged:
            times[name] = [seconds]
    time.sleep(SETTLE)
    close = [name for name in times if times[name][0] < _OUT_OF_THE_RACE * times["auto"][0]]
    for _, name in itertools.product(range(min(14, 2 + int(0.5 / times["auto"][0]))), close):
        times[name].append(clocked(calls[name]).seconds)
        time.sleep(SETTLE * (name == "numpy" or a.shape[1] > 500))  # these leave BLAS's threads spinning
    medians = {name: statistics.median(runs) for name, runs in times.items()}
    auto, numpy = medians.pop("auto"), medians.pop("numpy")
    best = min(medians, key=medians.__getitem__)
    error = float(np.max(solution.backward_error) / np.finfo(a.dtype).eps)
    return numpy / auto, auto / medians[best], [solution.method, auto, f"{error:.2g} eps", best]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", type=shape_of, default=SHAPES, help="like 1e6x100")
    parser.add_argument("--targets", nargs="+", type=int, default=[1, 64], help="numbers of right-hand sides")
    parser.add_argument("--orders", nargs="+", choices=["C", "F"], default=["C", "F"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", gpulev.ConvergenceWarning)
    describe_machine()
    titles = "route", "seconds", "certificate", "best forced", "NumPy over auto", "auto over best"
    heading("shape", "k", "dtype", "condition", "order", *titles)
    results = []
    for shape, k, (dtype, worst) in itertools.product(options.shapes, options.targets, [("f8", 1e10), ("f4", 1e4)]):
        for condition in (10, worst):
            a, b = large_problem(*shape, condition, dtype, k)
            for order in options.orders:
                *ratios, cells = measure(np.asarray(a, order=order), b)
                row(shape, k, a.dtype, f"{condition:g}", order, *cells, *ratios)
                results.append(ratios)
    gains, losses = np.transpose(results)
    print(f"\n{len(results)} cells. NumPy over auto: least {gains.min():.2f}, median {np.median(gains):.1f}.")
    print(f"Auto over the best route: median {np.median(losses):.2f}, most {losses.max():.2f}, ", end="")
    print(f"above 1.25 in {np.sum(losses > 1.25)} cells.")


if __name__ == "__main__":
    main()

"""What a solve costs besides its time at one size: memory, growth, small problems and start-up."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np

import gpulev

from .reference import large_problem
from .timing import clocked, describe_machine, heading, race, row

_START_UP = """
import time, numpy as np
a = np.random.default_rng(0).random((1_000_000, 100))
b = a[:, 0] + a[::-1, 1]
start = time.perf_counter()
import gpulev
gpulev.lstsq(a, b)
first = time.perf_counter()
gpulev.lstsq(a, b)
print(2 * first - start - time.perf_counter())
"""


def start_up(cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", _START_UP], env=environment))


def main() -> None:
    describe_machine()
    heading("cost", "measured")
    for condition in (10, 1e10):
        a, b = large_problem(1_000_000, 100, condition)
        timed = race({n: lambda a=a[: int(n)], b=b[: int(n)]: gpulev.lstsq(a, b) for n in ("100000", "1000000")})
        tracemalloc.start()  # the compiled loops allocate nothing, so every array is seen
        gpulev.lstsq(a, b)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"extra memory at 1,000,000 x 100, condition {condition:g}", f"{peak / a.nbytes:.1%} of A")
        row("its time over that of a tenth of the rows", f"{timed['1000000'].seconds / timed['100000'].seconds:.1f}x")
    a, b = large_problem(1000, 10, 10)
    for name, solve in (("gpulev", gpulev.lstsq), ("NumPy", np.linalg.lstsq)):
        seconds = statistics.median(clocked(lambda solve=solve: solve(a, b)).seconds for _ in range(1000))
        row(f"1,000 x 10 by {name}", f"{seconds * 1e3:.2f} ms")
    with tempfile.TemporaryDirectory() as cache:
        row("import and first large call add, the first time ever", f"{start_up(cache):.1f} s")
        row("the same with a warm cache", f"{statistics.median(start_up(cache) for _ in range(3)):.1f} s")


if __name__ == "__main__":
    main()

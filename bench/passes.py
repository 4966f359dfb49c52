"""Each CPU pass against the memory bandwidth or the BLAS peak, both measured in the same run."""

from __future__ import annotations

import argparse
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpulev._backends.hashing import Key
from gpulev._inputs import admit, opened

from .reference import Array, large_problem
from .timing import describe_machine, heading, race, row, shape_of


def measure(a: Array, b: Array) -> None:
    (n, d), rng = a.shape, np.random.default_rng(0)
    square, upper = np.ones((2000, 2000), a.dtype), np.triu(rng.standard_normal((d, d)))
    peak = 2 * 2000**3 / race({"product": lambda: square @ square})["product"].seconds
    with opened(a) as data, ThreadPoolExecutor(workers := data.backend.workers()) as pool:
        rows, parts = data.with_operands(admit(b, "b")).rows, np.array_split(a.ravel("K"), workers)
        indices = rng.integers(n, size=n // 10)
        passes = {  # the call, the share of A that it reads, and its flops for each row
            "gram": (rows.gram, 1, d * d),
            "gram of A W": (lambda: rows.gram(upper), 1, 2 * d * d),
            "gradient": (lambda: rows.gradient(upper[:, -1:]), 1, 4 * d),
            "sketch": (lambda: rows.sketch(Key.of(0), max(2 * d, 512), 4), 1, 4 * d),
            "row norms of A W": (lambda: rows.row_norms(upper), 1, d * d),
            "gather a tenth": (lambda: rows.gather(indices, np.ones(len(indices))), 0.2, d / 10),
        }
        read = {"read": lambda: list(pool.map(lambda part: part @ part, parts))}
        timed = race(read | {name: call for name, (call, _, _) in passes.items()})
    for name, (_, share, flops) in passes.items():
        seconds = timed[name].seconds
        shares = f"{share * timed['read'].seconds / seconds:.0%}", f"{n * flops / seconds / peak:.0%}"
        row(a.shape, "F" if a.flags.fortran else "C", name, seconds, *shares)
    row(
        a.shape,
        "",
        "the machine",
        "",
        f"{a.nbytes / timed['read'].seconds / 1e9:.1f} GB/s",
        f"{peak / 1e9:.0f} Gflop/s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", type=shape_of, default=[(1_000_000, 100)], help="like 1e6x100")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parser.parse_args()
    describe_machine()
    heading("shape", "order", "pass", "seconds", "of a BLAS read's speed", "of BLAS peak")
    for shape in options.shapes:
        a, b = large_problem(*shape, 10, options.dtype)
        measure(a, b)
        measure(np.asfortranarray(a), b)


if __name__ == "__main__":
    main()

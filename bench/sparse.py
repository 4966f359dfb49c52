"""Sparse `lstsq` beside `scipy.sparse.linalg.lsmr` run to the same accuracy, and exact scores beside that solve."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import gpulev

from .reference import Array
from .timing import describe_machine, heading, race, row, shape_of

_MOST_ITERATIONS = 512  # beyond this, the ratio to lsmr is given as a lower bound


def measure(a: Any, b: Array, label: str) -> None:
    squares, vectors = np.linalg.eigh((a.T @ a).toarray())

    def error(x: Array) -> float:
        """The Karlson-Walden estimate, in machine epsilons."""
        residual, size = b - a @ x, squares.sum() ** 0.5
        m = 1 / np.hypot(np.linalg.norm(x), np.linalg.norm(b) / size)
        damped = vectors.T @ (a.T @ residual) / np.sqrt(squares + m**2 * (residual @ residual))
        return float(m * np.linalg.norm(damped) / size / np.finfo(float).eps)

    def lsmr(iterations: int) -> Array:
        return scipy.sparse.linalg.lsmr(a, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]

    steps = 2  # the fewest, to within a quarter, that reach the 10 epsilons that gpulev promises
    while steps < _MOST_ITERATIONS and error(lsmr(steps)) > 10:
        steps = min(_MOST_ITERATIONS, steps + max(1, steps // 4) if steps < 32 else 4 * steps)
    calls = {
        "lstsq": lambda: gpulev.lstsq(a, b).x,
        "lsmr": lambda: lsmr(steps),
        "scores": lambda: gpulev.leverage_scores(a),
    }
    own, peer, scores = race(calls).values()
    ratio = f"{'over ' * (error(peer.result) > 10)}{peer.seconds / own.seconds:.1f}x"
    errors = (f"{error(x):.2g} eps" for x in (own.result, peer.result))
    row(a.shape, label, own.seconds, next(errors), steps, ratio, next(errors), f"{scores.seconds / own.seconds:.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", nargs="?", type=shape_of, default=(2_000_000, 500), help="like 2e6x500")
    parser.add_argument("--nonzeros", type=int, default=10, help="in each row")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    (n, d), each = options.shape, options.nonzeros
    entries = rng.standard_normal(n * each), rng.integers(d, size=n * each, dtype=np.int32)
    a = scipy.sparse.csr_array((*entries, np.arange(n + 1, dtype=np.int32) * each), shape=(n, d))
    a.sum_duplicates()
    b = a @ rng.standard_normal(d) + rng.standard_normal(n)
    describe_machine()
    heading(
        "shape",
        "column scales",
        "seconds",
        "backward error",
        "lsmr steps",
        "lsmr's time",
        "its error",
        "exact scores' time",
    )
    measure(a, b, "equal")
    a.data *= np.geomspace(1, 1e4, d)[a.indices]
    measure(a, b, "1 to 1e4")


if __name__ == "__main__":
    main()

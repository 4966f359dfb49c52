"""The samplers beside `Generator.choice`, the Gaussian sketch beside NumPy's, and `sampled_lstsq` beside `lstsq`."""

import numpy as np

import gpulev

from .reference import large_problem
from .timing import describe_machine, heading, race, row


def samplers(n: int, size: int) -> None:
    rng = np.random.default_rng(0)
    scores = rng.pareto(2, n)
    p, values = scores / scores.sum(), np.sqrt(scores)
    for method in ("multinomial", "hybrid", "without_replacement"):
        timed = race({
            "gpulev": lambda m=method: gpulev.sample_rows(scores, size, method=m, rng=0),
            "choice": lambda m=method: rng.choice(n, size, p=p, replace=m != "without_replacement"),
        })  # fmt: skip
        seconds, sample = timed["gpulev"]
        error = abs(sample.weights**2 @ values[sample.indices] / values.sum() - 1)
        row(
            f"{method}, {size:,} of {n:,}",
            seconds,
            f"choice {timed['choice'].seconds / seconds:.2f}x",
            f"a sum is off by {error:.1e}",
        )


def gaussian_sketch(n: int, d: int, size: int) -> None:
    a, rng = large_problem(n, d, 10)[0], np.random.default_rng(0)
    timed = race({
        "gpulev": lambda: gpulev.sketch(a, size, kind="gaussian", rng=0),
        "numpy": lambda: rng.standard_normal((size, n)) @ a,
    })  # fmt: skip
    seconds, sketch = timed["gpulev"]
    error = abs(np.linalg.norm(sketch) / np.linalg.norm(a) - 1)
    row(
        f"Gaussian sketch, {size} rows of {n:,} x {d}",
        seconds,
        f"NumPy {timed['numpy'].seconds / seconds:.2f}x",
        f"the norm is off by {error:.1e}",
    )


def sampled(n: int, d: int, size: int) -> None:
    a, b = large_problem(n, d, 10)
    timed = race({"sampled": lambda: gpulev.sampled_lstsq(a, b, size=size, rng=0), "exact": lambda: gpulev.lstsq(a, b)})
    (seconds, fit), (exact_seconds, exact) = timed.values()
    excess = (np.linalg.norm(b - a @ fit.x) / exact.residual_norm) ** 2 - 1
    row(
        f"sampled_lstsq, {size:,} rows of {n:,} x {d}",
        seconds,
        f"lstsq {exact_seconds / seconds:.2f}x",
        f"excess {excess:.2g}",
    )


def main() -> None:
    describe_machine()
    heading("work", "seconds", "peer's time", "accuracy")
    for size in (1000, 100_000):
        samplers(10_000_000, size)
    gaussian_sketch(200_000, 50, 200)
    gaussian_sketch(50_000, 500, 1000)
    sampled(200_000, 500, 10_000)
    sampled(1_000_000, 100, 2000)


if __name__ == "__main__":
    main()

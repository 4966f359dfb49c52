"""Batches beside `torch.linalg.lstsq`, and wide matrices beside NumPy."""

import itertools
import sys

import numpy as np

import gpulev

from .reference import backward_error, large_problem
from .timing import describe_machine, extra_memory, heading, race, row

BATCHES, WIDE = [(10_000, 200, 8), (200, 5000, 40)], [(300, 20_000), (1000, 100_000)]


def batch(shape: tuple[int, int, int], dtype: str) -> None:
    import torch

    a, b = (np.random.default_rng(0).standard_normal(size, dtype) for size in (shape, (*shape[:2], 1)))
    b = b + a.sum(axis=2, keepdims=True)
    tensors = torch.from_numpy(a), torch.from_numpy(b)
    timed = race(
        {
            "gpulev": lambda: gpulev.lstsq(a, b).x,
            "torch": lambda: torch.linalg.lstsq(*tensors, driver="gels")[0].numpy(),
        }
    )
    errors = [
        max(backward_error(a[i], b[i, :, 0], x[i, :, 0]) for i in range(20)) / np.finfo(dtype).eps
        for _, x in timed.values()
    ]
    row(
        shape,
        dtype,
        timed["gpulev"].seconds,
        f"torch {timed['torch'].seconds / timed['gpulev'].seconds:.2f}x",
        *errors,
        f"{extra_memory(lambda: gpulev.lstsq(a, b)) / a.nbytes:.0%}",
    )


def bootstrap() -> None:
    a, b = large_problem(20_000, 20, 10)
    weights = np.random.default_rng(0).poisson(size=(1000, len(a))).astype(float)
    seconds, solution = race({"gpulev": (call := lambda: gpulev.lstsq(a[None], b[None], weights=weights))})["gpulev"]
    error = backward_error(a * weights[7, :, None] ** 0.5, b * weights[7] ** 0.5, solution.x[7]) / np.finfo(float).eps
    row((1000, *a.shape), "bootstrap weights", seconds, "", error, "", f"{extra_memory(call) / 1e6:.0f} MB")


def wide(shape: tuple[int, int], condition: float) -> None:
    a = np.ascontiguousarray(large_problem(*shape[::-1], condition)[0].T)
    b = a @ np.random.default_rng(0).standard_normal(shape[1])
    timed = race({"gpulev": lambda: gpulev.lstsq(a, b).x, "numpy": lambda: np.linalg.lstsq(a, b, rcond=1e-14)[0]})
    errors = [
        float(
            np.linalg.norm(b - a @ x.astype(np.longdouble))
            / np.linalg.norm(a)
            / np.linalg.norm(x)
            / np.finfo(float).eps
        )
        for _, x in timed.values()
    ]
    row(
        shape,
        f"condition {condition:g}",
        timed["gpulev"].seconds,
        f"NumPy {timed['numpy'].seconds / timed['gpulev'].seconds:.2f}x",
        *errors,
        f"{extra_memory(lambda: gpulev.lstsq(a, b)) / a.nbytes:.0%}",
    )


def main() -> None:
    describe_machine()
    heading("shape", "case", "seconds", "peer's time", "backward error", "the peer's", "extra memory")
    if "wide" not in sys.argv:
        for shape, dtype in itertools.product(BATCHES, ("float32", "float64")):
            batch(shape, dtype)
        bootstrap()
    for case in itertools.product(WIDE if "batches" not in sys.argv else [], (10, 1e9)):
        wide(*case)


if __name__ == "__main__":
    main()

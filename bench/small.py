"""Small host problems beside `numpy.linalg.lstsq`."""

import sys

import numpy as np

import gpulev

from .reference import backward_error, large_problem
from .timing import describe_machine, heading, race, repeated, row, shape_of

SHAPES = [(100, 5), (1000, 10), (5000, 20), (20_000, 10), (10_000, 50)]


def measure(shape: tuple[int, int]) -> None:
    a, b = large_problem(*shape, 10)
    timed = race({"gpulev": lambda: gpulev.lstsq(a, b).x, "numpy": lambda: np.linalg.lstsq(a, b)[0]}, repeated)
    errors = [backward_error(a, b, x) / np.finfo(float).eps for _, x in timed.values()]
    row(shape, 1e6 * timed["gpulev"].seconds, f"{timed['numpy'].seconds / timed['gpulev'].seconds:.2f}x", *errors)


def main() -> None:
    describe_machine()
    heading("shape", "microseconds", "NumPy's time", "backward error", "NumPy's")
    for shape in list(map(shape_of, sys.argv[1:])) or SHAPES:
        measure(shape)


if __name__ == "__main__":
    main()

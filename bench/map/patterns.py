"""The patterns of sparse matrices. Each has a function that draws its shape, and one that makes it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import scipy.sparse
from numpy.random import Generator

from ..panels import dummies, panel
from .cases import log_uniform

Shape = tuple[int, int, int]  # rows, columns, and entries in a row. A pattern may come out a little different


class Pattern(NamedTuple):
    shape: Callable[[Generator, float], Shape]  # for about so many nonzeros
    make: Callable[[Generator, int, int, int], Any]


def _drawn(least_entries: int, most_entries: int, least_aspect: float, most_aspect: float) -> Callable[..., Shape]:
    """The aspect is rows over columns."""

    def shape(rng: Generator, nonzeros: float) -> Shape:
        row_entries = round(log_uniform(rng, least_entries, most_entries))
        rows = round(nonzeros / row_entries)
        return rows, max(round(rows / log_uniform(rng, least_aspect, most_aspect)), 2 * row_entries), row_entries

    return shape


def _with_columns(rng: Generator, columns: np.ndarray, d: int) -> Any:
    """Gaussian entries in these columns of each row."""
    n, row_entries = columns.shape
    starts = np.arange(n + 1, dtype=np.int32) * row_entries
    a = scipy.sparse.csr_array((rng.standard_normal(columns.size), columns.ravel().astype(np.int32), starts), (n, d))
    a.sum_duplicates()
    return a


def _scattered(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    return _with_columns(rng, rng.integers(d, size=(n, row_entries)), d)


def _power_law(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    """As for words in texts: a column's count is in inverse proportion to its rank."""
    chances = rng.permutation(1 / np.arange(1, d + 1))
    return _with_columns(rng, rng.choice(d, (n, row_entries), p=chances / chances.sum()), d)


def _band(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    firsts = np.arange(n) * (d - row_entries + 1) // n
    return _with_columns(rng, firsts[:, None] + np.arange(row_entries), d)


def _splines(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    """B-splines with even knots, at points in random order."""
    degree = row_entries - 1
    knots = np.r_[np.zeros(degree), np.linspace(0, 1, d - degree + 1), np.ones(degree)]
    return scipy.sparse.csr_array(scipy.interpolate.BSpline.design_matrix(rng.random(n), knots, degree))


def _grid_shape(rng: Generator, nonzeros: float) -> Shape:
    side = round(math.sqrt(min(nonzeros, 1e6) / 4))
    return 2 * side * (side - 1), side * side, 2


def _grid(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    """A surface from its slopes."""
    side = math.isqrt(d)
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = scipy.sparse.eye_array(side)
    parts = [scipy.sparse.kron(differences, identity, "csr"), scipy.sparse.kron(identity, differences, "csr")]
    return scipy.sparse.csr_array(scipy.sparse.vstack(parts, "csr"))


def _tomography_shape(rng: Generator, nonzeros: float) -> Shape:
    rays_per_pixel = log_uniform(rng, 2, 6)
    side = round((min(nonzeros, 2e6) / rays_per_pixel) ** (1 / 3))
    return round(rays_per_pixel * side * side), side * side, side


def _tomography(rng: Generator, n: int, d: int, row_entries: int) -> Any:
    """Each row sums the pixels along a random line."""
    side = math.isqrt(d)
    angles = rng.uniform(0, np.pi, (n, 1))
    along = np.arange(-1.5 * side, 1.5 * side)
    x, y = (rng.uniform(0, side, (n, 1)) + along * slope for slope in (np.cos(angles), np.sin(angles)))
    is_inside = (x >= 0) & (x < side) & (y >= 0) & (y < side)
    pixels = x[is_inside].astype(np.int32) * side + y[is_inside].astype(np.int32)
    rays = np.nonzero(is_inside)[0].astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(pixels)), (rays, pixels)), (n, d))


def _crossed(rng: Generator, n: int, d: int, factors: int) -> Any:
    """Dummies of independent factors, whose numbers of levels fall and whose levels are uneven."""
    shares = np.cumprod(rng.uniform(0.05, 1, factors))
    counts = np.maximum(d * shares / shares.sum(), 2)
    labels = [(count * rng.random(n) ** 1.5).astype(int) for count in counts]
    return scipy.sparse.hstack([dummies(factor) for factor in labels], "csr")


def _panel_shape(rng: Generator, nonzeros: float) -> Shape:
    factors = int(rng.integers(2, 5))
    workers = round(nonzeros / factors / 7)
    return 7 * workers, round(workers * (1 + 1 / log_uniform(rng, 5, 30))), factors


def _panel(rng: Generator, n: int, d: int, factors: int) -> Any:
    """Dummies of workers and firms, then of seven years, and then of 30 occupations."""
    workers = n // 7
    labels = [*panel(workers, d - workers).factors, np.arange(7 * workers) % 7, rng.integers(30, size=7 * workers)]
    return scipy.sparse.hstack([dummies(factor) for factor in labels[:factors]], "csr")


PATTERNS = {
    "scattered": Pattern(_drawn(3, 40, 2, 300), _scattered),
    "power law": Pattern(_drawn(5, 40, 5, 300), _power_law),
    "tomography": Pattern(_tomography_shape, _tomography),
    "crossed dummies": Pattern(_drawn(1, 4, 8, 300), _crossed),
    "panel": Pattern(_panel_shape, _panel),
    "wide": Pattern(_drawn(20, 400, 1 / 50, 1 / 2), _scattered),
    "band": Pattern(_drawn(3, 20, 2, 50), _band),
    "splines": Pattern(_drawn(2, 5, 10, 300), _splines),
    "grid": Pattern(_grid_shape, _grid),
}
FOR_LSMR = {"scattered": 3, "power law": 2, "tomography": 1, "crossed dummies": 2, "panel": 2, "wide": 2}
FOR_SUPERLU = {"band": 1, "splines": 1, "grid": 1}

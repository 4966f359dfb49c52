"""The description of a problem, and how one is drawn. No array is made here, so passing over a case costs nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

LEAST_ENTRIES = 10
MOST_ENTRIES = 10**8

# How often each kind of matrix is drawn. `data` defines them.
KINDS = {
    "plain": 0.36,
    "ill-conditioned": 0.24,
    "repeated column": 0.1,
    "low rank": 0.1,
    "polynomial": 0.06,
    "dummies": 0.08,
    "heavy rows": 0.06,
}
MIXED = "mixed"  # the kind of a batch whose members have different kinds
REAL_DTYPES = {"float64": 0.7, "float32": 0.3}
ALL_DTYPES = {"float64": 0.56, "float32": 0.24, "complex128": 0.13, "complex64": 0.07}
ALL_ASPECTS = {"tall": 0.6, "near square": 0.2, "wide": 0.2}

_MOST_MEMBERS = 10_000
_MOST_TARGETS = 2000


@dataclass(frozen=True, kw_only=True)
class Case:
    """A problem, which these fields determine down to its last bit."""

    family: str
    rows: int
    columns: int
    members: int | None = None  # of a batch
    targets: int = 1
    kind: str = "plain"
    condition: float = 10.0  # before column units and weights; it applies to the kinds that leave it open
    rank: int | None = None  # of the kind "low rank"
    unit_spread: float = 1.0  # the columns are multiplied by numbers up to this far apart
    dtype: str = "float64"
    order: str = "C"
    has_weights: bool = False
    has_intercept: bool = False
    covariance: str | None = None
    is_frame: bool = False
    ridges: int | None = None
    row_entries: int | None = None  # of a sparse matrix
    seed: int = 0  # of the arrays

    @property
    def entries(self) -> int:
        """Of the matrix, or of all matrices of a batch. Of a sparse one, only the nonzeros count."""
        return (self.members or 1) * self.rows * (self.row_entries or self.columns)

    @property
    def work(self) -> float:
        """About the flops of a solve by the SVD, with each entry's trips through memory counted as 200 flops."""
        if self.row_entries:  # those are drawn within their own limits
            return 0
        short, long = sorted((self.rows, self.columns))
        factoring = 2 * long * short**2 + 8 * short**3
        solving = 4 * long * short * self.targets * (self.ridges or 1)
        moving = 200 * (long * short + long * self.targets * (self.ridges or 1))
        flops_per_operation = 4 if np.dtype(self.dtype).kind == "c" else 1
        return (self.members or 1) * (factoring + solving + moving) * flops_per_operation

    def __str__(self) -> str:
        shape = f"{self.rows:,} x {self.columns:,}"
        if self.members:
            shape = f"{self.members:,} x ({shape})"
        remarks = {
            self.kind: self.kind != "plain",
            f"{self.row_entries} in a row": self.row_entries is not None,
            f"rank {self.rank}": self.kind == "low rank",
            f"condition {self.condition:.0e}": self.condition > 100
            and min(self.rows, self.columns, self.rank or 2) > 1,
            f"units {self.unit_spread:.0e} apart": self.unit_spread > 1,
            "Fortran order": self.order == "F",
            "weights": self.has_weights,
            f"{self.targets:,} targets": self.targets > 1,
            f"{self.ridges} ridges": self.ridges is not None,
            "intercept": self.has_intercept,
            f"{self.covariance}": self.covariance is not None,
            "frame": self.is_frame,
        }
        return ", ".join([shape, self.dtype, *(remark for remark, applies in remarks.items() if applies)])


def choose(rng: Generator, shares: Mapping[str, float]) -> str:
    """One of the keys, with a probability in proportion to its value."""
    weights = np.array(list(shares.values()))
    return str(rng.choice(list(shares), p=weights / weights.sum()))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def is_single(dtype: str) -> bool:
    return np.finfo(dtype).bits == 32


def draw_shape(rng: Generator, entries: float, aspect: str) -> tuple[int, int]:
    """Rows and columns with about this product. The shorter side is log-uniform, unless the matrix is near square."""
    if aspect == "near square":
        columns = math.sqrt(entries / log_uniform(rng, 0.5, 3))
    else:
        short = log_uniform(rng, 1.2, math.sqrt(entries / 2))
        columns = short if aspect == "tall" else entries / short
    whole_columns = max(1, round(columns))
    return max(1, round(entries / whole_columns)), whole_columns


def draw_matrix(
    rng: Generator,
    family: str,
    *,
    dtypes: Mapping[str, float] = ALL_DTYPES,
    aspects: Mapping[str, float] = ALL_ASPECTS,
    is_batch: bool = False,
) -> Case:
    """A case with one target, and with all that concerns the matrix drawn."""
    aspect = choose(rng, aspects)
    dtype = choose(rng, dtypes)
    kind = choose(rng, KINDS)
    if is_batch:
        members = round(log_uniform(rng, 4, _MOST_MEMBERS))
        rows, columns = draw_shape(rng, log_uniform(rng, LEAST_ENTRIES, min(1e6, MOST_ENTRIES / members)), aspect)
        kind = MIXED if rng.random() < 0.2 else kind
    else:
        members = None
        rows, columns = draw_shape(rng, log_uniform(rng, LEAST_ENTRIES, MOST_ENTRIES), aspect)

    # The worst conditions stay clear of the cutoff for the rank, so that a problem has one right answer.
    if kind in ("ill-conditioned", MIXED) or (kind in ("low rank", "repeated column") and rng.random() < 0.25):
        condition = log_uniform(rng, 100, 1e4 if is_single(dtype) else 1e12)
    else:
        condition = log_uniform(rng, 1, 100)

    # The shortest x of a wide or rank-deficient matrix depends on the units, so they add to its condition.
    has_full_column_rank = rows >= columns and kind not in ("low rank", "repeated column", "dummies", MIXED)
    widest_spread = 1e6 if has_full_column_rank else 100
    unit_spread = log_uniform(rng, 10, widest_spread) if rng.random() < 0.3 else 1.0

    return Case(
        family=family,
        rows=rows,
        columns=columns,
        members=members,
        kind=kind,
        condition=condition,
        rank=int(log_uniform(rng, 1, min(rows, columns))) if kind in ("low rank", MIXED) else None,
        unit_spread=unit_spread,
        dtype=dtype,
        order="F" if rng.random() < 0.25 else "C",
        has_weights=rng.random() < 0.25,
        seed=int(rng.integers(2**32)),
    )


def with_drawn_targets(rng: Generator, case: Case) -> Case:
    """Most problems keep their one target. The others get up to 10 for each column."""
    if rng.random() < 0.7:
        return case
    return replace(case, targets=round(log_uniform(rng, 2, min(10 * case.columns, _MOST_TARGETS))))

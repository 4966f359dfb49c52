"""Leverage scores beside the NumPy formula, and estimated rank-k scores beside `svds` and a thin SVD."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import gpulev

from .reference import Array, large_problem
from .timing import Timed, describe_machine, heading, race, row

RANK = 20


def formula(a: Array) -> Array:
    basis = a @ scipy.linalg.solve_triangular(scipy.linalg.cholesky(a.T @ a), np.eye(a.shape[1]))
    return np.einsum("ij,ij->i", basis, basis)


def report(job: str, a: Array, timed: dict[str, Timed]) -> None:
    seconds, scores = timed.pop("gpulev")
    for name, (time, reference) in timed.items():
        ratios = scores / reference
        close = np.mean((ratios > 0.5) & (ratios < 2))
        row(job, a.shape, seconds, name, f"{time / seconds:.2f}x", f"{close:.2%}", float(abs(ratios - 1).max()))


def decaying(n: int, d: int) -> Array:
    """Singular values near 1 / i, and rows of unequal weight."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((d, d)))[0] / np.arange(1, d + 1)[:, None]
    return (rng.standard_normal((n, d)) * rng.lognormal(0, 0.5, (n, 1))) @ mixing


def main() -> None:
    describe_machine()
    heading("scores", "shape", "seconds", "peer", "its time", "within a factor 2", "largest relative error")
    a = large_problem(1_000_000, 100, 10)[0]
    report("exact", a, race({"gpulev": lambda: gpulev.leverage_scores(a), "formula": lambda: formula(a)}))
    a = large_problem(200_000, 500, 10)[0]
    report("estimated", a, race({"gpulev": lambda: gpulev.estimate_leverage(a, rng=0), "formula": lambda: formula(a)}))
    a = decaying(50_000, 2000)
    contenders = {
        "gpulev": lambda: gpulev.estimate_leverage(a, rank=RANK, rng=0),
        "svds": lambda: (scipy.sparse.linalg.svds(a, RANK, rng=0)[0] ** 2).sum(axis=1),
        "thin SVD": lambda: (np.linalg.svd(a, full_matrices=False)[0][:, :RANK] ** 2).sum(axis=1),
    }
    report(f"estimated, rank {RANK}", a, race(contenders))


if __name__ == "__main__":
    main()

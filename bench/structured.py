"""A search for results that are wrong and not flagged, among designs made of dummies, repeats and constants."""

from __future__ import annotations

import argparse
import collections
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import gpulev

from .reference import Array, spectrum

_NULL, _CLEAR = 2e-7, 1e-3  # singular values of a design are below the one or above the other, or it is drawn again


class Design(NamedTuple):
    a: Array
    b: Array
    weights: Array
    rank: int
    x: Array
    scores: Array
    condition: float


def _columns(rng: np.random.Generator, n: int, d: int) -> Array:
    distinct = n if rng.random() < 0.6 else int(rng.integers(3, 60))
    coarse = rng.integers(rng.integers(2, 5), size=distinct)
    parts = [np.eye(4)[coarse][:, : coarse.max() + 1]]
    while sum(part.shape[1] for part in parts) < d:
        kind, levels = rng.integers(6), int(rng.integers(2, max(3, d // 2)))
        if kind == 0:
            parts.append(np.ones((distinct, 1)))
        elif kind == 1:
            parts.append(np.eye(levels)[np.minimum(rng.geometric(2 / (levels + 1), distinct), levels) - 1])
        elif kind == 2:  # nested in the first factor
            parts.append(np.eye(8)[2 * coarse + rng.integers(2, size=distinct)])
        elif kind == 3:
            parts.append(parts[rng.integers(len(parts))][:, :1])
        else:
            parts.append(rng.standard_normal((distinct, 1)) + rng.integers(3))
    rows = np.hstack(parts)[:, :d][np.arange(n) % distinct][:, rng.permutation(d)]
    return rows[np.argsort(rows[:, 0])] if rng.random() < 0.3 else rows


def design(rng: np.random.Generator, n: int, d: int, dtype: Any) -> Design:
    """A problem with its answers, from the SVD in float64."""
    units = rng.choice([1, 0.7, 1 / 3, 1e-3]) * (10 ** rng.uniform(-1, 1, d) if rng.random() < 0.5 else 1)
    a = (_columns(rng, n, d) * units).astype(dtype)
    b = (a @ (rng.standard_normal(d) / units) + rng.choice([0, 0.1, 3]) * rng.standard_normal(n)).astype(dtype)
    patterns = [np.ones(n), rng.exponential(size=n), np.arange(n) % 3, np.ones(n)]
    weights = patterns[rng.integers(4)] * rng.choice([1, 0.1, 1 / n, 3e7, 1e-100])
    root = np.sqrt(weights / weights.max())
    m = root[:, None] * a
    norms = np.where(m.any(axis=0), np.linalg.norm(m, axis=0), 1)
    values, vectors = spectrum(m / norms)
    rank = int((values > _CLEAR * values[0]).sum())
    if rank == 0 or (values[rank:] > _NULL * values[0]).any():
        return design(rng, n, d, dtype)
    whitener = vectors[:rank].T / values[:rank] / norms[:, None]
    basis, span = m @ whitener, np.linalg.qr(vectors[:rank].T * norms[:, None] * m.any(axis=0)[:, None])[0]
    x = span @ (span.T @ (whitener @ (basis.T @ (root * b))))
    return Design(a, b, weights, rank, x, (basis**2).sum(axis=1), values[0] / values[rank - 1])


def verdict(case: Design, library: Any = gpulev, store: Callable[[Array], Any] = np.asarray) -> str:
    """Either "right", "flagged", or what is wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = library.lstsq(store(case.a), case.b, weights=case.weights)
        scores = np.asarray(library.leverage_scores(store(case.a), weights=case.weights))
    if caught or not solution.converged:
        return "flagged"
    tolerance = max(1e-9, 100 * np.finfo(case.a.dtype).eps * case.condition)
    size = np.linalg.norm(case.x) + np.sqrt(np.mean(case.b**2.0)) / abs(case.a).max()
    faults = {
        "rank": solution.rank != case.rank,
        "x": not np.linalg.norm(solution.x - case.x) <= 30 * tolerance * size,
        "scores": not np.allclose(scores, case.scores, rtol=tolerance, atol=tolerance / len(scores)),
        "condition": not 0.1 < solution.condition / case.condition < 10,
    }
    return " and ".join(f"wrong {name}" for name, failed in faults.items() if failed) or "right"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=2000)
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(parser.parse_args().count):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(400_000, 600_000)) if seed % 50 == 0 else int(10 ** rng.uniform(1, 4.6))
        case = design(rng, n, int(rng.integers(3, 50)), rng.choice(["f4", "f8"]))
        store = [np.asarray, np.asfortranarray, scipy.sparse.csr_array][seed % 3]
        counts[found := verdict(case, store=store)] += 1
        if found != "right":
            print(f"seed {seed}: {case.a.shape} {case.a.dtype} {store.__name__}: {found}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()

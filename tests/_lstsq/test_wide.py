"""Wide matrices by their transposes, against the SVD."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse

import gpulev
from bench.reference import gaussian, problem, scores

from ..backends import assert_close, leave_out
from ..storages import Source

n, d = 24, 400


def wide(kind):
    rng, dtype = np.random.default_rng(0), "c16" if kind == "complex" else "f8"
    a, b = problem(d, n, 1e9 if kind == "ill" else 10, dtype=dtype)[0].T.copy(), gaussian(rng, (n, 2), dtype)
    if kind == "centred":
        a -= a.mean(axis=0)
    return a * np.geomspace(1, 1e3, d) if kind == "uneven" else a, b


@pytest.mark.parametrize("kind", ["plain", "ill", "centred", "uneven", "complex"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, Source, "memmap", "dask"])
def test_against_the_svd(backend, kind, store, tmp_path):
    if backend.name != "numpy" and store not in (np.asarray, scipy.sparse.csr_array):
        pytest.skip("this storage is the host's")
    leave_out(backend.name == "jax" and (store is not np.asarray or kind in ("complex", "uneven")))
    (a, b), weights = wide(kind), np.linspace(0, 2, n)
    np.save(tmp_path / "a.npy", a)
    stores = {
        "memmap": lambda _: np.load(tmp_path / "a.npy", "r"),
        "dask": lambda a: pytest.importorskip("dask.array").from_array(a, (9, 400)),
    }
    stored, m, new = stores.get(store, store)(a), np.sqrt(weights)[:, None] * a, np.cos(a[:3]) + a[5]
    left, values, right = np.linalg.svd(m, full_matrices=False)
    for ridge in (0.0, 1e-3):
        kept = values > 1e-13 * values[0]
        x = right.conj().T @ (
            (kept * values / (values**2 + ridge + ~kept))[:, None] * (left.conj().T @ (np.sqrt(weights)[:, None] * b))
        )
        unit = np.r_[m, ridge**0.5 * np.eye(d)] if ridge else m
        spectrum = np.linalg.svd(unit / np.linalg.norm(unit, axis=0), compute_uv=False)
        condition, tolerance = (
            spectrum[0] / spectrum[-1 if ridge else kept.sum() - 1],
            1e-13 * values[0] / values[kept][-1],
        )
        solution, factored = (
            backend.lstsq(stored, b, weights=weights, ridge=ridge),
            backend.factor(stored, weights=weights, ridge=ridge),
        )
        assert solution.rank == factored.rank == (d if ridge else kept.sum())
        assert 0.1 < solution.condition / condition < 10
        assert_close(solution.x, x, tolerance)
        assert_close(
            1 + solution.residual_norm,
            1 + np.linalg.norm(np.sqrt(weights)[:, None] * (b - a @ x), axis=0),
            10 * tolerance,
        )
        assert_close(factored.solve(b).x, x, tolerance)
        assert_close(factored.leverage_scores(), scores(m, ridge=ridge), tolerance)
        inside = abs(new @ right[kept].conj().T) ** 2
        outside = ((abs(new) ** 2).sum(axis=1) - inside.sum(axis=1)) / ridge if ridge else 0
        assert_close(
            factored.leverage_scores(new), inside @ (1 / (values[kept] ** 2 + ridge)) + outside, 100 * tolerance
        )


@pytest.mark.parametrize("d", [30_000, 60_000])  # held whole, and read in passes
def test_nothing_as_large_as_the_matrix(d):
    a, b = np.random.default_rng(0).standard_normal((100, d)), np.ones(100)

    def every_call():
        factored = gpulev.factor(a, ridge=1.0)
        return gpulev.lstsq(a, b).x, gpulev.leverage_scores(a), factored.solve(b), factored.leverage_scores(a[0])

    every_call()  # compiling a loop takes memory too
    tracemalloc.start()
    try:
        results = every_call()
        assert tracemalloc.get_traced_memory()[1] < 0.15 * a.nbytes
    finally:
        tracemalloc.stop()
    assert_close(a @ results[0], b, 1e-14)


def test_a_column_of_tiny_numbers_counts_in_the_rank():
    a, b = wide("centred")
    a[:, 0] = 1e-30
    assert gpulev.lstsq(a, b).rank == n


@pytest.mark.parametrize(("kind", "ridge"), [("plain", 0.1), ("centred", 0.0), ("complex", 0.1)])
def test_derivatives(kind, ridge):
    leave_out(kind == "complex")
    jax, (a, b), weights = pytest.importorskip("jax"), wide(kind), np.linspace(0, 2, n) + (ridge == 0)
    mixing = np.cos(np.arange(d * d).reshape(d, d) ** 2.0).astype(a.dtype) / 30

    def loss(t):
        turned = a + t.astype(a.dtype) * (a @ mixing)
        solution = gpulev.lstsq(turned, b * (1 + t).astype(a.dtype), weights=weights + t, ridge=ridge * (1 + t))
        return (solution.x**3).real.sum() + solution.residual_norm.sum()

    values = [loss(np.float64(t)) for t in (0, 1e-6, 2e-6)]
    assert_close(jax.jit(jax.grad(loss))(np.float64(0)), np.dot(values, [-3, 4, -1]) / 2e-6, 1e-6)


def test_a_large_matrix_whose_transpose_fails_is_held_whole(monkeypatch):
    """In single precision the transpose cannot tell the rank, since one column is so long."""
    monkeypatch.setattr("gpulev._lstsq.factors.qr.thin", lambda problem: pytest.fail("the driver's QR"))
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((40, 14_000), "f4"), rng.standard_normal(40, "f4")
    a[:, 0] *= 1e4
    solution = gpulev.lstsq(a, b)
    assert solution.converged and solution.rank == 40
    assert_close(solution.x, np.linalg.lstsq(a.astype(float), b.astype(float))[0], 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, Source])
def test_rows_that_differ_only_in_a_short_column_are_independent(store, dtype):
    """As given, the rows differ by less than the cutoff. With unit columns they differ by a million times as much."""
    rng = np.random.default_rng(0)
    a, b = gaussian(rng, (n, d), dtype), gaussian(rng, (n,), dtype)
    a[:, 5] *= 1e-8
    a[1] = a[0]
    a[1, 5] *= 1 + 1e-6
    assert np.linalg.matrix_rank(a / np.linalg.norm(a, axis=0)) == n
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpulev.ConvergenceWarning)  # the shortest x has a norm of 1e14
        assert gpulev.lstsq(store(a), b, rng=1).rank == gpulev.factor(store(a)).rank == n
    assert_close(gpulev.leverage_scores(store(a)), np.ones(n), 1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_short_columns_do_not_keep_the_transpose_from_telling_the_rank(monkeypatch, dtype):
    monkeypatch.setattr("gpulev._lstsq.factors.qr.thin", lambda problem: pytest.fail("the driver's QR"))
    a, b = (part.astype(dtype) for part in wide("plain"))
    a[:, 3] *= 1e-14
    solution = gpulev.lstsq(Source(a), b)
    assert solution.converged and solution.rank == n
    assert_close(solution.x, np.linalg.lstsq(a.astype(float), b)[0], 100 * np.finfo(dtype).eps)

"""`ridge_path` against real refits."""

import numpy as np
import pytest
import scipy.sparse

import gpulev
from bench.reference import gaussian, problem

from ...backends import N, assert_close, leave_out
from ...storages import Source

RIDGES = np.array([3.0, 1e-7, 0.05])


def case(n, d, dtype="f8"):
    rng = np.random.default_rng(0)
    a = gaussian(rng, (n, d), dtype) * np.geomspace(0.1, 30, d) + 2
    a[:, -1] = a[:, 0]
    return a, gaussian(rng, (n, 2), dtype) + a[:, 1:2], rng.exponential(size=n) * (np.arange(n) != 2)


def refits(a, b, weights, ridges, intercept):
    design = np.c_[np.full(len(a), float(intercept)), a]

    def solved(weights, ridge):
        rows = np.r_[np.sqrt(weights)[:, None] * design, ridge**0.5 * np.eye(design.shape[1])[1:]]
        return np.linalg.lstsq(rows, np.r_[np.sqrt(weights)[:, None] * b, np.zeros((a.shape[1], 2))])[0]

    def error(ridge):
        return sum(
            w * abs(b[i] - design[i] @ solved(weights * (np.arange(len(a)) != i), ridge)) ** 2
            for i, w in enumerate(weights)
        )

    return np.array([solved(weights, ridge) for ridge in ridges]), np.array(list(map(error, ridges))) / weights.sum()


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype", "store"),
    [((40, 5), "f8", np.asarray), ((9, 20), "f8", np.asarray), ((40, 5), "c16", scipy.sparse.csr_array)],
)
def test_matches_refits(backend, shape, dtype, store, intercept):
    leave_out(backend.name == "jax" and intercept != (dtype == "f8"))
    a, b, weights = case(*shape, dtype)
    (x, errors), path = (
        refits(a, b, weights, RIDGES, intercept),
        backend.ridge_path(store(a), b, RIDGES, weights=weights, intercept=intercept),
    )
    assert_close(
        np.concatenate([path.intercepts[:, None], path.x], axis=1), x, 1e-6
    )  # the reference is ill-conditioned
    assert_close(path.x[0], x[0, 1:], 1e-11)
    assert_close(path.loo_error, errors, 1e-8)
    assert_close(path.best_ridge, RIDGES[errors.argmin(axis=0)], 0)


def test_columns_in_any_units_and_stored_input():
    a, b = problem(N, 8)
    a = a * 10.0 ** np.array([8, -8, 0, 4, -4, 6, -6, 0])
    ridges, stores = (
        np.array([0, 1e-16, 1e-8, 1e8]),
        [Source, lambda a: pytest.importorskip("dask.array").from_array(a, 2000)],
    )
    for store in stores:
        for ridge, x in zip(ridges, gpulev.ridge_path(store(a), b, ridges).x, strict=True):
            assert_close(a @ x, a @ gpulev.lstsq(a, b, ridge=ridge).x, 1e-9)


@pytest.mark.parametrize("ridges", [[], [[1.0]], [1, -1], [np.nan]])
def test_bad_ridges(ridges):
    with pytest.raises(ValueError, match="ridges"):
        gpulev.ridge_path(*problem(9, 2), ridges)


def test_derivatives():
    jax, (a, b, weights) = pytest.importorskip("jax"), case(40, 5)

    def moved(t):
        return a + t * np.cos(a + np.arange(5)), b * (1 + t), weights * (1 + t * weights), RIDGES[::2] + t

    def loss(t):
        a, b, weights, ridges = moved(t)
        path = gpulev.ridge_path(a, b, ridges, weights=weights, intercept=True)
        return path.loo_error.sum() + (path.x**2).sum() + (path.intercepts**2).sum()

    low, high = (errors.sum() + (x**2).sum() for x, errors in (refits(*moved(t), True) for t in (-1e-6, 1e-6)))
    assert_close(jax.jit(jax.grad(loss))(0.0), (high - low) / 2e-6, 1e-6)

"""The options of `lstsq` and `factor`, against NumPy's SVD solver."""

import numpy as np
import pytest

import gpulev
from bench.reference import gaussian, problem, scores
from tests.backends import ROUTES, D, N, assert_close, leave_out


def by_numpy(a, b, weights=None, ridge=0.0):
    root = np.ones(len(a)) if weights is None else np.sqrt(weights)
    stacked = np.vstack([root[:, None] * a, np.sqrt(ridge) * np.eye(a.shape[1])])
    x = np.linalg.lstsq(stacked, np.concatenate([(root * b.T).T, np.zeros((a.shape[1], *b.shape[1:]))]))[0]
    return x, np.linalg.norm(root * (b - a @ x).T, axis=-1)


def general(dtype):
    """Three right-hand sides, weights with zeros, and two dependent columns."""
    rng = np.random.default_rng(0)
    a, b = gaussian(rng, (N, D), dtype), gaussian(rng, (N, 3), dtype)
    a[:, 1], a[:, 7] = 2 * a[:, 0], 0
    return a, b, rng.exponential(size=N) * (rng.random(N) > 0.2)


@pytest.mark.parametrize("method", ["auto", *ROUTES])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-4), ("c16", 1e-12), ("c8", 1e-4)])
def test_weights_ridge_and_targets(backend, method, dtype, tolerance):
    leave_out(backend.name == "cupy" and dtype == "c16")
    leave_out(
        backend.name == "jax" and (method, dtype) not in (("auto", "f8"), ("auto", "c16"), ("sketch_iterate", "c8"))
    )
    a, b, weights = general(dtype)
    for ridge in (0.0, 300.0):
        solution, (x, norms) = (
            backend.lstsq(a, b, weights=weights, ridge=ridge, method=method),
            by_numpy(a, b, weights, ridge),
        )
        assert (solution.converged, solution.rank) == (True, D if ridge else D - 2)
        assert (solution.x.dtype, solution.residual_norm.dtype) == (dtype, np.finfo(dtype).dtype)
        assert solution.backward_error.shape == (3,)
        assert method in ("auto", solution.method)
        assert_close(solution.x, x, tolerance)
        assert_close(solution.residual_norm, norms, tolerance)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_wide(backend, ridge):
    rng = np.random.default_rng(1)
    a, b = rng.standard_normal((8, 30)) * np.geomspace(0.1, 10, 30), rng.standard_normal(8)
    a[3] = a[2]
    assert_close(backend.lstsq(a, b, ridge=ridge).x, by_numpy(a, b, ridge=ridge)[0], 1e-12)


def test_very_wide_needs_no_square_factor():
    a = np.random.default_rng(2).standard_normal((3, 1_000_000))
    for solution in (gpulev.lstsq(a, [1, 2, 3]), gpulev.factor(a).solve([1, 2, 3])):
        assert_close(solution.x, a.T @ np.linalg.solve(a @ a.T, [1, 2, 3]), 1e-12)


def test_wide_factorization(backend):
    leave_out(backend.name == "jax")
    a = np.random.default_rng(1).standard_normal((8, 30))
    factored, new = backend.factor(a), np.ones((1, 30))
    assert_close(np.linalg.svd(a @ factored.preconditioner)[1], np.ones(8), 1e-12)
    assert factored.preconditioner.shape == (30, 30)
    assert_close(factored.leverage_scores(new), ((new @ np.linalg.pinv(a)) ** 2).sum(axis=1), 1e-12)


def test_solution_that_overflows_says_so():
    with pytest.warns(gpulev.ConvergenceWarning, match="beyond the range of float64"):
        assert not gpulev.lstsq([[1e-200]], [1e200]).converged


@pytest.mark.parametrize("method", ["auto", "sketch_gram", "qr"])
def test_rcond_sets_the_rank(method):
    a, b = problem(N, D, 1e10)
    values = np.linalg.svd(a / np.linalg.norm(a, axis=0), compute_uv=False)
    rcond = np.sqrt(values[19] * values[20]) / values[0]
    assert gpulev.lstsq(a, b, rcond=rcond, method=method).rank == 20


def test_tol_and_max_iterations_bound_the_work():
    a, b = problem(N, D, 1e6, residual=1)
    full, rough = (gpulev.lstsq(a, b, method="sketch_iterate", tol=tol) for tol in (None, 1e-9))
    assert rough.converged
    assert 0 < rough.iterations < full.iterations
    with pytest.warns(gpulev.ConvergenceWarning, match="max_iterations"):
        stopped = gpulev.lstsq(a, b, method="sketch_iterate", max_iterations=3)
    assert (stopped.iterations, stopped.converged) == (3, False)


def test_results_repeat_and_leave_the_global_generator_alone():
    a, b = problem(N, D, 1e10)
    before = np.random.get_state()[1].copy()
    first, second, other = (gpulev.lstsq(a, b, method="sketch_gram", rng=rng).x for rng in (None, None, 5))
    assert np.array_equal(first, second)
    assert not np.array_equal(first, other)
    assert np.array_equal(before, np.random.get_state()[1])


@pytest.mark.parametrize("method", ["auto", *ROUTES])
@pytest.mark.parametrize("ridge", [0.0, 300.0])
def test_factorization(backend, method, ridge):
    leave_out(backend.name == "jax" and method != "auto")
    a, b, weights = general("f8")
    factored, weighted = backend.factor(a, weights=weights, ridge=ridge, method=method), np.sqrt(weights)[:, None] * a
    assert factored.rank == (D if ridge else D - 2)
    assert_close(factored.solve(b).x, by_numpy(a, b, weights, ridge)[0], 1e-12)
    assert_close(factored.leverage_scores(), scores(weighted, ridge=ridge), 1e-10)
    new, gram = np.random.default_rng(3).standard_normal((5, D)), weighted.T @ weighted + ridge * np.eye(D)
    assert_close(factored.leverage_scores(new), np.diag(new @ np.linalg.pinv(gram, 1e-12) @ new.T), 1e-10)
    p = factored.preconditioner
    values = np.linalg.eigvalsh(p.T @ gram @ p)[::-1][: factored.rank]
    assert values[0] < 9 * values[-1]


def test_factorization_takes_other_types_of_b():
    a, b = problem(N, D, 100, dtype="f4")
    factored = gpulev.factor(a)
    for target in (b.astype("f8") / 3, b * np.complex64(1 + 2j), b * np.float32(1e30)):
        x = factored.solve(target).x
        assert x.dtype == target.dtype
        assert_close(x, np.linalg.lstsq(a.astype("f8"), target)[0], 1e3 * np.finfo(x.dtype).eps)

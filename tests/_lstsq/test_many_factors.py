"""Dummies of several factors: their rank, the shortest solution, and single precision."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph

import gpulev
from bench.panels import dummies, panel
from gpulev._lstsq.conjugate_gradients import LinearSolution
from gpulev._lstsq.null_space import sparse_probes

from ..backends import assert_close

YEARS = 4


def matrix_of(factors):
    blocks = [factor if scipy.sparse.issparse(factor) else dummies(factor) for factor in factors]
    return scipy.sparse.hstack(blocks, "csr")


def interactions(shape, share=1.0):
    """All pairwise interactions on a random share of the cells of a grid."""
    cells = np.indices(shape).reshape(len(shape), -1)
    cells = cells[:, np.random.default_rng(0).random(cells.shape[1]) < share]
    return [1000 * one + other for one, other in itertools.combinations(cells, 2)]


def grouped_panel(workers, groups):
    """Worker, firm and year, where workers move only within a group of three firms."""
    rng = np.random.default_rng(0)
    firm = 3 * rng.integers(groups, size=(workers, 1)) + rng.integers(3, size=(workers, YEARS))
    return np.repeat(np.arange(workers), YEARS), firm.ravel(), np.tile(np.arange(YEARS), workers)


def beside_workers_and_firms(kind, workers, groups):
    worker, firm, year = grouped_panel(workers, groups)
    rng = np.random.default_rng(1)
    more = {
        "year": [year],
        "50 levels": [rng.integers(50, size=len(year))],
        "two small factors": [year, rng.integers(20, size=len(year))],
        "year by region": [YEARS * rng.integers(12, size=3 * groups)[firm] + year],
        "firm slopes": [year, dummies(firm).multiply(1.0 + year[:, None])],
    }
    return [worker, firm, *more[kind]]


SMALL_FACTORS = ["year", "50 levels", "two small factors", "year by region", "firm slopes"]
GRIDS = {"grid": ((11, 10, 7), 1.0), "incomplete grid": ((12, 11, 8), 0.4), "four-way grid": ((6, 5, 5, 4), 0.5)}


@functools.cache
def small_design(kind):
    """The factors, weights that are not round and partly zero, and a right-hand side."""
    factors = interactions(*GRIDS[kind]) if kind in GRIDS else beside_workers_and_firms(kind, 180, 25)
    rng, n = np.random.default_rng(2), len(factors[0])
    return factors, rng.exponential(size=n) * (rng.random(n) > 0.05), rng.standard_normal(n)


def by_svd(a, b, weights, unit_columns):
    """The shortest solution in either units, the rank and the leverage."""
    roots = np.sqrt(weights)
    m = roots[:, None] * a.toarray()
    norms = np.where(m.any(axis=0), np.linalg.norm(m, axis=0), 1) if unit_columns else np.ones(a.shape[1])
    left, values, right = np.linalg.svd(m / norms, full_matrices=False)
    rank = (values > 1e-11 * values[0]).sum()
    x = right[:rank].conj().T @ (left[:, :rank].conj().T @ (roots * b) / values[:rank]) / norms
    return x, rank, (abs(left[:, :rank]) ** 2).sum(axis=1)


def absorbed_rank(factors, weights=None):
    x, y = np.random.default_rng(3).standard_normal((2, len(factors[0])))
    return gpulev.regress(x[:, None], y, absorb=factors, weights=weights).rank - 1


@pytest.fixture
def no_dense_factor(monkeypatch):
    monkeypatch.setattr("gpulev._regression.absorption._SOLVED_UP_TO", -1)


@pytest.fixture
def probes_drawn(monkeypatch):
    """The numbers of null vectors that were solved for, each of which costs as much as a right-hand side."""
    counts, probes = [], sparse_probes._probes

    def counted(*arguments):
        counts.append(arguments[-1])
        return probes(*arguments)

    monkeypatch.setattr(sparse_probes, "_probes", counted)
    return counts


def test_the_rank_of_all_interactions_of_a_full_grid():
    assert absorbed_rank(interactions((60, 60, 20))) == 60 * 60 + 2 * 60 * 20 - (60 + 60 + 20) + 1


@pytest.mark.parametrize("kind", [*GRIDS, *SMALL_FACTORS])
def test_iterating_gives_the_shortest_solution(kind):
    factors, weights, b = small_design(kind)
    a = matrix_of(factors)
    x = by_svd(a, b, weights, unit_columns=True)[0]
    assert_close(gpulev.lstsq(a, b, weights=weights, method="iterative").x, x, 1e-9)

    order = np.random.default_rng(0).permutation(a.shape[1])
    phases = np.array([1, 1j, -1])[order % 3]
    turned = (a[:, order] @ scipy.sparse.diags_array(phases)).astype("c8")
    single = gpulev.lstsq(turned, b.astype("c8"), weights=weights, method="iterative")
    assert_close(single.x * phases, x[order], 1e-5)


@pytest.mark.parametrize("kind", [*GRIDS, *SMALL_FACTORS])
def test_the_reduced_factor_in_both_precisions(kind, monkeypatch):
    factors, weights, b = small_design(kind)
    a = matrix_of(factors)
    x, rank, leverage = by_svd(a, b, weights, unit_columns=False)
    monkeypatch.setattr("gpulev._lstsq.planner._ELIMINATE_FROM", 0)
    monkeypatch.setattr("gpulev._lstsq.planner._SPARSE_GRAM_FLOPS", 0)
    monkeypatch.setattr("gpulev._rows.passes.Rows.gram", None)  # no d x d matrix is formed
    for dtype, tolerance in [("f8", 1e-10), ("f4", 1e-5)]:
        solution = gpulev.lstsq(a.astype(dtype), b.astype(dtype), weights=weights)
        assert solution.rank == rank
        assert_close(solution.x, x, tolerance)
        assert_close(gpulev.leverage_scores(a.astype(dtype), weights=weights), leverage, tolerance)


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("kind", [*GRIDS, *SMALL_FACTORS[:-1]])
def test_the_absorbed_rank_depends_only_on_which_weights_are_zero(no_dense_factor, kind, decades):
    factors, weights, _ = small_design(kind)
    rank = np.linalg.matrix_rank(matrix_of(factors).toarray()[weights > 0])
    spread = 10 ** np.random.default_rng(0).uniform(-decades, decades, len(weights))
    assert absorbed_rank(factors, weights * spread) == rank


def test_one_light_row_joins_two_large_groups(no_dense_factor):
    """It leaves the Gram matrix an eigenvalue of 1e-12, which only a pass tells from zero."""
    worker, firm, _ = grouped_panel(10_000, 2)
    apart = absorbed_rank([worker, firm])
    firm[0] = (firm[0] + 3) % 6
    weights = np.r_[2e-8, np.ones(len(firm) - 1)]
    assert absorbed_rank([worker, firm], weights) == apart + 1


@pytest.mark.parametrize("kind", SMALL_FACTORS)
def test_small_factors_beside_many_groups_take_few_solves(probes_drawn, kind):
    factors = beside_workers_and_firms(kind, 3000, 400)
    a = matrix_of(factors)
    solution = gpulev.lstsq(a, np.random.default_rng(0).standard_normal(a.shape[0]), method="iterative")
    assert solution.converged
    assert sum(probes_drawn) <= (3 if len(factors) == 3 and kind != "year by region" else 12)


def test_workers_firms_and_years_in_many_groups_are_absorbed():
    worker, firm, year = grouped_panel(6000, 900)
    both = matrix_of([worker, firm])
    groups = scipy.sparse.csgraph.connected_components(both.T @ both)[0]
    x, y = np.random.default_rng(0).standard_normal((2, len(year)))
    absorbed = gpulev.regress(x[:, None], y, absorb=[worker, firm, year])
    explicit = gpulev.regress(np.c_[x, np.eye(YEARS)[year, 1:]], y, absorb=[worker, firm])
    assert absorbed.rank == 1 + both.shape[1] - groups + YEARS - 1
    assert_close(np.r_[absorbed.x, absorbed.standard_errors], [explicit.x[0], explicit.standard_errors[0]], 1e-10)


def test_a_dense_factor_counts_what_the_probes_cannot_hold(no_dense_factor, monkeypatch):
    monkeypatch.setattr(sparse_probes, "_PROBE_COPIES", 1 << 40)
    assert absorbed_rank(interactions((11, 10, 7))) == 11 * 10 + 11 * 7 + 10 * 7 - (11 + 10 + 7) + 1


@functools.cache
def large_design(kind):
    rng, rows = np.random.default_rng(0), np.arange(30_000)
    factors = {
        "three factors": [rng.integers(levels, size=len(rows)) for levels in (9000, 2000, 300)],
        "groups and years": grouped_panel(7500, 1200),
        "chain": panel(6000, 2500, chain=True, years=5).factors,
        "path": [rows // 6, (rows + 3) // 6],
    }[kind]
    return matrix_of(factors), rng.standard_normal(len(rows)).astype("f4")


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("kind", ["three factors", "groups and years", "chain", "path"])
def test_single_precision_gives_the_fit_of_double_in_no_more_steps(kind, dtype):
    a, b = large_design(kind)
    double, single = (gpulev.lstsq(a.astype(each), b.astype(each), method="iterative") for each in ("f8", dtype))
    assert single.x.dtype == dtype
    assert single.iterations <= double.iterations
    assert_close(a @ single.x, a @ double.x, 1e-5)


@pytest.mark.parametrize("name", ["jax", "cupy"])
def test_single_precision_by_passes(backend_named, name):
    factors, _, b = small_design("year")
    a = matrix_of(factors)
    solution = backend_named(name).lstsq(a.astype("f4"), b.astype("f4"), method="iterative")
    assert_close(a @ solution.x, a @ by_svd(a, b, np.ones(len(b)), unit_columns=True)[0], 1e-4)


@pytest.mark.parametrize("kind", ["groups and years", "path"])
def test_estimated_scores_in_single_precision(kind, monkeypatch):
    monkeypatch.setattr("gpulev._backends.base.Backend.has_room", lambda self, size: size < 50_000_000)
    a = large_design(kind)[0]
    double, single = (gpulev.estimate_leverage(a.astype(dtype), rng=0) for dtype in ("f8", "f4"))
    assert_close(single, double, 1e-5)


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_few_steps_are_no_worse_than_none(steps):
    a, b = large_design("three factors")
    with pytest.warns(gpulev.ConvergenceWarning):
        solution = gpulev.lstsq(a.astype("f4"), b, method="iterative", max_iterations=steps)
    assert np.linalg.norm(b - a @ solution.x) <= np.linalg.norm(b.astype("f8"))


def test_a_solver_that_diverges_leaves_zero(monkeypatch):
    def diverging(g, enough, budget):
        return LinearSolution(y=1e9 * g, residual=g, steps=1)

    monkeypatch.setattr("gpulev._lstsq.factors.iterative.by_elimination", lambda *arguments: diverging)
    factors, _, b = small_design("year")
    with pytest.warns(gpulev.ConvergenceWarning):
        solution = gpulev.lstsq(matrix_of(factors), b, method="iterative")
    assert not solution.x.any()
    assert solution.residual_norm == pytest.approx(np.linalg.norm(b))

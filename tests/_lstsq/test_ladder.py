"""The ladder of preconditioners for sparse matrices: each rung against the SVD, and the choice among them."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import gpulev
from bench.map.patterns import PATTERNS
from bench.panels import dummies
from bench.reference import backward_error, gaussian
from bench.search.rungs import starting_at

from ..backends import assert_close


def pattern(kind, n, d, row_entries):
    return PATTERNS[kind].make(np.random.default_rng(0), n, d, row_entries)


@functools.cache
def matrix(kind):
    scattered = pattern("scattered", 900, 120, 6)
    if kind == "repeated columns":
        return scipy.sparse.hstack([scattered, scattered[:, :3] * 7.3, scattered[:, :1] * 0], "csr")
    if kind == "slopes":
        crossed = pattern("crossed dummies", 900, 90, 2)
        return scipy.sparse.hstack([crossed, dummies(np.arange(900) % 11) * np.cos(np.arange(900))[:, None]], "csr")
    shapes = {
        "scattered": (900, 120, 6),
        "crossed dummies": (1500, 120, 4),
        "panel": (1400, 240, 3),
        "splines": (900, 100, 4),
        "grid": (0, 144, 2),
        "wide": (60, 700, 40),
    }
    return pattern(kind, *shapes[kind])


def by_svd(a, b, weights, ridge):
    """The shortest solution, the rank and the condition."""
    d = a.shape[1]
    roots = np.sqrt(weights)[:, None]
    m = np.r_[roots * a.toarray(), ridge**0.5 * np.eye(d)]
    values = np.linalg.svd(m / np.maximum(np.linalg.norm(m, axis=0), 1e-300), compute_uv=False)
    rank = int((values > 1e-6 * values[0]).sum())
    left, given_values, right = np.linalg.svd(m, full_matrices=False)
    x = (right[:rank].conj().T / given_values[:rank]) @ (left[: len(b), :rank].conj().T @ (roots * b))
    return x, rank, values[0] / values[rank - 1]


def posed(kind, dtype):
    rng = np.random.default_rng(1)
    a = matrix(kind)
    n, d = a.shape
    units = rng.uniform(0.2, 5, d) * (np.exp(1j * np.arange(d)) if np.dtype(dtype).kind == "c" else 1)
    weights = rng.uniform(0.3, 3, n) * (np.arange(n) != 2)
    return (a @ scipy.sparse.diags_array(units)).astype(dtype).tocsr(), gaussian(rng, (n, 2), dtype), weights


@pytest.fixture
def no_dense_factor(monkeypatch):
    """Of the whole matrix, that is. A few columns may have one."""
    gram = gpulev._rows.passes.Rows.gram

    def of_few_columns(rows, *arguments):
        assert rows.shape[1] < 20, "a dense factor was made"
        return gram(rows, *arguments)

    monkeypatch.setattr("gpulev._rows.passes.Rows.gram", of_few_columns)
    monkeypatch.setattr("gpulev._rows.passes.Rows.triangle", lambda *_: pytest.fail("a dense factor was made"))
    monkeypatch.setattr("gpulev._lstsq.factors.reduced.reduce", lambda *_: pytest.fail("a reduced factor was made"))


RUNGS = [
    *(("diagonal", kind) for kind in ("scattered", "repeated columns", "crossed dummies", "slopes", "wide")),
    *(("elimination", kind) for kind in ("panel", "crossed dummies", "slopes", "repeated columns")),
    *(("sparse factor", kind) for kind in ("splines", "grid", "panel")),
]


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize(("rung", "kind"), RUNGS)
@pytest.mark.parametrize("name", ["numpy", "compiled"])
def test_a_rung_gives_what_a_dense_factor_would(backend_named, no_dense_factor, name, rung, kind, dtype, ridge):
    a, b, weights = posed(kind, dtype)
    x, rank, condition = by_svd(a, b, weights, ridge)
    with starting_at(rung):
        solution = backend_named(name).lstsq(a, b, weights=weights, ridge=ridge)
    assert solution.converged and solution.method == "iterative" and solution.x.dtype == dtype
    assert solution.rank == rank
    assert 0.1 < solution.condition / condition < 10
    assert_close(solution.x, x, 300 * np.finfo(dtype).eps * condition)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("side", [16, 26])
def test_a_full_rank_is_shown_although_the_residual_rises_and_falls(no_dense_factor, side, seed):
    rng = np.random.default_rng(seed)
    a = PATTERNS["tomography"].make(rng, 2 * side**2, side**2, side)
    with starting_at("diagonal"):
        solution = gpulev.lstsq(a, rng.standard_normal(a.shape[0]))
    assert solution.converged and solution.rank == np.linalg.matrix_rank(a.toarray()) == side**2


@pytest.mark.parametrize("spread", [1.0, 30.0, 2e3])
@pytest.mark.parametrize("gap", [0.3, 1e-3])
@pytest.mark.parametrize("scaled_rows", [slice(0, 5), slice(-2, None)])
def test_the_condition_of_a_wide_matrix_with_uneven_and_similar_rows(spread, gap, scaled_rows):
    rows = pattern("wide", 60, 700, 250).toarray()
    rows[-1] = rows[-2] + gap * rows[-1]
    rows[scaled_rows] /= spread
    a = scipy.sparse.csr_array(rows)
    b = np.random.default_rng(0).standard_normal((len(rows), 1))
    values = np.linalg.svd(rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300), compute_uv=False)
    with starting_at("diagonal"):
        solution = gpulev.lstsq(a, b)
    assert solution.converged and solution.rank == len(rows)
    assert 0.1 < solution.condition / (values[0] / values[-1]) < 10


@pytest.mark.parametrize("kind", ["scattered", "crossed dummies", "wide"])
def test_the_diagonal_on_a_gpu(backend_named, no_dense_factor, kind):
    a, b, weights = posed(kind, "f8")
    x, rank, _ = by_svd(a, b[:, :1], weights, 0.0)
    with starting_at("diagonal"):
        solution = backend_named("cupy").lstsq(a, b[:, :1], weights=weights)
    assert solution.converged and solution.rank == rank
    assert_close(solution.x, x, 1e-12)


@pytest.mark.parametrize("rung", ["diagonal", "elimination"])
@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("is_local", [True, False])
def test_a_near_dependency_is_not_taken_for_one(rung, gap, is_local):
    rng = np.random.default_rng(0)
    a = matrix("scattered")
    combination = a[:, [0]].toarray() if is_local else a @ np.ones((120, 1))
    a = scipy.sparse.hstack([a, combination * (1 + gap * rng.standard_normal((900, 1)))], "csr")
    b = rng.standard_normal(900)
    with starting_at(rung):
        solution = gpulev.lstsq(a, b)
    assert solution.converged and solution.rank == 121
    assert backward_error(a.toarray(), b, solution.x) < 10 * np.finfo(float).eps


@pytest.mark.parametrize("rung", ["diagonal", "elimination"])
def test_an_intercept_does_not_count_in_the_norm(no_dense_factor, monkeypatch, rung):
    estimators = pytest.importorskip("gpulev.sklearn")
    monkeypatch.setattr("gpulev.sklearn._regressors._REMEMBERED_COLUMNS", 0)  # that is a dense factor, for partial_fit
    a, b, weights = posed("crossed dummies", "f8")
    with starting_at(rung):
        model = estimators.LinearRegression(leverage=False).fit(a, b[:, 0], weights)
    centred = a.toarray() - np.average(a.toarray(), axis=0, weights=weights)
    x, rank, _ = by_svd(scipy.sparse.csr_array(centred), b[:, :1], weights, 0.0)
    assert model.rank_ == rank
    assert_close(model.coef_, x[:, 0], 1e-10)


@pytest.mark.parametrize(
    ("kind", "shape", "nullity"),
    [
        ("scattered", (30_000, 3000, 10), 0),
        ("power law", (30_000, 3000, 20), 0),
        ("wide", (2000, 30_000, 100), 0),
        ("splines", (60_000, 3000, 4), 0),
        ("grid", (0, 70 * 70, 2), 1),
        ("crossed dummies", (100_000, 6000, 3), 2),
    ],
)
def test_the_planner_makes_no_dense_factor(no_dense_factor, kind, shape, nullity):
    a = pattern(kind, *shape)
    rng = np.random.default_rng(1)
    x = a.T @ rng.standard_normal(a.shape[0])  # in the row space, and so the shortest
    solution = gpulev.lstsq(a, a @ x)
    assert solution.converged and solution.rank == min(a.shape) - nullity
    assert_close(solution.x, x, 1e-12)


def test_a_slow_iteration_gives_way_to_a_dense_factor():
    a = pattern("scattered", 6000, 1500, 10) @ scipy.sparse.diags_array(
        [1.0, -0.999], offsets=[0, 1], shape=(1500, 1500)
    )
    x = np.cos(np.arange(1500))
    solution = gpulev.lstsq(a, a @ x)
    assert solution.converged and solution.method == "gram" and solution.rank == 1500
    assert_close(solution.x, x, 1e-11)


def test_a_limit_on_iterations_that_a_factor_meets_is_still_met():
    a = pattern("scattered", 15_000, 1500, 10)
    solution = gpulev.lstsq(a, np.cos(np.arange(15_000)), max_iterations=3)
    assert solution.converged and solution.iterations <= 3 and solution.rank == 1500


@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize("kind", ["scattered", "wide"])
def test_data_near_the_ends_of_the_range(kind, size):
    a, b, weights = posed(kind, "f8")
    with starting_at("diagonal"):
        solution = gpulev.lstsq(a * size, b, weights=weights)
    assert_close(solution.x * size, by_svd(a, b, weights, 0.0)[0], 1e-12)


@pytest.mark.parametrize("rung", ["diagonal", "elimination"])
@pytest.mark.parametrize("kind", ["scattered", "wide"])
def test_bad_values_are_named_unless_their_row_is_ignored(rung, kind):
    a, b, weights = posed(kind, "f8")
    expected = by_svd(a, b, weights, 0.0)[0]
    a.data[a.indptr[2]] = np.nan
    with starting_at(rung):
        assert_close(gpulev.lstsq(a, b, weights=weights).x, expected, 1e-12)
        with pytest.raises(ValueError, match="row 2"):
            gpulev.lstsq(a, b)


@pytest.mark.parametrize("has_repeated_row", [False, True])
def test_a_wide_matrix_with_no_room_is_shortest_with_unit_columns(monkeypatch, has_repeated_row):
    monkeypatch.setattr("gpulev._backends.base.Backend.has_room", lambda self, size: size < 100_000)
    a = pattern("wide", 300, 2000, 70)
    if has_repeated_row:
        a = scipy.sparse.vstack([a, a[[0]]], "csr")
    b = np.cos(np.arange(a.shape[0]))
    norms = np.maximum(np.linalg.norm(a.toarray(), axis=0), 1e-300)
    solution = gpulev.lstsq(a, b)
    assert solution.converged and solution.rank is None
    assert_close(solution.x * norms, np.linalg.lstsq(a.toarray() / norms, b)[0], 1e-12)


@pytest.mark.parametrize("shape", [(100_000, 5000, 10), (100_000, 40_000, 10), (3000, 100_000, 300)])
def test_extra_memory(shape):
    a = pattern("scattered", *shape)
    b = np.cos(np.arange(shape[0]))
    gpulev.lstsq(a, b)  # compiling a loop takes memory too
    tracemalloc.start()
    try:
        assert gpulev.lstsq(a, b).converged
        assert tracemalloc.get_traced_memory()[1] < 3 * (a.data.nbytes + a.indices.nbytes)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rung", ["diagonal", "elimination"])
@pytest.mark.parametrize("in_weights", [True, False])
def test_coefficients_that_only_light_rows_determine(rung, in_weights):
    """The light columns are ill-conditioned, so the steps that suffice for the others leave them open."""
    rng = np.random.default_rng(0)
    light = scipy.sparse.diags_array([1.0, -0.98], offsets=[0, 1], shape=(60, 60))
    a = scipy.sparse.block_diag([matrix("scattered"), light], "csr")
    x = rng.standard_normal(180)
    sizes = np.r_[np.ones(900), np.full(60, 1e-20)]
    with starting_at(rung):
        if in_weights:
            solution = gpulev.lstsq(a, a @ x, weights=sizes**2)
        else:
            solution = gpulev.lstsq(scipy.sparse.diags_array(sizes) @ a, sizes * (a @ x))
    assert_close(solution.x, x, 1e-10)

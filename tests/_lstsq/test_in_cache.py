"""Problems that fit in the cache are solved there, whatever they hold, and agree with the SVD."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import gpulev
from bench import reference
from bench.reference import gaussian

from ..backends import assert_close, leave_out

DTYPES = ["f8", "f4", "c16", "c8"]
KINDS = ["plain", "ill-conditioned", "repeated", "low rank", "zero column", "zero"]


def eps_of(dtype):
    return float(np.finfo(dtype).eps)


def matrix(rng, kind, n, d, dtype):
    """With its rank and its condition."""
    wide = np.promote_types(dtype, float)
    rank = {"low rank": max(min(n, d) // 2, 1), "zero": 0}.get(kind, min(n, d))
    condition = (1e9 if eps_of(dtype) < 1e-10 else 300) if kind == "ill-conditioned" else 5
    left, right = (np.linalg.qr(gaussian(rng, (length, min(n, d)), wide))[0][:, :rank] for length in (n, d))
    a = ((left * np.geomspace(1, 1 / condition, rank)) @ right.T * rng.uniform(0.5, 2, d)).astype(dtype)
    if kind in ("repeated", "zero column"):
        a[:, 1] = a[:, -1] * (kind == "repeated")
        rank = min(n, d - 1)
    return a, rank, 20 * condition


def by_svd(a, b, rank):
    """The shortest solution and the scores."""
    left, values, right = np.linalg.svd(a.astype(np.promote_types(a.dtype, float)), full_matrices=False)
    left = left[:, :rank]
    return (right[:rank].conj().T / values[:rank]) @ (left.conj().T @ b), (abs(left) ** 2).sum(axis=1)


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr("gpulev._api.least_squares.solve", lambda *_: pytest.fail("the driver was called"))
    monkeypatch.setattr("gpulev._api.scores.exact_scores", lambda *_: pytest.fail("the driver was called"))


@pytest.fixture
def no_single_member(monkeypatch):
    monkeypatch.setattr("gpulev._inputs.batch.Batch.on_member", lambda *_: pytest.fail("a member was taken alone"))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "d"), [(30, 7), (9, 9), (5, 40), (2500, 21), (90, 70), (60, 100), (400, 130), (12, 400)])
def test_one_problem_needs_no_driver(no_driver, n, d, kind, dtype):
    rng = np.random.default_rng([n, d])
    a, rank, condition = matrix(rng, kind, n, d, dtype)
    b = (a @ gaussian(rng, (d, 2), dtype) + gaussian(rng, (n, 2), dtype) / condition).astype(dtype)
    weights = rng.uniform(0.3, 3, n)
    roots = np.sqrt(weights)[:, None]
    x, scores = by_svd(roots * a, roots * b, rank)
    tolerance = 30 * eps_of(dtype) * condition

    solution = gpulev.lstsq(a, b, weights=weights)
    assert solution.converged and solution.rank == rank and solution.x.dtype == dtype
    assert_close(solution.x, x, tolerance)
    assert_close(gpulev.leverage_scores(a, weights=weights), scores, max(tolerance, 1e-9 * (n * d * d > 1e6)))
    if rank:
        assert reference.backward_error(roots * a, roots[:, 0] * b[:, 0], solution.x[:, 0]) <= 10 * eps_of(dtype)
        unit = roots * a / np.maximum(np.linalg.norm(roots * a, axis=0), 1e-300)
        values = np.linalg.svd(unit, compute_uv=False)
        assert 0.1 < solution.condition * values[rank - 1] / values[0] < 10


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spread", [1, 30])
def test_dependent_rows_of_a_wide_matrix_are_not_pivoted_whole(no_driver, monkeypatch, spread, dtype):
    monkeypatch.setattr("gpulev._lstsq.factors.householder.build", lambda *_, **__: pytest.fail("it was pivoted whole"))
    rng = np.random.default_rng(0)
    a = gaussian(rng, (40, 900), np.promote_types(dtype, float))
    a = ((a - a.mean(axis=0)) * np.geomspace(1, spread, 900)).astype(dtype)
    b = gaussian(rng, (40, 2), dtype)
    x, scores = by_svd(a, b, 39)
    for solution in gpulev.lstsq(a, b), gpulev.factor(a).solve(b):
        assert solution.converged and solution.rank == 39
        assert_close(solution.x, x, 100 * eps_of(dtype))
        assert_close(solution.residual_norm, abs(b.sum(axis=0)) / 40**0.5, 100 * eps_of(dtype))
    assert_close(gpulev.leverage_scores(a), scores, 100 * eps_of(dtype))


def mixed_batch(n, d, dtype, count):
    rng = np.random.default_rng([n, d])
    a, ranks, conditions = map(
        np.array, zip(*(matrix(rng, KINDS[i % 6], n, d, dtype) for i in range(count)), strict=True)
    )
    noise = gaussian(rng, (count, n, 2), dtype) / conditions[:, None, None]
    return a, (a @ gaussian(rng, (count, d, 2), dtype) + noise).astype(dtype), ranks, conditions


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "d"), [(20, 5), (4, 4), (3, 19), (300, 30), (2100, 4), (75, 66)])
def test_no_member_is_taken_alone(eager, no_single_member, n, d, dtype):
    on_emulator = eager.name == "cupy"
    if on_emulator and min(n, d) > 64:
        pytest.skip("a thread block takes at most 64 columns")
    leave_out(on_emulator and (n > 20 or dtype in ("f4", "c8")))
    a, b, ranks, conditions = mixed_batch(n, d, dtype, count=19)
    solution = eager.lstsq(a, b)
    scores = eager.leverage_scores(a)
    factored = eager.factor(a)
    again = factored.solve(b)
    assert solution.converged.all() and again.converged.all()
    assert solution.rank.tolist() == ranks.tolist() == factored.rank.tolist()
    for member, (rank, condition) in enumerate(zip(ranks, conditions, strict=True)):
        x, expected_scores = by_svd(a[member], b[member], rank)
        tolerance = 30 * eps_of(dtype) * condition
        assert_close(solution.x[member], x, tolerance)
        assert_close(again.x[member], x, tolerance)
        assert_close(scores[member], expected_scores, tolerance)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(("n", "d"), [(20, 5), (3, 19)])
def test_members_with_ridges(eager, no_single_member, n, d, dtype):
    a, b, _, _ = mixed_batch(n, d, dtype, count=11)
    ridges = np.geomspace(1e-2, 7, 11)
    x = eager.lstsq(a, b, ridge=ridges).x
    scores = eager.leverage_scores(a, ridge=ridges) if n > d else None
    for member, ridge in enumerate(ridges):
        stacked = np.vstack([a[member], ridge**0.5 * np.eye(d)])
        assert_close(x[member], np.linalg.lstsq(stacked, np.vstack([b[member], np.zeros((d, 2))]))[0], 1e-12)
        if scores is not None:
            assert_close(scores[member], reference.scores(a[member], ridge=ridge), 1e-12)


@pytest.mark.parametrize(("n", "d"), [(20, 5), (3, 19)])
def test_members_of_any_size(eager, no_single_member, n, d):
    a, b, ranks, conditions = mixed_batch(n, d, "f8", count=12)
    a_sizes = np.array([1e-200, 1e200, 1, 1e-170] * 3)[:, None, None]
    b_sizes = np.array([1e-150, 1e250, 1e-200, 1] * 3)[:, None, None]
    solution = eager.lstsq(a * a_sizes, b * b_sizes)
    scores = eager.leverage_scores(a * a_sizes)
    for member, rank in enumerate(ranks):
        x, expected_scores = by_svd(a[member], b[member], rank)
        tolerance = 30 * eps_of("f8") * conditions[member]
        assert_close(solution.x[member] * (a_sizes / b_sizes)[member], x, tolerance)
        assert_close(scores[member], expected_scores, tolerance)
        residual_norms = np.linalg.norm(b[member] - a[member] @ x, axis=0)
        assert abs(solution.residual_norm[member] / b_sizes[member, 0] - residual_norms).max() < 1e-13


def test_a_member_whose_x_overflows_is_not_certified():
    a, b, _, _ = mixed_batch(20, 5, "f8", count=1)
    with pytest.warns(gpulev.ConvergenceWarning):
        solution = gpulev.lstsq(np.concatenate([a, 1e-200 * a]), np.concatenate([b, 1e200 * b]))
    assert solution.converged.tolist() == [True, False]


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize(("n", "d"), [(20, 5), (3, 19)])
def test_a_factor_is_kept(monkeypatch, is_batch, n, d):
    a, b, ranks, conditions = mixed_batch(n, d, "f8", count=6)
    for chosen in [slice(None)] if is_batch else range(6):
        factored = gpulev.factor(a[chosen])
        expected = gpulev.lstsq(a[chosen], b[chosen]).x
        factored.solve(b[chosen][..., :1])
        with monkeypatch.context() as patch:
            for name in ("cholesky", "pivoted_qr"):
                patch.setattr(f"gpulev._backends.numpy.backend.NumpyBackend.{name}", lambda *_: pytest.fail("factored"))
            solution = factored.solve(b[chosen])
        tolerance = 30 * eps_of("f8") * np.max(conditions[chosen])
        assert np.array_equal(solution.rank, ranks[chosen])
        assert_close(solution.x, expected, tolerance)
        assert_close(pickle.loads(pickle.dumps(factored)).solve(b[chosen]).x, expected, tolerance)


@pytest.mark.parametrize("condition", [1e7, 1e10, 1e12])
def test_a_kept_factor_is_as_accurate_as_qr(condition):
    """It meets b as A^H b, which squares the condition in the first x."""
    a, b = reference.problem(200, 12, condition, residual=0)
    x = scipy.linalg.lstsq(a, b, cond=0)[0]
    assert_close(gpulev.factor(a).solve(b).x, x, 30 * eps_of("f8") * condition)
    assert_close(gpulev.factor(a[None]).solve(b[None]).x[0], x, 30 * eps_of("f8") * condition)


def test_a_kept_batch_takes_targets_that_add_members_or_precision():
    a, b, _, _ = mixed_batch(20, 5, "f4", count=1)
    factored = gpulev.factor(a)
    many = np.random.default_rng(0).standard_normal((4, 20))
    assert_close(factored.solve(many.astype("f4")).x, many @ np.linalg.pinv(a[0].astype(float)).T, 1e-5)
    assert_close(factored.solve(b.astype(complex) + 1j).x, np.linalg.pinv(a.astype(float)) @ (b + 1j), 1e-13)


def test_new_rows_are_scored_by_the_kept_whiteners(eager, no_single_member):
    a, _, _, _ = mixed_batch(20, 5, "f8", count=6)
    a = a[[0, 2, 3, 4]]
    rows = np.random.default_rng(0).standard_normal((4, 3, 5))
    factored = eager.factor(a)
    expected = ((rows @ np.linalg.pinv(a, rcond=1e-12)) ** 2).sum(axis=2)
    assert_close(factored.leverage_scores(rows), expected, 1e-12)
    assert_close(factored.leverage_scores(rows[:, 0]), expected[:, 0], 1e-12)


@pytest.mark.parametrize(("size", "rank"), [(60, 60), (130, 129)])
def test_a_matrix_that_defeats_pivoting(size, rank):
    """Kahan's matrix has no small pivot, but one singular value that is far below the others."""
    sine, cosine = np.sin(1.25), np.cos(1.25)
    a = sine ** np.arange(size)[:, None] * (np.eye(size) - cosine * np.triu(np.ones((size, size)), 1))
    b = a @ np.cos(np.arange(size))
    values = np.linalg.svd(a, compute_uv=False)
    for solution in gpulev.lstsq(a, b), gpulev.lstsq(a[None], b[None]):
        assert solution.rank == rank and solution.converged
        assert_close(solution.x.ravel(), by_svd(a, b, rank)[0], 1e-14 * values[0] / values[rank - 1])


@pytest.mark.parametrize("n", [300, 2000, 60_000])
@pytest.mark.parametrize("value", [1.0, 0.1, 1 / 3])
def test_equal_terms_leave_no_noise_that_counts_as_rank(eager, n, value):
    """All terms of a Householder sum round the same way here. The polynomial rules out a Gram matrix."""
    leave_out(eager.name == "cupy" and n > 300)
    is_first = np.arange(n) % 3 == 0
    t = 1 + np.linspace(0, 1e-3, n)
    a = np.column_stack([np.full(n, value), value * is_first, value * ~is_first, t, t * t])
    assert eager.lstsq(a, np.cos(t)).rank == 4
    assert eager.lstsq(np.stack([a, 3 * a]), np.cos(t)).rank.tolist() == [4, 4]


@pytest.mark.parametrize(("rcond", "rank"), [(1e-3, 3), (1e-7, 5), (1e-13, 6)])
def test_a_cutoff_of_the_callers_truncates_as_the_svd_does(rcond, rank):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.standard_normal((40, 7)))[0], np.linalg.qr(rng.standard_normal((7, 7)))[0]
    a = (left * [1, 0.1, 0.01, 1e-4, 1e-6, 1e-9, 0]) @ right
    a /= np.linalg.norm(a, axis=0)
    b = a @ rng.standard_normal(7)
    for solution in gpulev.lstsq(a, b, rcond=rcond), gpulev.lstsq(a[None], b[None], rcond=rcond):
        assert solution.rank == rank
        assert_close(solution.x.ravel(), by_svd(a, b, rank)[0], 1e-15 / rcond)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "d"), [(900, 200), (4200, 130)])
def test_a_low_rank_takes_one_gram_matrix(monkeypatch, n, d, dtype):
    """The first is held whole, and the second is read in passes."""
    monkeypatch.setattr("gpulev._lstsq.factors.gram.confirm_null_space", lambda *_: pytest.fail("the whole null space"))
    rng = np.random.default_rng(0)
    a = gaussian(rng, (n, 9), dtype) @ gaussian(rng, (9, d), dtype)
    b = gaussian(rng, n, dtype)
    solution = gpulev.lstsq(a, b)
    assert (solution.rank, solution.method, solution.converged) == (9, "gram", True)
    x, scores = by_svd(a, b, 9)
    assert_close(solution.x, x, 1000 * eps_of(dtype))
    assert_close(gpulev.leverage_scores(a), scores, 1000 * eps_of(dtype))


@pytest.mark.parametrize(("n", "d"), [(900, 200), (4200, 130)])
def test_a_weak_direction_beneath_a_low_rank_is_not_dropped(n, d):
    rng = np.random.default_rng(0)
    a = (rng.standard_normal((n, 10)) * np.r_[np.ones(9), 1e-10]) @ rng.standard_normal((10, d))
    assert gpulev.lstsq(a, rng.standard_normal(n)).rank == 10


def test_a_gram_matrix_drops_no_more_than_rounding_errors():
    """Dropping a column that is only nearly repeated is not the same as dropping a singular vector."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((20_000, 10))
    a[:, 9] = a[:, 0] + 1e-5 * a[:, 9]
    a /= np.linalg.norm(a, axis=0)
    b = rng.standard_normal(20_000)
    x, scores = by_svd(a, b, rank=9)
    assert_close(gpulev.lstsq(a, b, rcond=1e-4).x, x, 1e-10)
    assert_close(gpulev.leverage_scores(a, rcond=1e-4) / scores, np.ones(20_000), 1e-9)


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">c16", ">i4", "f2", "?"])
def test_many_members_of_any_type(dtype):
    rng = np.random.default_rng(0)
    a, b = (rng.integers(-1, 2, shape).astype(dtype) for shape in [(300, 30, 3), (300, 30)])
    weights = rng.integers(1, 3, (300, 30)).astype(">f8")
    roots = np.sqrt(weights)[..., None]
    expected = np.linalg.pinv(roots * a.astype(complex)) @ (roots * b[..., None])
    assert_close(gpulev.lstsq(a, b, weights=weights).x, expected[..., 0], 1e-6)

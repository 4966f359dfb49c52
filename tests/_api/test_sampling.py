"""The samplers, and what is computed from a sample."""

import tracemalloc

import numpy as np
import pytest
import scipy.stats

import gpulev
from bench.reference import gaussian, problem
from tests.backends import D, N, assert_close, leave_out

METHODS = ["multinomial", "hybrid", "without_replacement"]
SCORES = np.array([30, 0, 1, 2, 9, 0, 1, 3, 1, 4.0])


@pytest.mark.parametrize("method", METHODS)
def test_unbiased(method):
    """The diagonal of S^H S averages to 1, within four standard errors."""
    samples = [gpulev.sample_rows(SCORES, 5, method=method, rng=seed) for seed in range(3000)]
    diagonals = np.array([np.bincount(sample.indices, sample.weights**2, 10) for sample in samples])
    assert (
        abs(diagonals.mean(axis=0) - (SCORES > 0)) <= 4 * diagonals.std(axis=0) / 3000**0.5 + 1e-3 * (SCORES > 0)
    ).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_one_sample_on_every_backend(backend, method):
    scores = np.random.default_rng(0).pareto(1, 1001)
    sample, expected = (g.sample_rows(scores, 60, method=method, rng=3) for g in (backend, gpulev))
    assert np.array_equal(sample.indices, expected.indices)
    assert_close(sample.weights, expected.weights, 1e-12)


def test_multinomial_distribution_and_weights(backend):
    sample, p = backend.sample_rows(SCORES * 1e306, 100_000, rng=0), SCORES / SCORES.sum()
    counts = np.bincount(sample.indices, minlength=10)
    assert not counts[p == 0].any()
    assert scipy.stats.chisquare(counts[p > 0], 100_000 * p[p > 0]).pvalue > 0.01
    assert_close(sample.weights, (100_000 * p[sample.indices]) ** -0.5, 1e-13)


@pytest.mark.parametrize(("top", "kept"), [(None, [0, 4]), (0, []), (3, [0, 4, 9])])
def test_hybrid_keeps_the_heaviest_rows(backend, top, kept):
    sample, p, count = backend.sample_rows(SCORES, 8, method="hybrid", top=top, rng=0), SCORES / SCORES.sum(), len(kept)
    assert (sample.indices[:count].tolist(), sample.weights[:count].tolist()) == (kept, [1] * count)
    assert not set(kept) & set(sample.indices[count:])
    assert sample.p_det == pytest.approx(p[kept].sum())
    assert_close(sample.weights[count:], np.sqrt((1 - p[kept].sum()) / (8 - count) / p[sample.indices[count:]]), 1e-13)


@pytest.mark.parametrize(("method", "size"), [("hybrid", 8), ("hybrid", 3), ("without_replacement", 3)])
def test_exact_when_the_sample_holds_all_the_score(backend, method, size):
    sample = backend.sample_rows(np.array([0, 2, 0, 0, 2, 2, 0, 0, 0, 0.0]), size, method=method, rng=0)
    assert np.bincount(sample.indices, sample.weights**2, 6).tolist() == [0, 1, 0, 0, 1, 1]


def test_without_replacement_is_distinct():
    scores = np.random.default_rng(0).pareto(0.5, 500)
    assert len(set(gpulev.sample_rows(scores, 400, method="without_replacement", rng=0).indices)) == 400


def test_tens_of_millions_of_float32_scores():
    n = 30_000_000
    scores = np.zeros(n, "f4")
    scores[1::2], scores[n // 2 + 1 :: 2] = 1, 3
    tracemalloc.start()
    indices = gpulev.sample_rows(scores, 200_000, rng=0).indices
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * scores.nbytes
    assert (indices % 2 == 1).all()
    assert scipy.stats.chisquare(np.bincount(indices // (n // 10)), [10_000] * 5 + [30_000] * 5).pvalue > 0.01
    assert scipy.stats.chisquare(np.bincount(indices // 2 % 64)).pvalue > 0.01


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "i4"])
def test_apply(backend, dtype):
    matrix, sample = (
        (100 * gaussian(np.random.default_rng(0), (10, 3), "c16" if dtype == "c16" else "f8")).astype(dtype),
        gpulev.sample_rows(SCORES, 7, rng=0),
    )
    for operand in (matrix, matrix[:, 0]):
        gathered = backend.host(sample.apply(backend.array(operand)))
        assert gathered.dtype == ("f8" if dtype == "i4" else dtype)
        assert_close(gathered, (sample.weights * operand[sample.indices].T).T, 2 * np.finfo(gathered.dtype).eps)


@pytest.mark.parametrize("method", METHODS)
def test_sampled_lstsq_solves_the_sampled_problem(backend, method):
    leave_out(backend.name == "jax" and method == "hybrid")
    a, b = problem(N, D, residual=1)[0], np.random.default_rng(0).standard_normal((N, 2))
    result = backend.sampled_lstsq(a, b, size=400, method=method, rng=0)
    rows, weights = result.sample.indices, result.sample.weights[:, None]
    assert_close(result.x, np.linalg.lstsq(weights * a[rows], weights * b[rows])[0], 1e-12)


@pytest.mark.parametrize("options", [{"size": 400}, {"eps": 0.1}], ids=str)
def test_active_regression_asks_once_for_each_row_needed(backend, options):
    (a, b), asked = problem(N, D, coherent=True), []

    def label(rows):
        asked.append(backend.host(rows))
        return backend.array(b[asked[-1]])

    active, passive = (
        backend.sampled_lstsq(a, target, method="multinomial", rng=0, **options) for target in (label, b)
    )
    assert len(asked) == 1
    assert asked[0].tolist() == sorted(set(active.sample.indices))
    assert_close(active.x, passive.x, 1e-12)


def test_embedding_distortion(backend):
    a = problem(N, D, 1e6)[0]
    sample = gpulev.sample_rows(np.ones(N), 500, rng=0)
    values = np.linalg.svd(sample.apply(np.linalg.qr(a)[0]), compute_uv=False)
    assert backend.embedding_distortion(a, sample) == pytest.approx(abs(values**2 - 1).max(), rel=1e-8)


def test_sampled_matmul_is_unbiased_and_within_its_bound(backend):
    rng = np.random.default_rng(0)
    a, b = gaussian(rng, (200, 3), "c16") * rng.pareto(2, (200, 1)), gaussian(rng, (200, 2), "c16")
    errors = np.array([backend.sampled_matmul(a, b, 20, rng=seed) for seed in range(300)]) - a.conj().T @ b
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 300**0.5).all()
    assert np.sum(abs(errors) ** 2) / 300 <= np.linalg.norm(a) ** 2 * np.linalg.norm(b) ** 2 / 20

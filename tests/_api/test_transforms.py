"""`sketch` and `tsqr`."""

import numpy as np
import pytest

import gpulev
from bench.reference import gaussian, problem
from tests.backends import D, N, assert_close


@pytest.mark.parametrize("kind", ["sparse", "gaussian"])
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_one_seed_gives_one_matrix_on_every_backend(backend, kind, dtype):
    a = gaussian(np.random.default_rng(0), (700, 9), dtype)
    s = gpulev.sketch(np.eye(700), 50, kind=kind, rng=7)
    sketched = backend.sketch(a, 50, kind=kind, rng=7)
    assert sketched.dtype == dtype
    assert_close(sketched, s @ a, 50 * np.finfo(dtype).eps)


def test_sketch_is_the_same_for_any_blocks_and_threads(monkeypatch):
    a = np.random.default_rng(0).standard_normal((200_000, 5))
    expected = gpulev.sketch(a, 20, rng=1)
    monkeypatch.setattr("gpulev._backends.numpy.dense.BLOCK_BYTES", 50_000)
    monkeypatch.setattr("gpulev._backends.numpy.backend.NumpyBackend.workers", lambda self: 3)
    assert_close(gpulev.sketch(a, 20, rng=1), expected, 1e-13)


@pytest.mark.parametrize("nonzeros", [1, 3, 8])
def test_sparse_sketch_has_its_nonzeros_evenly_spread(nonzeros):
    s = gpulev.sketch(np.eye(2000), 24, nonzeros=nonzeros, rng=0)
    assert ((s != 0).sum(axis=0) == nonzeros).all()
    assert np.allclose(abs(s[s != 0]), nonzeros**-0.5)
    expected = 2000 * nonzeros / 24
    assert abs((s != 0).sum(axis=1) - expected).max() < 4 * expected**0.5


@pytest.mark.parametrize("kind", ["sparse", "gaussian"])
def test_sketch_is_unbiased(kind):
    sketches = np.vstack([gpulev.sketch(np.eye(12), 16, kind=kind, rng=seed) for seed in range(400)])
    assert abs(sketches.T @ sketches / 400 - np.eye(12)).max() < 4 * (2 / len(sketches)) ** 0.5


def test_default_sketch_embeds_a_coherent_matrix():
    values = np.linalg.svd(gpulev.sketch(np.eye(5000, 100), 400, rng=0), compute_uv=False)
    assert 0.4 < values[-1] < values[0] < 1.6


def test_kinds_of_rng():
    def drawn(rng):
        return gpulev.sketch(np.arange(100.0), 8, rng=rng).tolist()

    generator = np.random.default_rng(0)
    assert drawn(generator) == drawn(np.random.default_rng(0)) != drawn(generator)
    assert drawn(None) != drawn(None)
    assert drawn(2**70) == drawn(2**70) != drawn(0)


@pytest.mark.parametrize(("dtype", "condition"), [("f8", 1e15), ("f4", 100), ("c16", 1e8)])
def test_tsqr(backend, dtype, condition):
    a, tolerance = problem(N, D, condition, dtype=dtype)[0], 30 * np.finfo(dtype).eps
    q, r = backend.tsqr(a, mode="reduced")
    assert (q.dtype, r.dtype) == (dtype, dtype)
    assert_close(q @ r, a, tolerance)
    assert_close(q.conj().T @ q, np.eye(D), tolerance)
    for triangle in (r, backend.tsqr(a)):
        assert np.array_equal(triangle, np.triu(triangle))
        assert (triangle.diagonal().real >= 0).all()
        assert_close(triangle.conj().T @ triangle, a.conj().T @ a, tolerance)

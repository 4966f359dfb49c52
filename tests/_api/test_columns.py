"""`select_columns` and `cur`."""

import numpy as np
import pytest
import scipy.linalg

import gpulev
from bench.reference import gaussian, scores
from tests.backends import assert_close, leave_out

HILBERT = scipy.linalg.hilbert(100)


def median_error(**options):
    errors = []
    for seed in range(60):
        basis = np.linalg.qr(HILBERT[:, np.unique(gpulev.select_columns(HILBERT, 20, rng=seed, **options).indices)])[0]
        errors.append(np.linalg.norm(HILBERT - basis @ (basis.T @ HILBERT), 2))
    return np.median(errors)


def test_hilbert():
    ridge = median_error(ridge=1e-8, method="multinomial")
    norm, uniform = (median_error(scores=name, method="multinomial") for name in ("norm", "uniform"))
    assert 10 * ridge < norm < uniform / 10
    assert median_error(ridge=1e-8) < 1e-10


def nearly_rank_3(dtype="f8"):
    rng = np.random.default_rng(0)
    return gaussian(rng, (80, 3), dtype) @ gaussian(rng, (3, 30), dtype) + 1e-3 * gaussian(rng, (80, 30), dtype)


@pytest.mark.parametrize("kind", ["ridge", "subspace", "norm", "uniform", "given"])
def test_columns_are_drawn_by_the_named_scores(backend, kind):
    a = nearly_rank_3()
    p = {
        "ridge": scores(a.T, 3, "auto"),
        "subspace": scores(a.T, 3),
        "norm": (a**2).sum(axis=0),
        "uniform": np.ones(30),
    }.get(kind, np.arange(30.0))
    sample = backend.select_columns(a, 12, scores=p if kind == "given" else kind, rank=3, method="multinomial", rng=0)
    assert_close(sample.weights, np.sqrt(p.sum() / 12 / p[sample.indices]), 1e-9)
    assert_close(sample.apply(a.T), (a[:, sample.indices] * sample.weights).T, 1e-15)


@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_cur_competes_with_the_truncated_svd(backend, dtype):
    leave_out((backend.name, dtype) == ("jax", "c8"))
    a = nearly_rank_3(dtype)
    c, u, r, columns, rows = backend.cur(a, 3, rng=0)
    assert (len(set(columns)), len(set(rows)), u.dtype) == (12, 12, dtype)
    assert np.array_equal(c, a[:, columns])
    assert np.array_equal(r, a[rows])
    assert np.linalg.norm(a - c @ u @ r) < 2 * np.linalg.norm(np.linalg.svd(a, compute_uv=False)[3:])

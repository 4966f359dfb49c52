"""Sparse matrices on every backend."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import gpulev
from bench.reference import backward_error, gaussian, scores
from tests.backends import assert_close, leave_out
from tests.storages import FUNCTIONS, flat


def untidy(dtype="f8", index="i4", n=3000, d=30):
    """CSR with repeated, unsorted and explicitly zero entries, and empty rows."""
    rng = np.random.default_rng(0)
    indptr = np.r_[0, np.cumsum(np.r_[5, rng.integers(8, size=n - 1)])]
    data = gaussian(rng, indptr[-1], dtype) * (rng.random(indptr[-1]) > 0.1)
    a = scipy.sparse.csr_array((data, rng.integers(d, size=len(data)), indptr), shape=(n, d))
    a.indices, a.indptr = a.indices.astype(index), a.indptr.astype(index)
    return a, gaussian(rng, n, dtype)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "index"), [("f8", "i4"), ("c16", "i8"), ("f4", "i8")])
def test_every_function(backend, function, dtype, index):
    leave_out(
        backend.name == "jax"
        and (
            dtype != "f8"
            or function in ("gram", "factor", "cur", "distortion", "weighted scores", "sketch_gram", "column scores")
        )
    )
    a, b = untidy(dtype, index)
    stored = a.copy()
    result = flat(FUNCTIONS[function](backend, a, b))
    assert_close(result, flat(FUNCTIONS[function](gpulev, a.toarray(), b)), 1e3 * np.finfo(dtype).eps)
    assert all(np.array_equal(getattr(a, part), getattr(stored, part)) for part in ("data", "indices", "indptr"))


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
def test_formats(name, kind):
    a = np.random.default_rng(0).integers(-100, 100, (40, 6)).astype("i1") * (np.arange(240).reshape(40, 6) % 5 < 2)
    b = np.arange(40.0)
    assert_close(gpulev.lstsq(getattr(scipy.sparse, f"{name}_{kind}")(a), b).x, np.linalg.lstsq(a, b)[0], 1e-13)


def test_extreme_units_and_bad_values(backend):
    a, b = untidy()
    x, units = np.linalg.lstsq(a.toarray(), b)[0], np.logspace(-200, 200, 30)
    a.data *= units[a.indices]
    assert_close(backend.lstsq(a, b).x * units, x, 1e-13)
    a.data[500] = np.nan
    with pytest.raises(ValueError, match=f"A has a NaN.* row {np.searchsorted(a.indptr, 500, 'right') - 1}$"):
        backend.lstsq(a, b)


def test_wide(eager):
    a = untidy()[0].T
    assert_close(eager.lstsq(a, np.ones(30)).x, np.linalg.lstsq(a.toarray(), np.ones(30))[0], 1e-12)
    assert_close(eager.leverage_scores(a, ridge=9.0), scores(a.toarray(), ridge=9.0), 1e-12)
    assert_close(eager.leverage_scores(a, axis=1), scores(a.toarray().T), 1e-12)


def test_never_dense():
    a, b = untidy(n=400_000, d=500)
    gpulev.lstsq(a, b)
    tracemalloc.start()
    try:
        assert gpulev.lstsq(a, b).converged
        assert gpulev.leverage_scores(a).sum() == pytest.approx(500)
        assert gpulev.estimate_leverage(a, rng=0).sum() == pytest.approx(500, rel=0.1)
        assert tracemalloc.get_traced_memory()[1] < 0.1 * 8 * 400_000 * 500
    finally:
        tracemalloc.stop()


COLLECTION = {  # the rank, the rows of leverage 1, and the residual norm
    "illc1033": (320, 37, 0.7521578687),
    "well1033": (320, 37, 0.7521578692),
    "illc1850": (712, 28, 1.278139346),
    "well1850": (712, 28, 1.278139346),
    "ash958": (292, 0, None),
    "ash219": (85, 0, None),
    "lp_e226_transposed": (223, 4, None),
    "Maragal_1": (10, 0, None),
}


def from_collection(folder, name):
    if name == "Maragal_1":
        entry = scipy.io.loadmat(folder / f"{name}.mat")["Problem"][0, 0]
        return entry["A"], entry["b"][:, 0]
    a, *b = (scipy.io.mmread(path) for path in sorted(folder.glob(f"{name}*")))
    return a, b[0][:, 0] if b else np.cos(np.arange(a.shape[0]))


@pytest.mark.parametrize("name", COLLECTION)
def test_collection(backend, reference_data, name):
    leave_out(backend.name == "jax" or (backend.name == "cupy" and "1033" not in name))
    rank, ones, residual = COLLECTION[name]
    a, b = from_collection(reference_data / "sparse", name)
    solution, leverage = backend.lstsq(a, b), backend.leverage_scores(a)
    assert (solution.rank, (leverage > 1 - 1e-9).sum()) == (rank, ones)
    assert backward_error(a.toarray(), b, solution.x) < 10 * np.finfo(float).eps
    assert solution.residual_norm == pytest.approx(residual or np.linalg.norm(b - a @ solution.x), rel=1e-9)

"""Matrices that are read by slices: memory maps, HDF5, zarr and anything like them."""

import io
import sys
import threading
import tracemalloc

import numpy as np
import pytest

import gpulev
from bench.reference import large_problem, problem
from tests.backends import D, N, assert_close
from tests.storages import FUNCTIONS, Source, flat


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("gpulev._rows.streamed.Streamed.largest_piece", 1 << 19)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function(function):
    a, b = problem(N, D)
    expected = flat(FUNCTIONS[function](gpulev, a, b))
    assert_close(flat(FUNCTIONS[function](gpulev, Source(a), Source(b))), expected, 1e-11)


@pytest.mark.parametrize("library", ["numpy", "h5py", "zarr"])
def test_files(library, tmp_path):
    module, (a, b) = pytest.importorskip(library), problem(N, D, dtype="f4")
    if library == "numpy":
        np.save(tmp_path / "a.npy", a.astype(">f4"))
        stored = np.load(tmp_path / "a.npy", mmap_mode="r")
    elif library == "h5py":
        file = module.File(tmp_path / "a.h5", "w")
        stored = file.create_dataset("a", data=a, chunks=(700, 10), compression="lzf")
    else:
        stored = module.open_array(str(tmp_path / "a.zarr"), mode="w", shape=a.shape, chunks=(700, D), dtype=a.dtype)
        stored[:] = a
    x, sample = gpulev.lstsq(stored, b).x, gpulev.sample_rows(np.ones(N), 99, rng=0)
    assert (type(x), x.dtype) == (np.ndarray, np.float32)
    assert_close(x, np.linalg.lstsq(a.astype("f8"), b)[0], 1e-5)
    assert np.array_equal(sample.apply(stored), sample.apply(a))


@pytest.mark.parametrize(("condition", "most"), [(10, 2), (1e4, 3), (1e10, 5)])
def test_few_reads_and_little_memory(tmp_path, condition, most):
    a, b = large_problem(200_000, 50, condition)
    np.save(tmp_path / "a.npy", a)
    source = Source(np.load(tmp_path / "a.npy", mmap_mode="r"))
    gpulev.lstsq(a, b)  # loads the compiled loops
    tracemalloc.start()
    try:
        assert gpulev.lstsq(source, b).converged
        assert tracemalloc.get_traced_memory()[1] < a.nbytes / 16
    finally:
        tracemalloc.stop()
    assert source.rows_read <= most * len(a)


def test_failing_read_raises_its_own_error_and_leaves_no_thread():
    a, b = problem(N, D)
    before = set(threading.enumerate())
    for limit in (0, N // 2, N + 1):
        with pytest.raises(OSError, match="the disk is gone"):
            gpulev.lstsq(Source(a, fail_after=limit), b, progress=True)
        assert set(threading.enumerate()) <= before


def test_bad_value_is_found_by_its_row_in_the_whole():
    a, b = problem(N, D)
    a[5432, 1] = np.nan
    with pytest.raises(ValueError, match=r"A has a NaN.* row 5432"):
        gpulev.lstsq(Source(a), b)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_progress(monkeypatch, terminal, progress, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("gpulev._rows.progress._DELAY", 0)
    gpulev.tsqr(Source(problem(N, D)[0]), progress=progress)
    assert ("QR" in screen.getvalue()) if shown else screen.getvalue() == ""

"""Dask arrays, on threads and on a local cluster."""

import os

import numpy as np
import pytest

import gpulev
from bench.reference import problem
from tests.backends import D, N, assert_close
from tests.storages import FUNCTIONS, flat

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

A, B = problem(N, D)
AWKWARD = ((0, 3, 2500, 0, 1, 300, 296, *[290] * 10), (4, 40))  # empty, shorter than wide, and split columns


def awkward(array):
    return da.from_array(array, AWKWARD)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function(function):
    result = FUNCTIONS[function](gpulev, awkward(A), da.from_array(B, 1700))
    assert_close(flat(result), flat(FUNCTIONS[function](gpulev, A, B)), 1e-11)


def test_one_computation_a_pass_and_lazy_rows():
    computations = []

    def scheduler(*arguments, **options):
        computations.append(1)
        return dask.get(*arguments, **options)

    with dask.config.set(scheduler=scheduler):
        assert gpulev.lstsq(awkward(A), B).converged
        assert len(computations) == 2
        scores = gpulev.leverage_scores(awkward(A))
        assert isinstance(scores, da.Array)
        assert len(computations) == 3


@pytest.mark.parametrize("method", ["multinomial", "hybrid"])
def test_sampling_across_chunks_has_the_right_distribution(method):
    scores = np.array([0, 0, 5, 1, 0, 2, 900, 3, 0, 0, 9.0])
    sample = gpulev.sample_rows(
        da.from_array(scores, ((2, 3, 0, 1, 2, 2, 1),)),
        100_000,
        method=method,
        top=None if method == "multinomial" else 1,
        rng=0,
    )
    assert np.allclose(np.bincount(sample.indices, sample.weights**2), scores > 0, rtol=0.3, atol=0)


def test_cupy_chunks(cupy):
    a = da.from_array(A, (2000, D)).map_blocks(cupy.asarray, meta=cupy.zeros((0, 0)))
    with dask.config.set(scheduler="synchronous"):
        assert_close(gpulev.lstsq(a, B).x.get(), np.linalg.lstsq(A, B)[0], 1e-12)
        assert_close(gpulev.leverage_scores(a).blocks[1].compute().get(), gpulev.leverage_scores(A)[2000:4000], 1e-12)
        assert isinstance(gpulev.sampled_lstsq(a, B, size=200, rng=0).x, cupy.ndarray)


def test_errors():
    bad = A.copy()
    bad[4000, 5] = np.inf
    with pytest.raises(ValueError, match=r"A has a NaN.* row 4000"):
        gpulev.lstsq(awkward(bad), B)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        gpulev.tsqr(awkward(A)[da.from_array(B > 0)])


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    http = {
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings, **http) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("function", ["auto", "sketch_gram", "sketch", "tsqr", "sampled_lstsq"])
def test_on_a_cluster(client, function):
    with client.as_current(), dask.config.set(scheduler="distributed"):
        result = flat(FUNCTIONS[function](gpulev, awkward(A), B))
    assert_close(result, flat(FUNCTIONS[function](gpulev, A, B)), 1e-11)


def test_worker_killed_in_mid_solve(client, tmp_path):
    marker = tmp_path / "killed"

    def deadly(chunk, block_id=None):
        if block_id == (4, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    a = da.from_array(A, (1000, D)).map_blocks(deadly, meta=A[:0])
    with client.as_current(), dask.config.set(scheduler="distributed"):
        x = gpulev.lstsq(a, B).x
    client.wait_for_workers(2, timeout=60)  # its replacement, before the cluster closes
    assert marker.exists()
    assert_close(x, np.linalg.lstsq(A, B)[0], 1e-13)

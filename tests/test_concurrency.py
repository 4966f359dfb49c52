"""Threads, forks and Ctrl-C."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import gpulev
from bench.reference import large_problem
from gpulev._backends import host
from gpulev._backends.numpy import threads
from gpulev._backends.numpy.dense import CompiledKernels

from .backends import ROUTES, assert_close

A, B = large_problem(40_000, 30, 100)
X = np.linalg.lstsq(A, B)[0]


@pytest.fixture(autouse=True)
def nothing_left_behind():
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        yield
        assert all(pool in threadpoolctl.threadpool_info() for pool in before)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gpulev")]


def solved(method):
    return gpulev.lstsq(A, B, method=method).x


def test_the_limit_on_blas_threads_is_gpulevs_too():
    with threadpoolctl.threadpool_limits(1):
        assert threads.allowed() == 1
    with threads.serial_blas():
        assert threads.allowed() == min(2, host.cores())


def test_threads():
    with ThreadPoolExecutor(6) as pool:
        for x in pool.map(solved, 6 * ROUTES):
            assert_close(x, X, 1e-12)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_fork_during_a_solve():
    with ThreadPoolExecutor(1) as pool:
        busy = [pool.submit(solved, "gram") for _ in range(40)]
        with multiprocessing.get_context("fork").Pool(2) as children:
            results = children.map_async(solved, ROUTES).get(120)
    for x in results + [future.result() for future in busy]:
        assert_close(x, X, 1e-12)


def test_ctrl_c_stops_a_long_pass(monkeypatch):
    blocks, gram = [], CompiledKernels.gram

    def counted(*arguments):
        blocks.append(1)
        if len(blocks) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return gram(*arguments)

    monkeypatch.setattr(CompiledKernels, "gram", counted)
    a = np.broadcast_to(np.arange(30.0), (10**9, 30))  # some 30,000 blocks
    with pytest.raises(KeyboardInterrupt):
        gpulev.lstsq(a, a[:, 0], method="gram")
    assert len(blocks) < 200

"""Rows that are seen once, against the same rows held whole."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import gpulev
from bench.reference import backward_error, gaussian, problem, spectrum

from ..backends import assert_close
from ..processes import ROOT

EPS = np.finfo(float).eps


def in_batches(g, a, b, cuts, **options):
    return [g.condense(a[rows], b[rows], **options) for rows in np.split(np.arange(len(a)), cuts)]


@pytest.mark.parametrize("condition", [1, 15, 1e4, 1e11])
@pytest.mark.parametrize("residual", [1e-12, 1])
def test_uneven_batches_in_any_order(condition, residual):
    a, b = problem(70_000, 40, condition, residual)
    parts, of_a = in_batches(gpulev, a, b, [0, 1, 8, 700, 20_000, 20_000, 45_000]), spectrum(a)
    for order in (parts, parts[::-1], [sum(parts[1::2]), sum(parts[::2])]):
        solution = (total := sum(order)).solve()
        assert total.rows == len(a) and solution.converged and solution.rank == 40
        assert backward_error(a, b, solution.x, of_a) <= min(10 * EPS, solution.backward_error)
        assert solution.residual_norm == pytest.approx(residual, rel=1e-3 if condition > 1e4 or residual < 1 else 1e-11)


def test_a_stream_of_ten_thousand_batches():
    a, b = problem(30_000, 4, 1e11, 1e-9)
    assert backward_error(a, b, sum(in_batches(gpulev, a, b, 10_000)).solve().x) <= 10 * EPS


def test_a_triangle_whose_inverse_is_unstable():
    kahan = (np.eye(40) - 0.6 * np.triu(np.ones((40, 40)), 1)) * 0.8 ** np.arange(40)[:, None]
    a, b = problem(20_000, 40, 1)
    assert backward_error(a @ kahan, b, gpulev.condense(a @ kahan, b).solve().x) <= 10 * EPS


@pytest.mark.parametrize(
    ("dtype", "store", "size"), [("f8", np.asarray, 1e170), ("f4", np.asarray, 1), ("c16", scipy.sparse.csr_array, 1)]
)
def test_weights_forgetting_ridge_and_rank(backend, dtype, store, size):
    rng = np.random.default_rng(0)
    a, b, weights = gaussian(rng, (40, 3), dtype), gaussian(rng, (40, 2), dtype), rng.exponential(size=40)
    a[:, 2] = a[:, 0]
    first = gpulev.condense(backend.array(store(size * a)), b, weights=weights)
    total, ridge = np.float64(0.3) * first + gpulev.condense(size * a[:2], b[:2]) + 0 * first, 0.7 * (size == 1)
    for ridge in {0.0, 0.7 * (size == 1)}:
        found, whole = (
            backend.host(total.solve(ridge=ridge)),
            gpulev.lstsq(np.r_[a, a[:2]], np.r_[b, b[:2]], weights=np.r_[0.3 * weights, 1, 1], ridge=ridge),
        )
        assert (found.rank, found.x.dtype, int(total.rows)) == (whole.rank, dtype, 82)
        assert_close(found.x * size, whole.x, 100 * np.finfo(dtype).eps)
        assert_close(found.residual_norm, whole.residual_norm, 100 * np.finfo(dtype).eps)


def test_many_dummies_keep_their_rank(eager):
    a = np.c_[np.ones(30_000), np.eye(30)[np.arange(30_000) // 1000]] * 0.7
    assert sum(gpulev.condense(eager.array(part), part[:, 3]) for part in (a, a[::2], a[:2000])).solve().rank == 30


def test_scan_carries_it():
    jax, (a, b) = pytest.importorskip("jax"), problem(400, 3, 1e6)

    def fitted(a, b, decay):
        start = gpulev.condense(a[0, :0], b[0, :0])
        return jax.lax.scan(lambda total, batch: (decay * total + gpulev.condense(*batch), None), start, (a, b))[0]

    total = jax.jit(fitted)(a.reshape(100, 4, 3), b.reshape(100, 4), 0.99)
    assert total.rows == 400
    assert_close(total.solve().x, gpulev.lstsq(a, b, weights=np.repeat(0.99 ** np.arange(100)[::-1], 4)).x, 1e-7)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda b: gpulev.condense(a, b).solve().x.sum())(b)


def test_wrong_calls():
    a, b = problem(9, 3)
    one = gpulev.condense(a, b)
    for error, call in [
        (ValueError, lambda: one + gpulev.condense(a[:, :2], b)),
        (ValueError, lambda: -1 * one),
        (ValueError, lambda: gpulev.condense(a, b * np.nan)),
        (TypeError, lambda: one + 1),
        (TypeError, lambda: one * one),
        (AttributeError, lambda: setattr(one, "rows", 3)),
    ]:
        with pytest.raises(error):
            call()
    assert not gpulev.condense(a[:0], b[:0]).solve().x.any()


def test_files(tmp_path):
    (a, b), path = problem(40, 3, dtype="c8"), tmp_path / "state"
    (total := sum(in_batches(gpulev, a, b, 40))).save(path)
    loaded, content = gpulev.Condensed.load(path), path.read_bytes()
    assert (
        loaded.rows == 40 and np.array_equal(loaded.solve().x, total.solve().x) and list(tmp_path.iterdir()) == [path]
    )
    for place in range(0, len(content), 7):
        for damaged in (content[:place], content[:place] + bytes([content[place] ^ 64]) + content[place + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged"):
                gpulev.Condensed.load(path)
    path.write_bytes(content.replace(b"condensed 1", b"condensed 2"))
    with pytest.raises(ValueError, match="newer"):
        gpulev.Condensed.load(path)


@pytest.mark.parametrize("moment", ["fsync", "replace"])
def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path, moment):
    gpulev.condense([[2.0]], [6.0]).save(path := tmp_path / "state")
    code = f"import os, gpulev; os.{moment} = lambda *_: os.kill(os.getpid(), 9); "
    code += f"gpulev.condense([[1]], [1]).save({str(path)!r})"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    assert gpulev.Condensed.load(path).solve().x == pytest.approx([3])

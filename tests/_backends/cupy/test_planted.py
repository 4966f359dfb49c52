"""Mistakes that only a GPU would show. Each check passes on the code as it is, and fails with its mistake planted."""

import importlib
import inspect
import mmap

import numpy as np
import pytest

import gpulev
from bench.reference import problem
from gpulev._backends.cupy import sources

from ...backends import assert_close

A, B = problem(3000, 20)


def streamed(cupy):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpulev._backends.cupy.device.free_memory", lambda: A.nbytes // 2)
        assert_close(gpulev.sketch(A, 30, rng=0, device="cuda"), gpulev.sketch(A, 30, rng=0), 1e-13)


def far_apart(cupy):
    """Rows more than 2^32 entries from the first. Untouched pages of zeros take no memory."""
    memory = np.frombuffer(
        mmap.mmap(-1, 4 * (2**32 + 2**29), mmap.MAP_PRIVATE | mmap.MAP_ANON | 0x4000), "f4"
    )  # unreserved
    a = memory.reshape(18, -1)[:, :4]
    a[:] = A[:18, :4]
    on_device, rows = cupy.ndarray(a), np.array([17, 3, 16])
    assert_close(gpulev.RowSample(rows, np.ones(3, "f4"), 0).apply(on_device).get(), a[rows], 0)
    assert_close(gpulev.lstsq(on_device, a[:, 0] ** 2).x.get(), np.linalg.lstsq(a, a[:, 0] ** 2)[0], 1e-5)


def strided_b(cupy):
    table = cupy.asarray(np.c_[A, B])
    assert_close(gpulev.lstsq(table[:, :-1], table[:, -1], method="gram").x.get(), np.linalg.lstsq(A, B)[0], 1e-12)


def strided_indices(cupy):
    sample = gpulev.RowSample(cupy.arange(200)[::2], cupy.ones(100), 0)
    assert_close(sample.apply(cupy.asarray(A)).get(), A[:200:2], 0)


BUGS = {
    "pinned buffer reused": (streamed, "staging", "slot.copied.synchronize()  # the pinned", "pass  #"),
    "device buffer overwritten": (streamed, "staging", "self._copying.wait_event(slot.consumed)", "pass"),
    "32-bit gather": (far_apart, "gather.cu", "indices[i] * row_step", "Word(indices[i] * row_step)"),
    "32-bit gradient": (far_apart, "gradient.cu", "Offset at = i * row_step", "Offset at = Word(i * row_step)"),
    "stride of b": (strided_b, "dense", "packed(part, dtype) for part in (block.b, ", "part for part in (block.b, "),
    "stride of indices": (strided_indices, "dense", "packed(indices, np.int64)", "indices"),
}


@pytest.mark.parametrize("name", BUGS)
def test_planted_bug_fails_its_check(double_only, cupy, monkeypatch, name):
    check, place, old, new = BUGS[name]
    check(cupy)
    if place.endswith(".cu"):
        original, launch = sources.source, importlib.import_module("gpulev._backends.cupy.launch")
        assert original(place).count(old) == 1
        monkeypatch.setattr(sources, "source", lambda file: original(file).replace(old, new))
        monkeypatch.setattr(launch, "_module", launch._module.__wrapped__)
    else:
        module = importlib.import_module(f"gpulev._backends.cupy.{place}")
        assert inspect.getsource(module).count(old) == 1
        exec(inspect.getsource(module).replace(old, new), planted := dict(vars(module)))
        for owner, member in [("Staging", "send"), ("DenseKernels", "gradient"), ("DenseKernels", "take_if_sound")]:
            if owner in planted:
                monkeypatch.setattr(getattr(module, owner), member, getattr(planted[owner], member))
    with pytest.raises((AssertionError, ValueError, gpulev.ConvergenceWarning)):
        check(cupy)

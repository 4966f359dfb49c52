"""`python -m gpulev`."""

import sys
import types

import pytest

from gpulev._backends import backend_named
from gpulev._backends.cupy import nvml
from gpulev._backends.numpy.dense import CompiledKernels
from gpulev._cli import check, info
from tests.conftest import HAS_GPU
from tests.processes import python


def test_info():
    text = python("-m", "gpulev", "info")
    assert "numpy: " in text
    assert "driver " in text if HAS_GPU else "gpulev runs on the CPU" in text


def test_info_describes_each_gpu(monkeypatch, capsys):
    real = pytest.importorskip("pynvml")
    answers = {
        "nvmlInit": None,
        "nvmlShutdown": None,
        "nvmlDeviceGetCount": 2,
        "nvmlDeviceGetHandleByIndex": 0,
        "nvmlDeviceGetHandleByPciBusId": 0,
        "nvmlDeviceGetName": "Mock GPU",
        "nvmlDeviceGetMemoryInfo": types.SimpleNamespace(total=2**33, free=2**32),
        "nvmlSystemGetDriverVersion": "1.2",
    }
    for name, answer in answers.items():
        monkeypatch.setattr(real, name, lambda *_, answer=answer: answer)
    assert info.main() == 0
    assert capsys.readouterr().out.count("Mock GPU, 8.0 GiB (4.0 free), driver 1.2") == 2
    assert nvml.free_memory("0000:00:00.0") == 2**32
    monkeypatch.setitem(sys.modules, "pynvml", None)
    assert nvml.free_memory("0000:00:00.0") is None


def test_check():
    text = python("-m", "gpulev", "check")
    assert "route sketch_iterate" in text
    assert text.endswith("All agree.\n")


def test_check_on_cupy(cupy, monkeypatch):
    if not HAS_GPU:
        monkeypatch.setattr(check, "_SHAPE", (1001, 37))
        monkeypatch.setattr(check, "_GPU_SHAPES", [(31, 301)])
    assert check._report(backend_named("cupy"))


def test_check_fails_on_a_wrong_kernel(monkeypatch, capsys):
    sketch = CompiledKernels.sparse_sketch
    monkeypatch.setattr(CompiledKernels, "sparse_sketch", lambda *arguments: sketch(*arguments) * (1 + 1e-10))
    monkeypatch.setattr(check, "why_unavailable", lambda name: name != "numpy" and "it is left out")
    assert check.main() == 1
    assert "MISMATCH on numpy, float64 C: sketch" in capsys.readouterr().out

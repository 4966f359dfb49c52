"""Backends, versions and GPUs."""

import importlib
import importlib.metadata
import importlib.util
import os
import platform

from .. import __version__
from .._backends import backend_named, why_no_gpu
from .._backends.cupy import nvml

_PACKAGES = ("numpy", "scipy", "numba", "jax", "torch", "cupy-cuda12x", "cupy-cuda13x", "cupy", "dask", "scikit-learn")


def why_unavailable(backend: str) -> str | None:
    if backend != "jax":
        return why_no_gpu() if backend == "cupy" else None
    if importlib.util.find_spec("jax") is None:
        return "JAX is not installed"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX would leave CuPy little of the GPU
    try:
        importlib.import_module("jax").devices()
    except (ImportError, RuntimeError) as error:
        return f"JAX does not start ({error})"
    return None


def _memory(total: int | None, free: int | None) -> str:
    if total is None or free is None:
        return "partitioned or unified memory (see the backend cupy)"
    return f"{total / 2**30:.1f} GiB ({free / 2**30:.1f} free)"


def _described(backend: str) -> str:
    if reason := why_unavailable(backend):
        return f"not available: {reason}"
    if backend == "numpy":
        return f"{backend_named(backend).workers()} threads"
    library = importlib.import_module(backend)
    if backend == "cupy":
        count = library.cuda.runtime.getDeviceCount()
        return "; ".join(f"GPU {i} with {_memory(*library.cuda.Device(i).mem_info[::-1])}" for i in range(count))
    return f"{library.device_count()} {library.default_backend()} device(s), {backend_named(backend).float_dtype}"


def main() -> int:
    print(f"gpulev {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print("\nPackages")
    for name in _PACKAGES:
        for package in importlib.metadata.distributions(name=name):
            print(f"  {name} {package.version}")
    print("\nBackends")
    for backend in ("numpy", "cupy", "jax"):
        print(f"  {backend}: {_described(backend)}")
    print("\nGPUs")
    try:
        lines = [f"{gpu.name}, {_memory(gpu.total_bytes, gpu.free_bytes)}, driver {gpu.driver}" for gpu in nvml.gpus()]
    except nvml.UnavailableError as error:
        lines = [f"none found: {error}. gpulev runs on the CPU."]
    for line in lines or ["the driver lists none"]:
        print(f"  {line}")
    return 0

"""What NVIDIA's management library tells about the GPUs. Needs no CuPy."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple


class UnavailableError(Exception):
    """There is no binding or no driver. The message says which."""


class Gpu(NamedTuple):
    name: str
    total_bytes: int | None  # None where a process does not get that memory: under MIG, or where it is the host's
    free_bytes: int | None
    driver: str


@functools.cache
def _start(initialise: Any) -> None:
    """Once in a process, as it takes milliseconds."""
    initialise()


@contextmanager
def _library() -> Iterator[Any]:
    try:
        import pynvml
    except ImportError:
        raise UnavailableError("nvidia-ml-py is not installed; it comes with the extras cuda12 and cuda13") from None
    try:
        _start(pynvml.nvmlInit)
        yield pynvml
    except pynvml.NVMLError as error:
        raise UnavailableError(f"no NVIDIA driver answers ({error})") from None


def gpus() -> list[Gpu]:
    with _library() as nvml:
        handles = [nvml.nvmlDeviceGetHandleByIndex(index) for index in range(nvml.nvmlDeviceGetCount())]
        return [Gpu(nvml.nvmlDeviceGetName(x), *_memory(nvml, x), nvml.nvmlSystemGetDriverVersion()) for x in handles]


def _memory(nvml: Any, handle: Any) -> tuple[int | None, int | None]:
    with suppress(nvml.NVMLError):
        if nvml.nvmlDeviceGetMigMode(handle)[0]:
            return None, None
    with suppress(nvml.NVMLError):
        memory = nvml.nvmlDeviceGetMemoryInfo(handle)
        return int(memory.total), int(memory.free)
    return None, None


def free_memory(pci_bus_id: str) -> int | None:
    """NVML numbers GPUs differently from CUDA, so one is named by its place on the bus."""
    try:
        with _library() as nvml:
            return _memory(nvml, nvml.nvmlDeviceGetHandleByPciBusId(pci_bus_id))[1]
    except UnavailableError:
        return None

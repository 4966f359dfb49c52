"""What NVIDIA's management library tells about the GPUs. Needs no CuPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class UnavailableError(Exception):
    """There is no binding or no driver. The message says which."""


class Gpu(NamedTuple):
    name: str
    total_bytes: int
    free_bytes: int
    driver: str


@contextmanager
def _library() -> Iterator[Any]:
    try:
        import pynvml
    except ImportError:
        raise UnavailableError("nvidia-ml-py is not installed; it comes with the extras cuda12 and cuda13") from None
    try:
        pynvml.nvmlInit()
        try:
            yield pynvml
        finally:
            pynvml.nvmlShutdown()
    except pynvml.NVMLError as error:
        raise UnavailableError(f"no NVIDIA driver answers ({error})") from None


def gpus() -> list[Gpu]:
    with _library() as nvml:
        handles = [nvml.nvmlDeviceGetHandleByIndex(index) for index in range(nvml.nvmlDeviceGetCount())]
        found = [(nvml.nvmlDeviceGetName(handle), nvml.nvmlDeviceGetMemoryInfo(handle)) for handle in handles]
        return [Gpu(name, memory.total, memory.free, nvml.nvmlSystemGetDriverVersion()) for name, memory in found]


def free_memory(pci_bus_id: str) -> int | None:
    """NVML numbers GPUs differently from CUDA, so one is named by its place on the bus."""
    try:
        with _library() as nvml:
            return int(nvml.nvmlDeviceGetMemoryInfo(nvml.nvmlDeviceGetHandleByPciBusId(pci_bus_id)).free)
    except UnavailableError:
        return None

"""Facts about the current GPU."""

import functools
from typing import NamedTuple

import cupy

from . import nvml


class Device(NamedTuple):
    processors: int
    single_flops: float  # per second
    double_slowdown: float
    bandwidth: float  # bytes per second


@functools.cache
def _described(number: int) -> Device:
    # Not every driver reports every attribute. The defaults are those of a common card.
    facts = cupy.cuda.Device(number).attributes
    processors, hertz = facts["MultiProcessorCount"], 1e3 * (facts.get("ClockRate") or 1.5e6)
    transfers, bits = 2e3 * (facts.get("MemoryClockRate") or 8e6), facts.get("GlobalMemoryBusWidth") or 256
    cores = 128 * processors  # or half as many, on some generations: close enough to choose a route
    slowdown = facts.get("SingleToDoublePrecisionPerfRatio") or 32
    return Device(processors, 2 * cores * hertz, slowdown, transfers * bits / 8)


def current() -> Device:
    return _described(cupy.cuda.Device().id)


def free_memory() -> int:
    """What the driver has free and what CuPy's pool holds unused, within the pool's limit."""
    here, pool = cupy.cuda.Device(), cupy.get_default_memory_pool()
    # CUDA knows the limits of this process, and NVML what other processes hold where CUDA would page them out.
    outside = min(free for free in (here.mem_info[0], nvml.free_memory(here.pci_bus_id)) if free is not None)
    free, limit = outside + pool.free_bytes(), pool.get_limit()
    return min(free, limit - pool.used_bytes()) if limit else free

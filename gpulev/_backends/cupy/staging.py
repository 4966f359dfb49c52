"""Pinned double buffers: one piece travels to the GPU on a stream of its own while the one before is worked on."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from ..arrays import Array, DType

_ALIGNMENT = 256  # bytes, as for CUDA's own allocations


class _Layout(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: DType
    fortran: bool

    def within(self, buffer: Array) -> Array:
        flat = buffer[self.offset : self.offset + int(np.prod(self.shape)) * self.dtype.itemsize].view(self.dtype)
        return flat.reshape(self.shape[::-1]).T if self.fortran else flat.reshape(self.shape)


class _Slot:
    def __init__(self) -> None:
        self.pinned: Array = None
        self.on_device: Array = None
        self.copied, self.consumed = cupy.cuda.Event(disable_timing=True), cupy.cuda.Event(disable_timing=True)


class Staging:
    """`send` runs on a reader's thread, at most one piece ahead of `received`, which runs on the caller's."""

    def __init__(self) -> None:
        self._device, self._working = cupy.cuda.Device().id, cupy.cuda.get_current_stream()
        self._copying = cupy.cuda.Stream(non_blocking=True)
        self._slots = [_Slot(), _Slot()]
        self._turns = itertools.cycle(self._slots)

    def send(self, parts: list[Array]) -> tuple[_Slot, list[_Layout]]:
        slot, layouts, size = next(self._turns), [], 0
        for part in parts:
            fortran = part.ndim == 2 and abs(part.strides[0]) < abs(part.strides[1])
            layouts.append(_Layout(size, part.shape, part.dtype.newbyteorder("="), fortran))
            size += -(-part.nbytes // _ALIGNMENT) * _ALIGNMENT
        if not parts:
            return slot, layouts
        with cupy.cuda.Device(self._device):
            slot.copied.synchronize()  # the pinned buffer's last copy has ended
            if slot.pinned is None or len(slot.pinned) < size:
                self._grow(slot, size)
            for part, layout in zip(parts, layouts, strict=True):
                np.copyto(layout.within(slot.pinned), part)
            self._copying.wait_event(slot.consumed)
            slot.on_device[:size].set(slot.pinned[:size], stream=self._copying)
            slot.copied.record(self._copying)
        return slot, layouts

    def _grow(self, slot: _Slot, size: int) -> None:
        slot.pinned = cupyx.empty_pinned(size, np.uint8)
        # CuPy's pool reuses memory in the order of the stream that allocated it, so the copy waits for that stream.
        with self._working:
            slot.on_device = cupy.empty(size, np.uint8)
        slot.consumed.record(self._working)

    @contextmanager
    def received(self, ticket: Any) -> Iterator[list[Array]]:
        """The parts on the GPU, for work that is queued before the block ends."""
        slot, layouts = ticket
        self._working.wait_event(slot.copied)
        yield [layout.within(slot.on_device) for layout in layouts]
        slot.consumed.record(self._working)

    def close(self) -> None:
        for slot in self._slots:
            if slot.pinned is not None:  # the buffers must outlive their copies
                slot.copied.synchronize()

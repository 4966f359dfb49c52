"""Compressed sparse rows as the eager backends hold them."""

from dataclasses import dataclass, replace
from typing import Any

from .arrays import Array, DType
from .kernels import Kernels, weigh


@dataclass(frozen=True)
class Csr:
    """Rows of a CSR matrix. Entries may be unsorted, repeated or zero: every kernel is linear in them."""

    data: Array
    indices: Array
    indptr: Array  # starts at 0
    shape: tuple[int, int]

    @property
    def dtype(self) -> DType:
        return self.data.dtype


@dataclass(frozen=True)
class CsrKernels(Kernels):
    """What slicing and scaling mean for `Csr` blocks."""

    sparse = True

    def row_width(self, a: Csr) -> float:
        return a.data.shape[0] / max(a.shape[0], 1)

    def window(self, a: Csr, start: Any, height: int) -> Csr:
        if height == a.shape[0]:
            return a
        indptr = a.indptr[start : start + height + 1]
        first, last = map(int, self.backend.to_host(indptr[::height]))
        return Csr(a.data[first:last], a.indices[first:last], indptr - first, (height, a.shape[1]))

    def prepare(self, a: Csr, root: Array | None, dtype: DType, scale: Array | None) -> tuple[Csr, Array | None]:
        data = self.backend.cast(a.data, dtype)
        if scale is None:
            return replace(a, data=data), root
        return replace(a, data=self.weighted_entries(replace(a, data=data), root) * scale[a.indices]), None

    def weighted_entries(self, a: Csr, root: Array | None) -> Array:
        return a.data if root is None else weigh(self.backend, root[self.entry_rows(a)], a.data[:, None])[:, 0]

    def entry_rows(self, a: Csr) -> Array:
        xp = self.backend.xp
        return xp.searchsorted(a.indptr, xp.arange(a.data.shape[0], dtype=a.indptr.dtype), side="right") - 1

    def bad_rows(self, a: Csr) -> Array:
        xp = self.backend.xp
        seen = xp.concatenate([xp.zeros(1, dtype=self.backend.index_dtype), xp.cumsum(~xp.isfinite(a.data))])
        return seen[a.indptr[1:]] > seen[a.indptr[:-1]]

    @property
    def for_dense(self) -> Kernels:
        return self.backend.kernels(sparse=False, entries=0)

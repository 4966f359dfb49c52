"""NumPy and SciPy as a backend: its kernels and its machine. `factorizations.py` and `reductions.py` have the rest."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event

import numpy as np

from ... import _loading
from ..array_types import DType, SparseMatrix
from ..arrays import T
from ..base import Backend, Machine
from ..csr_kernels import Csr
from ..in_cache import InCacheBackend, Piece
from ..kernels import Kernels
from ..members import MemberKernels
from . import helpers, host, threads
from .dense import BlasKernels, CompiledKernels
from .factorizations import LapackFactorizations
from .reductions import NumpyReductions
from .sparse import CompiledSparseKernels, ScipyKernels

# Below this many entries a solve takes a few milliseconds, far less than loading numba.
COMPILE_FROM = 1 << 19
_SPARSE_ENTRY = 4  # dense entries that one of a sparse matrix counts for, since its solve takes more passes
_MEMBERS_FROM = 256  # fewer take milliseconds one by one, which does not repay loading numba
_MEMBER_ENTRIES = 1 << 21  # beyond which a member keeps the threads busy by itself
_MEMBER_COLUMNS = 128  # beyond which BLAS beats the fused passes
_BUNDLE_COLUMNS = 64  # beyond which LAPACK, called for each member, beats the loops that take several at a time
_INTERLEAVED_ENTRIES = 1 << 13  # of a member, up to which vectors are better filled across the members
_INTERLEAVED_SHARED_ENTRIES = 1 << 10  # the same for a shared matrix, which fused passes read with no copy for each


def _repays_numba(count: int, rows: int, columns: int) -> bool:
    return count >= _MEMBERS_FROM or count * rows * columns >= COMPILE_FROM


class NumpyBackend(LapackFactorizations, NumpyReductions):
    name = "numpy"
    xp = np
    slab_bytes = 1 << 24  # within a share of the last-level cache, and long enough to hide Python's

    # Kernels

    def as_sparse(self, matrix: SparseMatrix) -> Csr | None:
        sparse = sys.modules.get("scipy.sparse")  # whoever holds a sparse matrix has imported this
        if sparse is None or not sparse.issparse(matrix):
            return None
        csr = matrix.tocsr()
        stored = csr.indptr[-1]  # the arrays may have spare room after this
        return Csr(data=csr.data[:stored], indices=csr.indices[:stored], indptr=csr.indptr, shape=csr.shape)

    def kernels(self, *, sparse: bool, entries: int) -> Kernels:
        work = _SPARSE_ENTRY * entries if sparse else entries
        if work >= COMPILE_FROM:
            return CompiledSparseKernels(self) if sparse else CompiledKernels(self)
        return ScipyKernels(self) if sparse else BlasKernels(self)

    def for_members(self, count: int, rows: int, columns: int, shares_matrices: bool) -> InCacheBackend | None:
        if rows * columns > _MEMBER_ENTRIES:
            return None
        if min(rows, columns) > _BUNDLE_COLUMNS or not _repays_numba(count, rows, columns):
            return self
        member_backend = _loading.module(".member_backend", __package__).MemberBackend
        most_entries = _INTERLEAVED_SHARED_ENTRIES if shares_matrices else _INTERLEAVED_ENTRIES
        return member_backend(interleaves_data=rows * columns <= most_entries)

    def member_kernels(self, count: int, rows: int, columns: int) -> MemberKernels | None:
        if columns <= _MEMBER_COLUMNS and _repays_numba(count, rows, columns):
            return _loading.module(".members", __package__).CompiledMembers()
        return None

    # The machine

    @contextmanager
    def computing(self, near: object = None) -> Iterator[None]:
        # Overflow and NaN are how a pass reports extreme or missing values; they are dealt with, not warned about.
        with np.errstate(all="ignore"), threads.serial_blas(), helpers.keeping_helpers():
            yield

    def machine(self, dtype: DType) -> Machine:
        # Per core, from bench/passes.py on an AVX-512 server.
        real_bytes = np.finfo(dtype).dtype.itemsize
        return Machine(flops=3.2e11 / real_bytes, bandwidth=8e9, scatter=1e10 / dtype.itemsize)

    def free_memory(self) -> int:
        return host.free_memory()

    def shared_out(self, task: Callable[[Piece], T], pieces: Sequence[Piece], flops: float) -> list[T]:
        workers = min(self.workers(), len(pieces)) if flops >= threads.SHARED_FROM else 1
        if workers == 1:
            return [task(piece) for piece in pieces]
        results: dict[int, T] = {}
        remaining = iter(range(len(pieces)))

        def take_pieces(worker: int, stop: Event) -> None:
            for index in remaining:
                if stop.is_set():
                    return
                results[index] = task(pieces[index])

        self.run_together(take_pieces, workers)
        return [results[index] for index in range(len(pieces))]

    def run_together(self, task: Callable[[int, Event], T], workers: int) -> list[T]:
        return helpers.run_together(task, workers)

    def workers(self) -> int:
        return threads.allowed()


def create() -> Backend:
    return NumpyBackend()

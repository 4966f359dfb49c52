"""NumPy and SciPy as a backend."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.linalg

from ... import _loading
from ..arrays import Array, DType
from ..base import Backend, Machine, Summary
from ..csr_kernels import Csr
from ..kernels import Kernels
from . import host, lapack, threads
from .dense import BlasKernels, CompiledKernels
from .sparse import CompiledSparseKernels, ScipyKernels

# Below this many entries a solve takes a few milliseconds, far less than loading numba.
COMPILE_FROM = 1 << 19
# Flops from which a factorization gains more from BLAS threads than their spinning costs the next pass.
_THREADED_FROM = 2.5e9
_MEMBERS_FROM = 256  # fewer take milliseconds one by one, which does not repay loading numba
_MEMBER_ENTRIES, _MEMBER_COLUMNS = 1 << 21, 128  # beyond these a member keeps the threads busy by itself
_PLAIN_SUM = 32  # terms that err by a few epsilons at most, in any order


def _factorizing(matrix: Array, effort: float) -> AbstractContextManager[None]:
    """`effort` is the flops for an m x n matrix, in units of m n^2."""
    large = effort * matrix.size * min(matrix.shape) >= _THREADED_FROM
    return threads.serial_blas(False) if large else nullcontext()


def _members() -> Any:
    return _loading.module(".members", __package__)


def _triangular(name: str, matrix: Array, lower: int) -> tuple[Array, int]:
    if len(matrix) ** 3 < 3 * _THREADED_FROM:
        return lapack.routine(name, matrix.dtype)(matrix, lower)
    with threads.serial_blas(False):
        return lapack.routine(name, matrix.dtype)(matrix, lower)


class NumpyBackend(Backend):
    name = "numpy"
    xp = np

    def as_sparse(self, matrix: Any) -> Csr | None:
        sparse = sys.modules.get("scipy.sparse")
        if sparse is None or not sparse.issparse(matrix):
            return None
        csr = matrix.tocsr()
        stored = csr.indptr[-1]
        return Csr(csr.data[:stored], csr.indices[:stored], csr.indptr, csr.shape)

    def kernels(self, *, sparse: bool, entries: int) -> Kernels:
        if entries >= COMPILE_FROM:
            return CompiledSparseKernels(self) if sparse else CompiledKernels(self)
        return ScipyKernels(self) if sparse else BlasKernels(self)

    def member_kernels(self, count: int, rows: int, columns: int) -> Any:
        many = count >= _MEMBERS_FROM or count * rows * columns >= COMPILE_FROM
        return (
            _members().CompiledMembers()
            if count and many and rows * columns <= _MEMBER_ENTRIES and columns <= _MEMBER_COLUMNS
            else None
        )

    def cholesky(self, gram: Array) -> Array:
        if gram.ndim > 2:
            return _members().cholesky(gram)
        upper, info = _triangular("potrf", gram, 0)
        return np.full_like(gram, np.nan) if info else upper

    def invert_upper(self, upper: Array) -> Array:
        if upper.ndim > 2:
            return _members().invert_upper(upper)
        if upper[0, 0] != upper[0, 0]:  # from a Cholesky factorization that failed
            return upper
        inverse, info = _triangular("trtri", upper.T, 1)  # LAPACK keeps X R - I small; by the transpose, R X - I is
        return np.full_like(upper, np.nan) if info else inverse.T

    def pivoted_cholesky(self, gram: Array, least: float) -> tuple[Array, Array] | None:
        with _factorizing(gram, 1 / 3):
            upper, order, rank, _ = lapack.routine("pstrf", gram.dtype)(gram, least)
        rank = rank if gram.diagonal().real.max() > least else 0  # LAPACK always takes the first pivot
        return np.tril(upper[:rank].T).T, order - 1  # it is in Fortran order, where `triu` is slow

    def lu(self, matrix: Array) -> tuple[Array, Array]:
        with _factorizing(matrix, 1):
            places, lower, _ = scipy.linalg.lu(matrix, p_indices=True, check_finite=False)
        return np.argsort(places), lower

    def triangle(self, matrix: Array) -> Array:
        with _factorizing(matrix, 2):
            return lapack.triangle(matrix)

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        with _factorizing(matrix, 4):
            return super().qr(matrix)

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        with _factorizing(matrix, 20):
            try:
                return super().svd(matrix)
            except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices that QR iteration handles
                return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        with _factorizing(matrix, 10):
            return super().eigh(matrix)

    def inner(self, left: Array, right: Array) -> Array:
        return np.vecdot(left, right, axis=-2).real  # type: ignore[call-overload]

    def summary(self, values: Array) -> Summary:
        if values.ndim > 1:
            return super().summary(values)
        numbers = values.tolist()  # Python's own arithmetic is several times faster than that of NumPy's scalars
        total = sum(numbers)
        return Summary(min(numbers), max(numbers) + 0 * total, total)

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        entries = np.ones(len(rows)), groups, np.arange(len(rows) + 1)
        return _loading.module("scipy.sparse").csc_array(entries, shape=(count, len(rows))) @ rows

    def total(self, terms: Array) -> Array:
        while len(terms) > _PLAIN_SUM and terms[0].size > 1:  # NumPy sums pairwise only along contiguous entries
            half = len(terms) // 2
            pairs = terms[:half] + terms[half : 2 * half]
            pairs[: len(terms) % 2] += terms[2 * half :]
            terms = pairs
        return terms.sum(axis=0)

    @contextmanager
    def computing(self, near: Any = None) -> Iterator[None]:
        # Overflow and NaN are how a pass reports extreme or missing values; they are dealt with, not warned about.
        with np.errstate(all="ignore"), threads.serial_blas():
            yield

    def machine(self, dtype: DType) -> Machine:
        # Per core, from bench/passes.py on an AVX-512 server.
        return Machine(flops=3.2e11 / np.finfo(dtype).dtype.itemsize, bandwidth=8e9, scatter=1e10 / dtype.itemsize)

    def free_memory(self) -> int:
        return host.free_memory()

    def workers(self) -> int:
        return threads.allowed()


def create() -> Backend:
    return NumpyBackend()

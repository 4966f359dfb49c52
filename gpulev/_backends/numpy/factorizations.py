"""The factorizations of NumPy's backend, by LAPACK. A stack is factored one member at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

import numpy as np
import scipy.linalg

from ..array_types import Array
from ..arrays import T, map_arrays
from ..in_cache import InCacheBackend, Reduced
from . import householder, lapack, threads

_NUMPY_LOOP_COLUMNS = 16  # up to which a call from Python costs more than factoring
_REFLECTS_IN_THREADS = 1 << 13  # entries from which OpenBLAS wakes its threads for each reflection, at a loss


def _serial_unless_tiny(matrix: Array) -> AbstractContextManager[None]:
    return threads.serial_blas() if matrix.size >= _REFLECTS_IN_THREADS else nullcontext()


def _threads_if_large(matrix: Array, effort: float) -> AbstractContextManager[None]:
    """Give BLAS its threads back for a large factorization, which takes effort * m n^2 flops, where n <= m."""
    flops = effort * matrix.size * min(matrix.shape)
    return threads.serial_blas(False) if flops >= threads.BLAS_FROM else nullcontext()


def _on_triangle(name: str, matrix: Array, lower: int) -> tuple[np.ndarray, int]:
    """The result and `info` of a LAPACK routine that takes n^3 / 3 flops on one triangle of the matrix."""
    n = len(matrix)
    if n < lapack.UNLOCKED_FROM:
        return lapack.routine(name, matrix.dtype)(matrix, lower)
    with _threads_if_large(matrix, effort=1 / 3):
        result, info = lapack.on_triangle_unlocked(name, matrix, lower)
    if name == "potrf":  # SciPy's wrapper clears the other triangle too
        places = np.arange(n)
        np.copyto(result.T, 0, where=places[:, None] < places)
    return result, info


def _cholesky(gram: Array) -> Array:
    upper, info = _on_triangle("potrf", gram, lower=0)
    return np.full_like(gram, np.nan) if info else upper


def _cholesky_diagonal(gram: Array) -> Array:
    upper, failed_from_one = _on_triangle("potrf", gram, lower=0)
    diagonal = upper.diagonal().real.copy()
    if failed_from_one:
        diagonal[failed_from_one - 1 :] = np.nan
    return diagonal


def _invert_upper(upper: Array) -> Array:
    corner = upper[0, 0]
    if corner != corner:  # NaN, from a Cholesky factorization that failed
        return upper
    # LAPACK keeps X R - I small. Inverting the transpose keeps R X - I small instead.
    inverse, info = _on_triangle("trtri", upper.T, lower=1)
    return np.full_like(upper, np.nan) if info else inverse.T


def _for_each(function: Callable[..., T], *stacks: Array) -> T:
    """The results of a function of single matrices, stacked."""
    return map_arrays(lambda *parts: None if parts[0] is None else np.stack(parts), *map(function, *stacks))


def _for_small_stack(of_stack: Callable[[Array], Array], of_matrix: Callable[[Array], Array], stack: Array) -> Array:
    """NumPy's own loop over small matrices is quicker than Python's, but gives up on all if one of them fails."""
    if stack.shape[-1] <= _NUMPY_LOOP_COLUMNS:
        with suppress(np.linalg.LinAlgError):
            return of_stack(stack)
    return _for_each(of_matrix, stack)


class LapackFactorizations(InCacheBackend):
    def cholesky(self, gram: Array) -> Array:
        if gram.ndim > 2:
            return _for_small_stack(partial(np.linalg.cholesky, upper=True), _cholesky, gram)
        return _cholesky(gram)

    def cholesky_diagonal(self, gram: Array) -> Array:
        if gram.ndim > 2:
            return _for_each(_cholesky_diagonal, gram)
        return _cholesky_diagonal(gram)

    def invert_upper(self, upper: Array) -> Array:
        if upper.ndim > 2:
            return _for_small_stack(np.linalg.inv, _invert_upper, upper)  # a triangle needs no row exchange
        return _invert_upper(upper)

    def pivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced:
        if matrix.ndim > 2:
            return _for_each(householder.pivoted, matrix, scales, b)
        with _serial_unless_tiny(matrix), _threads_if_large(matrix, effort=4):
            return householder.pivoted(matrix, scales, b)

    def unpivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced | None:
        n, d = matrix.shape[-2:]
        if n < d or (d < householder.RECURSIVE_FROM and n <= householder.BLOCK_ROWS):
            return None
        if matrix.ndim > 2:
            return _for_each(householder.unpivoted, matrix, scales, b)
        with _serial_unless_tiny(matrix), _threads_if_large(matrix, effort=2):
            return householder.unpivoted(matrix, scales, b)

    def reflections(self, matrix: Array) -> tuple[Array, Callable[[Array], Array]] | None:
        with _serial_unless_tiny(matrix), _threads_if_large(matrix, effort=2):
            return householder.with_reflections(matrix)

    def plus_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        total = np.array(matrix, order="K")
        np.einsum("...ii->...i", total)[...] += diagonal  # a view that can be written to, unlike that of `diagonal`
        return total

    def pivoted_cholesky(self, gram: Array, least: float) -> tuple[Array, Array] | None:
        with _threads_if_large(gram, effort=1 / 3):
            packed, order_from_one, rank, _ = lapack.routine("pstrf", gram.dtype)(gram, least)
        if not gram.diagonal().real.max() > least:  # LAPACK always takes the first pivot
            rank = 0
        upper = np.tril(packed[:rank].T).T  # it is in Fortran order, where `triu` is slow
        return upper, order_from_one - 1

    def lu(self, matrix: Array) -> tuple[Array, Array]:
        with _threads_if_large(matrix, effort=1):
            inverse_order, lower, _ = scipy.linalg.lu(matrix, p_indices=True, check_finite=False)
        return np.argsort(inverse_order), lower

    def triangle(self, matrix: Array) -> Array:
        with _threads_if_large(matrix, effort=2):
            return lapack.triangle(matrix)

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        with _threads_if_large(matrix, effort=4):
            return super().qr(matrix)

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        with _threads_if_large(matrix, effort=20):
            try:
                return super().svd(matrix)
            except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices that QR iteration handles
                return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        with _threads_if_large(matrix, effort=10):
            return super().eigh(matrix)

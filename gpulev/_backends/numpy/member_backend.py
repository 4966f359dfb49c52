"""NumPy's backend for a batch of many small members, where a call of LAPACK for each would cost more than its work.

Its results are *interleaved*: they have the members as their first axis, but in memory that axis varies fastest. The
compiled loops then fill their vectors with eight members. So do NumPy's own operations, which keep the order of their
operands, and which would otherwise run along axes of a few entries.
"""

import ctypes
import math

import numpy as np

from ..array_types import Array, DType
from ..arrays import adjoint
from ..in_cache import InCacheBackend, Reduced
from . import bundle_loops as loops
from . import narrow
from .backend import NumpyBackend
from .buffers import CACHE_LINE_BYTES, divide_up
from .bundles import MEMBERS

_BUFFER_ENTRIES = 1 << 16  # of a member, up to which a bundle of them stays in the cache
_PRODUCT_ENTRIES = 1 << 12  # of an operand that is not interleaved, up to which the loops beat a call of BLAS
_NARROW_FUSED_ROWS = 48  # from which the columns of a narrow member fill enough vectors by themselves
_THIN = 2  # the shortest side of a product that is faster without buffers
_REAL = np.dtype(np.float64)
_INDEX = np.dtype(np.int64)


class MemberBackend(NumpyBackend):
    """Every matrix that it is given to factor is a stack."""

    def __init__(self, interleaves_data: bool) -> None:
        """Members that are too large to be interleaved have only their small factors arranged in that way."""
        self.interleaves_data = interleaves_data

    def prefers_fused_passes(self, rows: int, columns: int, targets: int) -> bool:
        return not self.interleaves_data or (rows >= _NARROW_FUSED_ROWS and narrow.suits(columns, targets))

    def arranged(self, matrix: Array, dtype: DType) -> Array:
        return self._interleaved(matrix, dtype) if self.interleaves_data else super().arranged(matrix, dtype)

    def arranged_factor(self, stack: Array) -> Array:
        return self._interleaved(stack, stack.dtype)

    def _interleaved(self, stack: Array, dtype: DType) -> Array:
        if _is_interleaved(stack) and stack.dtype == dtype:
            return stack
        if not (stack.dtype.char in "fdFD" and stack.dtype.isnative and stack.flags.aligned):
            stack = np.array(stack, dtype)
        if not stack.flags.c_contiguous and stack.swapaxes(1, 2).flags.c_contiguous:
            return self._interleaved(stack.swapaxes(1, 2), dtype).swapaxes(1, 2)
        count, p, q = stack.shape
        out = _new_output(count, p, q, dtype)
        loops.interleave(np.ascontiguousarray(stack).reshape(count, p * q), out.reshape(p * q, out.shape[2]))
        return _as_stack(out, count)

    def product(self, left: Array, right: Array) -> Array:
        if left.ndim > 3:
            rights = right if right.ndim == left.ndim else [right] * len(left)
            return np.stack([self.product(*pair) for pair in zip(left, rights, strict=True)])
        count, p, depth = left.shape
        q = right.shape[-1]
        if not _suits_loops(left if p >= q else right):
            return _for_blas(left) @ _for_blas(right)

        dtype = np.promote_types(left.dtype, right.dtype)
        left = self.cast(left, dtype)
        right = self.cast(right, dtype)
        if right.ndim == 2:
            right = np.repeat(right[:, :, None], count, axis=2).transpose(2, 0, 1)
        out = _new_output(count, p, q, dtype)
        if min(p, q, depth) <= _THIN and _is_interleaved(left) and _is_interleaved(right):
            loops.thin_product(left, right, np.empty((1, count), dtype), out)
        elif out.size:
            buffers = _new_buffer(p, depth, dtype), _new_buffer(q, depth, dtype)
            loops.cross(left.conj(), right.swapaxes(1, 2), *buffers, out)
        return _as_stack(out, count)

    def gram(self, matrix: Array) -> Array:
        count, n, d = matrix.shape
        if d <= _THIN or not _suits_loops(matrix):
            return self.product(adjoint(matrix), matrix)
        out = _new_output(count, d, d, matrix.dtype)
        loops.gram(matrix.swapaxes(1, 2), _new_buffer(d, n, matrix.dtype), out)
        return _as_stack(out, count)

    def long_product(self, left: Array, right: Array) -> Array:
        if _is_interleaved(left) and _is_interleaved(right):
            return self.product(left.swapaxes(1, 2).conj(), right)
        return super().long_product(_for_blas(left), _for_blas(right))

    def inner(self, left: Array, right: Array) -> Array:
        if not (_is_interleaved(left) or _is_interleaved(right)):
            return super().inner(left, right)
        sums = np.einsum("...ij,...ij->...j", left.real, right.real)
        if left.dtype.kind == "c" == right.dtype.kind:
            sums += np.einsum("...ij,...ij->...j", left.imag, right.imag)
        return sums

    def cholesky(self, gram: Array) -> Array:
        count, d, _ = gram.shape
        out = _new_output(count, d, d, gram.dtype)
        loops.cholesky(gram, _new_buffer(d, d, gram.dtype), _new_buffer(1, 1, _REAL), out)
        return _as_stack(out, count)

    def cholesky_diagonal(self, gram: Array) -> Array:
        return InCacheBackend.cholesky_diagonal(self, gram)

    def invert_upper(self, upper: Array) -> Array:
        count, d, _ = upper.shape
        inverse = _new_buffer(d, d, upper.dtype)
        inverse.fill(0)
        out = _new_output(count, d, d, upper.dtype)
        loops.invert_upper(upper, _new_buffer(d, d, upper.dtype), inverse, out)
        return _as_stack(out, count)

    def unpivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced | None:
        return None

    def pivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced:
        count, n, d = matrix.shape
        m = min(n, d)
        k = b.shape[2]
        dtype = matrix.dtype
        if n * (d + k) > _BUFFER_ENTRIES:
            return super().pivoted_qr(matrix, scales, b)

        triangles = _new_output(count, m, d, dtype)
        projected_b = _new_output(count, m, k, dtype)
        orders = _new_output(count, d, 1, _INDEX)
        buffers = (
            _new_buffer(d + k, n, dtype),
            _new_buffer(2, d + k, _REAL),
            _new_buffer(1, 1, dtype),
            np.empty((d, MEMBERS), _INDEX),
        )
        loops.pivoted_qr(
            matrix.swapaxes(1, 2), scales[:, None], b.swapaxes(1, 2), *buffers, triangles, projected_b, orders
        )
        return Reduced(
            triangle=_as_stack(triangles, count),
            projected_b=_as_stack(projected_b, count),
            order=_as_stack(orders, count)[:, :, 0],
        )

    def scatter_rows(self, rows: Array, places: Array, height: int) -> Array:
        count, p, q = rows.shape
        out = _new_output(count, height, q, rows.dtype)
        if p < height:
            out.fill(0)
        loops.scatter_rows(rows, places, out)
        return _as_stack(out, count)

    def chosen_members(self, stack: Array, members: Array) -> Array:
        if not _is_interleaved(stack):
            return stack[members]
        _, p, q = stack.shape
        out = _new_output(len(members), p, q, stack.dtype)
        loops.choose(stack, members, out)
        return _as_stack(out, len(members))


def _is_interleaved(stack: Array) -> bool:
    return stack.ndim >= 3 and 0 < stack.strides[-3] <= stack.itemsize


def _suits_loops(stack: Array) -> bool:
    return _is_interleaved(stack) or stack.shape[-2] * stack.shape[-1] <= _PRODUCT_ENTRIES


def _for_blas(stack: Array) -> Array:
    return np.ascontiguousarray(stack) if _is_interleaved(stack) else stack


def _aligned(shape: tuple[int, ...], dtype: DType) -> np.ndarray:
    """An array that starts on a cache line, and is not cleared."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + CACHE_LINE_BYTES, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # several times faster than `ctypes.data`
    return np.ndarray(shape, dtype, memory, -address % CACHE_LINE_BYTES)


def _new_buffer(p: int, q: int, dtype: DType) -> np.ndarray:
    return _aligned((p, q, MEMBERS), dtype)


def _new_output(count: int, p: int, q: int, dtype: DType) -> np.ndarray:
    """It has room for an odd number of bundles, which spreads the entries of a member over all sets of the cache."""
    return _aligned((p, q, (divide_up(count, MEMBERS) | 1) * MEMBERS), dtype)


def _as_stack(output: np.ndarray, count: int) -> np.ndarray:
    return output.transpose(2, 0, 1)[:count]

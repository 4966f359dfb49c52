"""Dense CPU kernels: BLAS for small or very wide blocks, compiled loops for the rest.

The compiled kernels choose the sizes of the buffers here, and `dense_loops.py` does the arithmetic in them. A stands
for a block's matrix diag(sqrt_weights) (a - shift), which has d columns, and b has k columns.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ... import _loading
from .. import hashing
from ..array_types import Array, DType, SparseMatrix, StoredMatrix
from ..arrays import real_dtype
from ..base import Backend
from ..drawing import Sampler
from ..hashing import Key
from ..kernels import LONG_ROW, RUN, Block, Kernels
from . import narrow
from .buffers import (
    MOST_TILE_ROWS,
    aligned_zeros,
    divide_up,
    padded,
    padded_shift,
    panel_depths,
    round_up,
    sqrt_weights_or_empty,
    targets_or_empty,
)
from .narrow import Narrow

# All sizes come from timings on cores with 1 MB of second-level cache.
BLOCK_BYTES = 1 << 23  # long enough to hide Python's share, short enough to stop promptly
_BLAS_FROM = 640  # columns from which BLAS's cache blocking beats the tile loops
_TRIANGLE_PANEL = 256  # columns of a triangular factor for each BLAS product
_NORMAL_LOOP_FROM = 1 << 16  # random numbers in a block, from which their loop repays loading it
_GATHER_LOOP_FROM = 1 << 18  # entries from which the fused gather repays loading it

_TILE_BYTES = 1 << 16  # the aim, within the limits on the height below
_LEAST_TILE_HEIGHT = 128
_MOST_TILE_HEIGHT = 256  # a tile's rows are added one after another, so this is at most RUN
_TILE_HEIGHT_STEP = 16  # whole tiles of registers, and whole cache lines of a column
_STRIP_BYTES = 1 << 19  # rows that stay in the second-level cache while they are read again
_LEAST_STRIP_HEIGHT = 512

_SKETCH_PANEL_BYTES = 1 << 20  # the part of a sketch that is updated at once
_LEAST_SKETCH_ROW_BYTES = 512  # the width of a panel, however many rows the sketch has
_SHORT_ROW = 16  # entries up to which the sketch copies more rows at a time

_SINGLE_UNDERFLOW = 1e-30  # squares near the end of single precision
_FLOAT32 = np.dtype(np.float32)


def _loops() -> ModuleType:
    """The compiled loops. They are loaded on first use, because importing numba takes longer than a small solve."""
    return _loading.module(".dense_loops", __package__)


def compiled_normal(block: Block, key: Key, count: int) -> np.ndarray:
    """`count` standard normal numbers for each row of the block."""
    even_count = count + count % 2
    out = np.empty((block.a.shape[0], even_count), real_dtype(block.a.dtype))
    _loading.module(".random_loops", __package__).normal(*key.as_integers(), block.start, out)
    return out[:, :count]


def sketch_columns(backend: Backend, rows: Array, key: Key, size: int, nonzeros: int, dtype: DType) -> SparseMatrix:
    """The columns of the sparse sketch S that multiply the given rows, of shape (size, len(rows))."""
    destinations, values = hashing.sparse_stack(backend, key, rows, size, nonzeros, real_dtype(dtype))
    column_starts = np.arange(len(rows) + 1) * nonzeros
    csc_array = _loading.module("scipy.sparse").csc_array
    return csc_array((values.ravel(), destinations.ravel(), column_starts), shape=(size, len(rows)))


@dataclass(frozen=True)
class BlasKernels(Kernels):
    """Kernels that need no compilation."""

    def block_bytes(self) -> int:
        return BLOCK_BYTES

    def prepare(
        self, a: StoredMatrix, sqrt_weights: Array | None, dtype: DType, scale: Array | None
    ) -> tuple[StoredMatrix, Array | None]:
        a, sqrt_weights = super().prepare(a, sqrt_weights, dtype, scale)
        if not self.reads_in_place(a, dtype):
            a = a.copy()
        return a, sqrt_weights

    def reads_in_place(self, a: StoredMatrix, dtype: DType) -> bool:
        """BLAS and the loops need contiguous rows or columns, which lie a whole number of entries apart."""
        if not isinstance(a, np.ndarray) or a.dtype != dtype or not a.flags.aligned:
            return False
        return a.itemsize in a.strides and all(stride > 0 and stride % a.itemsize == 0 for stride in a.strides)

    def times(self, block: Block, right: Array) -> Array:
        if right.shape[1] < 2 * _TRIANGLE_PANEL or right[-1, 0] != 0:
            return super().times(block, right)
        # Most factors are triangular. Multiplied by panels of columns, their zeros cost nothing.
        rows = self.dense(block)
        product = np.empty((block.a.shape[0], right.shape[1]), right.dtype)
        for index, depth in enumerate(panel_depths(right, _TRIANGLE_PANEL)):
            panel = slice(index * _TRIANGLE_PANEL, (index + 1) * _TRIANGLE_PANEL)
            np.matmul(rows[:, :depth], right[:depth, panel], out=product[:, panel])
        return product

    def normal(self, block: Block, key: Key, count: int) -> Array:
        if block.a.shape[0] * count >= _NORMAL_LOOP_FROM:
            return compiled_normal(block, key, count)
        return super().normal(block, key, count)

    def peaks(self, block: Block) -> Array:
        if block.sqrt_weights is not None or block.a.dtype.kind == "c":
            return super().peaks(block)
        # Without weights a peak is at a column's least or largest entry, and finding those needs no copy.
        extremes = np.stack([block.a.min(axis=0), block.a.max(axis=0)])
        return super().peaks(block._replace(a=extremes))

    def row_squares(self, block: Block) -> Array:
        rows = self.dense(block)
        return np.einsum("ij,ij->i", rows.conj(), rows).real

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        columns = sketch_columns(self.backend, self.row_numbers(block), key, size, nonzeros, block.a.dtype)
        return self.backend.upcast(columns @ self.beside_targets(self.dense(block), block))


@dataclass(frozen=True)
class CompiledKernels(BlasKernels):
    """Kernels that read real blocks in place, in C or Fortran order, and apply the shift and weights on the way."""

    narrows = True

    @property
    def sampler(self) -> Sampler:
        return _loading.module(".drawing", __package__).CompiledSampler(self.backend)

    def normal(self, block: Block, key: Key, count: int) -> Array:
        return compiled_normal(block, key, count)

    def gram(self, block: Block, right: Array | None) -> tuple[Array, Array, Array]:
        if not _suits_tiles(block, right):
            return super().gram(block, right)
        if _is_narrow(block) and (right is None or 0 < right.shape[1] <= len(right)):
            matrix, cross, b_squares = Narrow.of_block(block).gram(None if right is None else right[None])
            return matrix[0], cross[0], b_squares[0]
        return _tiled_gram(block, right, block.a.dtype)

    def single_gram(self, block: Block) -> tuple[Array, Array, Array]:
        if not _suits_tiles(block, None):
            return super().single_gram(block)
        if _is_narrow(block):
            return self.gram(block, None)
        return _tiled_gram(block, None, _FLOAT32)

    def gradient(self, block: Block, x: Array) -> tuple[Array, Array]:
        if not _suits_tiles(block, x):
            return super().gradient(block, x)
        if _is_narrow(block) and 0 < x.shape[1] <= narrow.MOST_TARGETS:
            (joint,) = Narrow.of_block(block).gradient(x[None])
            return joint[:-1], joint[-1]
        if x.shape[1] == 1:
            return _one_gradient(block, x)[:2]
        no_columns = block.a[:, :0]
        return _tiled_gradients(block, x, no_columns)[:2]

    def gradient_and_sum(self, block: Block, x: Array, column: Array) -> tuple[Array, Array, Array]:
        if not _suits_tiles(block, x):
            return super().gradient_and_sum(block, x, column)
        weighted_ones = 1 if block.sqrt_weights is None else block.sqrt_weights
        if x.shape[1] == 1 and (column[:, 0] == weighted_ones).all():
            return _one_gradient(block, x)
        return _tiled_gradients(block, x, column)

    def row_norms(self, block: Block, right: Array | None) -> Array:
        if right is None or not _suits_tiles(block, right):
            return super().row_norms(block, right)
        if _is_narrow(block) and right.shape[1] <= len(right):
            return Narrow.of_block(block).row_norms(right[None])[0].astype(block.a.dtype, copy=False)
        return _tiled_row_norms(block, right)

    def single_row_norms(self, block: Block, right: Array) -> Array:
        if _suits_tiles(block, right):
            norms = self.row_norms(block, right.astype(_FLOAT32))
            if norms.min() > _SINGLE_UNDERFLOW:
                return norms
        return self.row_norms(block, right)

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        if block.a.dtype.kind != "c":
            return _tiled_sketch(block, key, size, nonzeros, block.a.dtype)
        # S is real, so it acts on real and imaginary parts alike.
        rows = np.ascontiguousarray(self.beside_targets(self.dense(block), block))
        parts = Block(a=rows.view(real_dtype(rows.dtype)), b=None, sqrt_weights=None, start=block.start)
        return self.sparse_sketch(parts, key, size, nonzeros).view(np.complex128)

    def single_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        if block.a.dtype.kind == "c":
            return self.sparse_sketch(block, key, size, nonzeros)
        return _tiled_sketch(block, key, size, nonzeros, _FLOAT32)

    def take(self, a: StoredMatrix, indices: Array, factors: Array, dtype: DType) -> Array:
        if a.dtype != dtype or not a.flags.aligned or len(indices) * a.shape[1] < _GATHER_LOOP_FROM:
            return super().take(a, indices, factors, dtype)
        out = np.empty((len(indices), a.shape[1]), dtype)
        _loops().gather(a, np.ascontiguousarray(indices), np.ascontiguousarray(factors), out)
        return out


# The calls of the compiled loops


def _suits_tiles(block: Block, right: Array | None) -> bool:
    """Whether the loops can multiply the block by `right`, or by itself, as accurately as BLAS and faster."""
    d = block.a.shape[1]
    product_columns = d if right is None else right.shape[1]
    return block.a.dtype.kind == "f" and d <= LONG_ROW and d * product_columns < _BLAS_FROM**2


def _is_narrow(block: Block) -> bool:
    return narrow.suits(block.a.shape[1], targets=0 if block.b is None else block.b.shape[1])


def _tiled_gram(block: Block, right: Array | None, dtype: DType) -> tuple[Array, Array, Array]:
    """M^T M, M^T b and the squared norms of b, for M = A or A right, with the products taken in `dtype`."""
    b = targets_or_empty(block)
    d = block.a.shape[1]
    k = b.shape[1]
    height = _tile_height(d + k, dtype)
    tile = aligned_zeros(height, d + k, dtype)
    if right is None:
        q = d
        depths = np.empty(0, np.int64)
        factor = product = tile  # stand-ins of the right type, which the loop does not use
    else:
        q = right.shape[1]
        factor, depths = _padded_factor(right)
        product = aligned_zeros(height, q + k, dtype)
    partial, out = _new_sums(round_up(q, MOST_TILE_ROWS), q + k, dtype)
    squares = np.zeros((2, k))

    shift = padded_shift(block.shift, block.a.dtype)
    sqrt_weights = sqrt_weights_or_empty(block)
    _loops().gram(block.a, shift, b, sqrt_weights, factor, depths, q, tile, product, partial, out, squares)
    del partial, tile, product  # beside a wide matrix, these are a good share of the memory

    upper = out[:q, :q]
    symmetric = np.where(np.tri(q, dtype=bool), upper.T, upper)
    return symmetric, out[:q, q : q + k], squares.sum(axis=0)


def _tiled_gradients(block: Block, x: Array, extra: Array) -> tuple[Array, Array, Array]:
    """A^T r, the squared norms of r, and extra^T r, for the residuals r = b - A x."""
    d, k = x.shape
    width = d + extra.shape[1]
    height = min(_tile_height(d + k, x.dtype), _cached_height(d, x.dtype))
    minus_x, depths = _padded_factor(-x)
    tile = aligned_zeros(height, width, x.dtype)
    residual = aligned_zeros(height, k, x.dtype)
    partial, out = _new_sums(round_up(width, MOST_TILE_ROWS), k, x.dtype)
    squares = np.zeros((2, k))

    shift = padded_shift(block.shift, block.a.dtype)
    b = targets_or_empty(block)
    sqrt_weights = sqrt_weights_or_empty(block)
    _loops().gradient_many(
        block.a, shift, extra, b, sqrt_weights, minus_x, depths, tile, residual, partial, out, squares
    )
    return out[:d, :k], squares.sum(axis=0), out[d:width, :k]


def _one_gradient(block: Block, x: Array) -> tuple[Array, Array, Array]:
    """Like `_tiled_gradients`, for one right-hand side and with a weighted column of ones as `extra`."""
    a = block.a
    d = len(x)
    operands = (
        a,
        padded_shift(block.shift, a.dtype),
        targets_or_empty(block),
        sqrt_weights_or_empty(block),
        padded(x.T, a.dtype),
    )
    residual_sums = np.zeros((2, 2))
    if a.strides[1] == a.itemsize:
        spare_rows = aligned_zeros(4, d, a.dtype)
        partial, out = _new_sums(1, d, a.dtype)
        _loops().gradient_by_rows(*operands, spare_rows, partial, out, residual_sums)
    else:
        # A strip should stay in cache, and no lane of a dot product down it may add more than RUN terms.
        cached_height = max(_LEAST_STRIP_HEIGHT, _STRIP_BYTES // (d * a.itemsize))
        height = min(RUN * _lanes(a.dtype), cached_height)
        spare_columns = aligned_zeros(4, height, a.dtype)
        strip = aligned_zeros(1, height, a.dtype)
        out = np.zeros((2, d + 3))  # the loop writes four columns at a time
        _loops().gradient_by_columns(*operands, spare_columns, strip, out, residual_sums)
    gradient = out.sum(axis=0)[:d, None]
    squares_and_sum = residual_sums.sum(axis=0)
    return gradient, squares_and_sum[:1], squares_and_sum[None, 1:]


def _tiled_row_norms(block: Block, right: Array) -> Array:
    """The squared norms of the rows of A right, with the products taken in the precision of `right`."""
    a = block.a
    d, q = right.shape
    height = min(_tile_height(d, right.dtype), _cached_height(d, right.dtype))
    factor, depths = _padded_factor(right)
    tile = aligned_zeros(height, d, right.dtype)
    product = aligned_zeros(height, q, right.dtype)
    out = np.empty(len(a), a.dtype)
    shift = padded_shift(block.shift, a.dtype)
    _loops().row_norms(a, shift, sqrt_weights_or_empty(block), factor, depths, tile, product, out)
    return out


def _tiled_sketch(block: Block, key: Key, size: int, nonzeros: int, dtype: DType) -> Array:
    """S [A b] in float64, summed in `dtype`.

    Rows are added at random places of the sketch, so that is built in panels of columns which each fit in cache.
    """
    a = block.a
    b = targets_or_empty(block)
    sqrt_weights = sqrt_weights_or_empty(block)
    d = a.shape[1]
    k = b.shape[1]
    edges = hashing.slot_edges(size, nonzeros)

    widest_panel = max(_LEAST_SKETCH_ROW_BYTES, _SKETCH_PANEL_BYTES // size) // dtype.itemsize
    panels = divide_up(d, widest_panel)
    width = divide_up(d, panels)
    sketch = np.empty((size, d + k))
    sums = aligned_zeros(size, width + k, dtype)
    tile = aligned_zeros(_sketch_tile_height(a), width + k, dtype)
    destinations = np.empty((nonzeros + 1, len(tile)), np.int64)

    for first in range(0, d, width):
        columns = slice(first, first + width)
        panel = a[:, columns]
        shift = padded_shift(None if block.shift is None else block.shift[columns], a.dtype)
        is_last = first + width >= d
        targets = b if is_last else b[:, :0]
        _loops().sparse_sketch(
            panel, shift, targets, sqrt_weights, edges, *key.as_integers(), block.start, destinations, tile, sums
        )
        filled = panel.shape[1] + targets.shape[1]
        np.multiply(sums[:, :filled], nonzeros**-0.5, out=sketch[:, first : first + filled], dtype=sketch.dtype)
        sums.fill(0)
    return sketch


# The sizes of their buffers


def _lanes(dtype: DType) -> int:
    """The entries in a vector register."""
    return _loops().VECTOR_BYTES // dtype.itemsize


def _tile_height(columns: int, dtype: DType) -> int:
    height = round_up(_TILE_BYTES // (columns * dtype.itemsize), _TILE_HEIGHT_STEP)
    return min(_MOST_TILE_HEIGHT, max(_LEAST_TILE_HEIGHT, height))


def _cached_height(columns: int, dtype: DType) -> int:
    """The height at which a tile and the rows that are prefetched for the next one make up a strip."""
    return round_up(_STRIP_BYTES // 2 // (columns * dtype.itemsize) + 1, _TILE_HEIGHT_STEP)


def _sketch_tile_height(a: np.ndarray) -> int:
    """A small tile leaves the cache to the sketch. But columns are read fast only in long pieces."""
    if a.strides[1] != a.itemsize:
        return 256
    return 128 if a.shape[1] <= _SHORT_ROW else 32


def _padded_factor(right: Array) -> tuple[np.ndarray, np.ndarray]:
    """A right-hand factor as the tile loops take it, and the depth of each vector of its columns."""
    return padded(right, right.dtype), panel_depths(right, _lanes(right.dtype))


def _new_sums(rows: int, columns: int, dtype: DType) -> tuple[np.ndarray, np.ndarray]:
    """Padded zeros for partial sums in `dtype`, and float64 zeros of the same shape for their total."""
    partial = aligned_zeros(rows, columns, dtype)
    return partial, np.zeros(partial.shape)

"""Dense GPU kernels: gpulev's own for the passes that memory bounds, cuBLAS for products and for complex numbers."""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from ..arrays import Array, DType, real_dtype
from ..hashing import Key
from ..kernels import RUN, Block, Kernels
from .launch import WARP, blocks_for, launch, packed, power_of_two, sketch_arguments, sketch_copies
from .sources import SECTOR_BYTES, THREADS, Holding, expression, holdings

_TILE_BYTES, _SKETCH_COLUMNS = 48 * 1024, 4  # as in sketch.cu
_SYRK_FROM = 256  # columns from which half a product still has enough tiles to fill a GPU


@dataclass(frozen=True)
class CudaKernels(Kernels):
    """What dense and sparse blocks share."""

    budget: int  # bytes in a block
    splits_sketches = True

    def block_bytes(self) -> int:
        return self.budget

    def triangle_height(self, columns: int) -> int:
        return max(2 * columns, self.budget // (16 * columns))


def _strided(a: Array) -> tuple[Any, ...]:
    """A matrix as the kernels take it. Any strides will do, negative or zero too."""
    return a, a.strides[0] // a.itemsize, a.strides[1] // a.itemsize


def _by_rows(a: Array) -> bool:
    return a.shape[1] == 1 or abs(a.strides[1]) <= abs(a.strides[0])


def _holding(a: Array) -> tuple[Holding, int] | None:
    """How the fused gradient spreads a row over threads, and the lanes; None if registers cannot hold the rows."""
    d, (tiny, small, large, largest, shared) = a.shape[1], holdings(a.itemsize)
    if _by_rows(a):  # while a row fits in a warp, its sum needs no barrier
        limits = [(tiny, 8), (small, WARP), (large, THREADS), (largest, THREADS)]
    else:  # adjacent threads on adjacent rows must fill a sector
        most = THREADS // shared.share
        limits = [(tiny, 1), (small, 1), (large, most), (largest, most), (shared, most)]
    return next(((how, power_of_two(d / how.entries)) for how, lanes in limits if d <= how.entries * lanes), None)


@dataclass(frozen=True)
class DenseKernels(CudaKernels):
    def square(self, block: Block) -> Array:
        rows = self.dense(block)
        if rows.dtype != np.float64 or rows.shape[1] < _SYRK_FROM:
            return self.cross(rows, rows)
        from cupy import cublas

        # syrk halves the arithmetic, which is what most GPUs lack in float64. It copies A unless `out` has A's order.
        order = "C" if _by_rows(rows) else "F"
        out = cupy.zeros((rows.shape[1],) * 2, rows.dtype, order)
        half = cublas.syrk("T", cupy.asarray(rows, order=order), out=out)
        return half + half.T - cupy.diag(half.diagonal())

    def gradient(self, block: Block, x: Array) -> tuple[Array, Array]:
        a, (n, d), dtype = block.a, block.a.shape, x.dtype
        if dtype.kind == "c" or x.shape[1] != 1 or (choice := _holding(a)) is None:
            return super().gradient(block, x)
        how, lanes = choice
        padded = cupy.zeros(how.entries * lanes, dtype)
        padded[:d] = x[:, 0]
        vectors = (packed(part, dtype) for part in (block.b, block.root, padded.reshape(how.entries, lanes).T))
        # 16 steps dwarf a block's final sums, and a thread adds no more than a run of rows.
        blocks = max(blocks_for(n, 16 * how.rows * THREADS // lanes), -(-n * lanes // (RUN * THREADS)))
        partial, layout = cupy.empty((blocks, d + 1), np.float64), (np.int32(lanes), np.int32(_by_rows(a)))
        launch(expression("gradient", dtype, *how), blocks, *_strided(a), n, d, *vectors, *layout, partial)
        total = partial.sum(axis=0)
        return total[:d, None], total[d:]

    def row_squares(self, block: Block) -> Array:
        a, (n, d) = block.a, block.a.shape
        if a.dtype.kind == "c":
            return super().row_squares(block)
        lanes = power_of_two(max(min(d, 8), d / 4), WARP) if _by_rows(a) else power_of_two(d / 64, THREADS // WARP)
        out, layout = cupy.empty(n, a.dtype), (np.int32(lanes), np.int32(_by_rows(a)))
        name, blocks = expression("row_norms", a.dtype), blocks_for(n, THREADS // lanes)
        launch(name, blocks, *_strided(a), n, d, packed(block.root, a.dtype), *layout, out)
        return out

    def take(self, a: Any, indices: Array, factors: Array, dtype: DType) -> Array:
        if a.dtype != dtype or dtype.kind == "c":
            return super().take(a, indices, factors, dtype)
        count, d = len(indices), a.shape[1]
        out, lanes = cupy.empty((count, d), dtype), power_of_two(max(min(d, WARP), d / 4))
        chosen = packed(indices, np.int64), packed(factors, dtype), np.int32(lanes)
        launch(expression("gather", dtype), blocks_for(count, THREADS // lanes), *_strided(a), count, d, *chosen, out)
        return out

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        parts = [(block.a, block.root)] + ([] if block.b is None else [(block.b, None)])
        if block.a.dtype.kind == "c":  # S is real, so it acts on real and imaginary parts alike
            parts = [(packed(part, part.dtype).view(real_dtype(part.dtype)), root) for part, root in parts]
        width, first = sum(part.shape[1] for part, _ in parts), 0
        out = cupy.zeros((sketch_copies(block.a.shape[0], size, nonzeros), size, width), np.float64)
        hashed = sketch_arguments(key, block.start, size, nonzeros)
        for part, root in parts:
            _add_sketch(part, root, hashed, out[:, :, first:])
            first += part.shape[1]
        return (out.sum(axis=0) * nonzeros**-0.5).view(self.backend.wide_dtype(block.a.dtype))


def _add_sketch(a: Array, root: Array | None, hashed: tuple[Any, ...], out: Array) -> None:
    (n, d), (copies, size, _), nonzeros = a.shape, out.shape, int(hashed[-1])
    sector, fitting = SECTOR_BYTES // a.itemsize, _TILE_BYTES // (size * a.itemsize)
    # A tile pays if its panel reads whole sectors, and if many rows are summed in it before it is written.
    tiled = fitting >= (min(d, sector) if _by_rows(a) else 1) and n * nonzeros >= 4 * size
    panel = min(d, _SKETCH_COLUMNS * WARP)
    if tiled and fitting < panel:
        panel = fitting - fitting % sector or fitting
    lanes, panels = power_of_two(panel / _SKETCH_COLUMNS), -(-d // panel)
    stripes = blocks_for(n, max(THREADS // lanes, 4 * size // nonzeros if tiled else 1))
    if tiled:
        stripes = max(-(-stripes // panels), -(-n * nonzeros // (RUN * size)))
    stripes = max(stripes, copies)
    layout = map(np.int32, (lanes, _by_rows(a), panel, stripes, copies))
    target = out, out.strides[1] // out.itemsize
    name = expression("sketch", a.dtype, tiled)
    launch(name, panels * stripes, *_strided(a), n, d, packed(root, a.dtype), *hashed, *layout, *target)

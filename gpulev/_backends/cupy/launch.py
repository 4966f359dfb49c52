"""Compiling and launching kernels. CuPy checks neither the number nor the types of a kernel's arguments."""

import functools
import math
from typing import Any

import cupy
import numpy as np

from ..arrays import Array, DType
from ..hashing import Key, slot_edges
from ..kernels import RUN
from . import device, sources
from .sources import THREADS

WARP = 32
_BLOCKS_PER_PROCESSOR = 8  # the 2,048 threads that a multiprocessor can hold
_SUM_RUN = 160  # terms that a thread adds in a row; one launch then sums a row from each block of a large GPU
_NULL = np.uint64(0)


@functools.cache
def _module(name: str) -> Any:
    code = sources.source(sources.instantiations()[name])
    return cupy.RawModule(code=code, options=sources.OPTIONS, name_expressions=[name])


def launch(name: str, blocks: int, *arguments: Any) -> None:
    """Run a kernel on the current stream. A Python int is an Offset, and None a null pointer."""
    typed = tuple(_NULL if value is None else np.int64(value) if type(value) is int else value for value in arguments)
    _module(name).get_function(name)((blocks,), (THREADS,), typed)


def blocks_for(rows: int, rows_per_block: int) -> int:
    """Enough blocks to fill the GPU. Their grid-stride loops cover the rest."""
    return max(1, min(-(-rows // rows_per_block), _BLOCKS_PER_PROCESSOR * device.current().processors))


def power_of_two(least: float, most: int = THREADS) -> int:
    """The first power of two from `least` on, or `most`."""
    return min(most, 1 << max(int(np.ceil(least)) - 1, 0).bit_length())


def packed(array: Array | None, dtype: DType | type) -> Array:
    """An array as kernels read it, who know nothing of strides unless they are told."""
    return None if array is None else cupy.ascontiguousarray(array, dtype=dtype)


def sketch_arguments(key: Key, start: int, size: int, nonzeros: int) -> tuple[Any, ...]:
    edges = cupy.asarray(slot_edges(size, nonzeros))
    return np.uint32(key.first), np.uint32(key.second), int(start), edges, np.int32(nonzeros)


def sketch_copies(rows: int, size: int, nonzeros: int) -> int:
    """Copies of a sketch that blocks take in turn, so that an entry gets a run of terms, or else a tree of them."""
    return max(1, -(-rows * nonzeros // (size * RUN)))


def column_sums(terms: Array) -> Array:
    """The sum over the first axis of float64 terms, spread over the whole device. CuPy's own uses a few blocks."""
    shape, terms = terms.shape[1:], packed(terms, np.float64)
    n, width = len(terms), math.prod(shape)
    lanes = power_of_two(width, WARP if n > WARP else THREADS)
    height = _SUM_RUN * THREADS // lanes
    while n != 1 and width:
        stripes = max(1, -(-n // height))
        out = cupy.empty((stripes, width), np.float64)
        launch(
            "column_sums<double>",
            blocks_for(stripes * -(-width // lanes), 1),
            terms,
            n,
            width,
            height,
            np.int32(lanes),
            out,
        )
        terms, n = out, stripes
    return terms.reshape(shape) if width else cupy.empty(shape, np.float64)

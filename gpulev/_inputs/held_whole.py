"""Which problems are held whole on the host, in place of being read in passes.

Such a problem may be copied in double precision. So it has to be small, or its factors have to be about as large as it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends import DType, backend_named
from .._rows.memory import Memory
from .admission import HOST
from .data import Data
from .family import Given
from .precision import working_dtype

_FLOAT64 = np.dtype(np.float64)
_SMALL_ENTRIES = 1 << 19  # from this many entries on, threads and compiled loops repay the cost of starting them
_MODEST_OVER_SMALL = 8  # a matrix is modest up to this many times the size of a small one
_LARGE_SIDE = 256  # from which the algebra between passes takes as long as passes over a few times as many rows
_NARROW = 16  # columns up to which BLAS reads a matrix faster than the compiled passes do
_NARROW_OVER_SMALL = 4  # the size of such a matrix from which the passes win all the same, by their threads
_VERY_FEW_ROWS = 8  # up to which a matrix of any width is held whole, since x and its corrections are as large

_WHOLE_BYTES_PER_ENTRY = 160  # ten arrays of the matrix's size, complex and in double precision
_PATH_COPIES = 4  # of a matrix and its targets, that a ridge path may hold


class _Limits(NamedTuple):
    """For a matrix that is not small."""

    aspect: int  # the largest ratio of its sides, if both are large
    wide_aspect: int  # the same for a wide one, for which the passes take SVDs if its rank is deficient
    wide_rows: float  # a modest, wide one is held whole if it has fewer rows than this


_IN_DOUBLE = _Limits(aspect=8, wide_aspect=32, wide_rows=math.inf)
# Passes in single precision are twice as fast. But with few rows they can rarely certify the rank of a wide matrix.
_IN_SINGLE = _Limits(aspect=2, wide_aspect=8, wide_rows=32)


def dtype_if_held_whole(a: Given, b: Given | None, weights: Given | None, is_last_resort: bool = False) -> DType | None:
    """The working dtype of a problem in plain arrays on the host that is small or nearly square, and otherwise None.

    Such a problem is spared the cost of `opened`. This raises no error and gives no warning: whatever might need one
    gets None, and so takes the general path. As a last resort, a problem of any size is taken if there is room.
    """
    matrix = a.array
    if a.family is not HOST or matrix.ndim != 2 or not matrix.size:
        return None
    n, d = matrix.shape
    dtype = matrix.dtype
    target_entries = 0
    if b is not None:
        targets = b.array
        if b.family is not HOST or targets.ndim > 2 or targets.shape[:1] != (n,) or not targets.size:
            return None
        if a.labels and b.labels and a.labels[0] is not b.labels[0]:
            return None  # the labels may be in different orders
        target_entries = targets.size

    if weights is not None:
        is_plain = weights.family is HOST and not weights.labels and weights.dtype.kind != "c"
        if not (is_plain and weights.shape == (n,)):
            return None

    if dtype is not _FLOAT64 or (b is not None and b.array.dtype.kind == "c"):
        dtype = working_dtype(backend_named("numpy"), (dtype,) if b is None else (dtype, b.array.dtype))
    fits_in_cache = matrix.size < _SMALL_ENTRIES and target_entries < _SMALL_ENTRIES
    if fits_in_cache or (is_last_resort and _has_room(n * d + target_entries)):
        return dtype
    is_read_in_place = weights is None and matrix.dtype == np.float64 and matrix.flags.forc
    is_narrow = d <= _NARROW and matrix.size + target_entries < _NARROW_OVER_SMALL * _SMALL_ENTRIES
    return (
        dtype if (is_narrow and is_read_in_place) or _is_held_whole_though_large(n, d, target_entries, dtype) else None
    )


def _is_held_whole_though_large(n: int, d: int, target_entries: int, dtype: DType) -> bool:
    """Whether its factors or its solutions take about as much time and memory as a copy of the matrix."""
    short, long = sorted((n, d))
    limits = _IN_DOUBLE if np.finfo(dtype).bits == 64 else _IN_SINGLE
    most_aspect = limits.aspect if n >= d else limits.wide_aspect
    is_nearly_square = short >= _LARGE_SIDE and long <= most_aspect * short
    is_modest = _SMALL_ENTRIES <= n * d <= _MODEST_OVER_SMALL * _SMALL_ENTRIES
    is_wide = is_modest and n < min(d, limits.wide_rows)
    has_very_few_rows = n <= _VERY_FEW_ROWS and d >= _LARGE_SIDE**2
    return (is_nearly_square or is_wide or has_very_few_rows) and _has_room(n * d + target_entries)


def _has_room(entries: int) -> bool:
    return backend_named("numpy").has_room(_WHOLE_BYTES_PER_ENTRY * entries)


def is_wide_with_room(a: Given, b: Given, weights: Given | None) -> bool:
    """Whether a wide problem is read in passes at first, and could be held whole as a last resort."""
    n, d = a.shape
    if n >= d or n * d < _LARGE_SIDE**2 or dtype_if_held_whole(a, b, weights) is not None:
        return False
    return dtype_if_held_whole(a, b, weights, is_last_resort=True) is not None


def is_cheap_to_factor(a: Given, weights: Given | None) -> bool:
    """Whether a matrix is held whole, and factoring it takes no longer than a few of the driver's solves."""
    if dtype_if_held_whole(a, None, weights) is None:
        return False
    return a.array.size < _SMALL_ENTRIES or min(a.shape) < _LARGE_SIDE


def _is_in_host_array(data: Data) -> bool:
    storage = data.rows.storage
    return type(storage) is Memory and type(storage.a) is np.ndarray and 0 not in data.shape


def is_small(data: Data) -> bool:
    """Whether an open matrix is dense, in the host's memory, and too small to repay threads and compiled loops."""
    n, d = data.shape
    return _is_in_host_array(data) and n * d < _SMALL_ENTRIES


def is_held_whole_for_path(data: Data) -> bool:
    """Whether a ridge path may work on a copy of such a matrix, because that is small beside what the path needs."""
    n, d = data.shape
    k = data.rows.targets
    is_modest = n * d <= _MODEST_OVER_SMALL * _SMALL_ENTRIES
    is_short = n * d >= _LARGE_SIDE**2 and (n <= _IN_DOUBLE.aspect * d or k >= d)
    path_bytes = _PATH_COPIES * np.dtype(complex).itemsize * n * (d + k)
    return _is_in_host_array(data) and (is_modest or is_short) and data.backend.has_room(path_bytes)

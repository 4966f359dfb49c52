"""Direct calls of the LAPACK that SciPy ships, without the checks and copies of `scipy.linalg`."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from scipy.linalg import cython_lapack

from ..array_types import Array, DType

ScipyRoutine: TypeAlias = Any  # a wrapper from `scipy.linalg.lapack`

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # LAPACK's letter for each of NumPy's
_GEQRT_ARGUMENTS = 9
UNLOCKED_FROM = 64  # rows and columns from which letting other threads run repays the slower way of calling
_PANEL = 64  # columns a step; timings are flat from 32 to 128
_COPY_ROWS = 256  # a transposing copy is several times faster in tiles that stay in cache
_COPY_ENTRIES = 1 << 14  # of a tile, at least


@functools.cache
def routine(name: str, dtype: DType) -> ScipyRoutine:
    """SciPy's wrapper of a routine such as "potrf", for that type."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def triangle(matrix: Array) -> np.ndarray:
    """R of the thin QR factorization."""
    factored = fortran_copy(matrix)
    geqrt_in_place(factored, _PANEL)
    return np.triu(factored[: matrix.shape[1]])


def tridiagonal_extremes(diagonal: list[float], off_diagonal: list[float]) -> tuple[float, float]:
    """The smallest and the largest eigenvalue of a symmetric tridiagonal matrix, or NaN if an entry is not finite."""
    if not np.isfinite(diagonal + off_diagonal).all():
        return np.nan, np.nan
    if not off_diagonal:
        return diagonal[0], diagonal[0]
    places = 0, len(diagonal) - 1
    smallest, largest = (scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, "i", (i, i))[0] for i in places)
    return float(smallest), float(largest)


def geqrt_in_place(matrix: np.ndarray, panel: int) -> np.ndarray:
    """LAPACK's recursive QR of a matrix in Fortran order. The result is its T, which holds the block reflectors."""
    rows, columns = matrix.shape
    panel = min(panel, rows, columns)
    block_reflectors = np.empty((panel, min(rows, columns)), matrix.dtype, order="F")
    workspace = np.empty(panel * columns, matrix.dtype)

    # The names are LAPACK's. m and nb are also the leading dimensions of the matrix and the reflectors.
    m, n, nb, info = (ctypes.byref(ctypes.c_int(value)) for value in (rows, columns, panel, 0))
    geqrt = _unlocked("geqrt", matrix.dtype.char, _GEQRT_ARGUMENTS)
    geqrt(m, n, nb, matrix.ctypes.data, m, block_reflectors.ctypes.data, nb, workspace.ctypes.data, info)
    return block_reflectors


def fortran_copy(matrix: Array) -> np.ndarray:
    if matrix.size <= _COPY_ENTRIES or matrix.flags.f_contiguous:
        return np.array(matrix, order="F")
    rows, columns = matrix.shape
    copy = np.empty(matrix.shape, matrix.dtype, order="F")
    height = max(_COPY_ROWS, _COPY_ENTRIES // columns)
    for start in range(0, rows, height):
        for first in range(0, columns, _COPY_ROWS):
            tile = slice(start, start + height), slice(first, first + _COPY_ROWS)
            copy[tile] = matrix[tile]
    return copy


def on_triangle_unlocked(name: str, matrix: Array, lower: int) -> tuple[np.ndarray, int]:
    """The result and `info` of "potrf" or "trtri", as SciPy gives them for a matrix whose other triangle is zero."""
    result = fortran_copy(matrix)
    n = ctypes.c_int(len(result))
    info = ctypes.c_int(0)
    options = [b"L" if lower else b"U"]
    if name == "trtri":
        options.append(b"N")  # the diagonal is not taken to be ones
    unlocked = _unlocked(name, result.dtype.char, len(options) + 4)
    unlocked(*options, ctypes.byref(n), result.ctypes.data, ctypes.byref(n), ctypes.byref(info))
    return result, info.value


def geqp3_in_place(matrix: np.ndarray, work_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK's pivoted QR of a matrix in Fortran order. The results are the order, from one, and the multipliers."""
    rows, columns = matrix.shape
    order = np.zeros(columns, np.int32)
    multipliers = np.empty(min(rows, columns), matrix.dtype)
    workspace = np.empty(work_entries, matrix.dtype)
    norms = np.empty(2 * columns)  # which only the complex routine has a place for

    m, n, lwork, info = (ctypes.byref(ctypes.c_int(value)) for value in (rows, columns, work_entries, 0))
    arguments = [m, n, matrix.ctypes.data, m, order.ctypes.data, multipliers.ctypes.data, workspace.ctypes.data, lwork]
    arguments += [norms.ctypes.data, info] if matrix.dtype.kind == "c" else [info]
    _unlocked("geqp3", matrix.dtype.char, len(arguments))(*arguments)
    return order, multipliers


@functools.cache
def _unlocked(name: str, dtype_char: str, arguments: int) -> Callable[..., None]:
    """A routine as a C function. Unlike SciPy's Python wrapper, it releases the interpreter lock."""
    # SciPy exports the function's address to Cython in a capsule, which opens only to its own name.
    capsule = cython_lapack.__pyx_capi__[_PREFIXES[dtype_char] + name]
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    address = get_pointer(capsule, get_name(capsule))

    function_type = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
    return function_type(address)

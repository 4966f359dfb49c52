"""LAPACK's recursive QR, called so that it releases the interpreter lock, which SciPy's Python wrapper keeps."""

import ctypes
import functools
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import cython_lapack

from ..arrays import Array, DType

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_PANEL = 64  # columns a step; timings are flat from 32 to 128
_COPY_ROWS = 256  # a transposing copy is several times faster in strips that stay in cache


@functools.cache
def _geqrt(char: str) -> Any:
    capsule = cython_lapack.__pyx_capi__[_PREFIXES[char] + "geqrt"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)(address(capsule, name(capsule)))


@functools.cache
def routine(name: str, dtype: DType) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def triangle(matrix: Array) -> Array:
    """R of the thin QR factorization."""
    rows, columns = matrix.shape
    work = np.empty(matrix.shape, matrix.dtype, order="F")
    strip = max(_COPY_ROWS, _COPY_ROWS * _PANEL // columns)
    for start in range(0, rows, strip):
        work[start : start + strip] = matrix[start : start + strip]
    panel = min(_PANEL, rows, columns)
    scratch = np.empty((2, panel * columns), matrix.dtype)
    m, n, nb, info = (ctypes.byref(ctypes.c_int(value)) for value in (rows, columns, panel, 0))
    _geqrt(matrix.dtype.char)(m, n, nb, work.ctypes.data, m, scratch[0].ctypes.data, nb, scratch[1].ctypes.data, info)
    return np.triu(work[:columns])

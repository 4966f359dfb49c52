"""Lists, data frames and masked arrays as NumPy arrays, and the precision that a call works in."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from .._backends import Array, Backend, library_of
from .._backends.base import DType


def is_instance(value: Any, module: str, *names: str) -> bool:
    """isinstance, for classes of a module that is imported already if it matters."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in names)


def is_scipy_sparse(value: Any) -> bool:
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def is_dask(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_stored(value: Any) -> bool:
    """Whether `value` is read by slices, like a memory map or an HDF5 data set."""
    if isinstance(value, np.ndarray):
        return isinstance(value, np.memmap) and value.filename is not None
    sliceable = hasattr(value, "shape") and hasattr(value, "dtype") and hasattr(value, "__getitem__")
    return sliceable and not (
        np.isscalar(value) or library_of(value) != "numpy" or is_dask(value) or is_scipy_sparse(value)
    )


def array_like(value: Any, name: str) -> Any:
    """`value` as something with a shape and a numeric dtype. Missing entries become NaN, for a pass to report."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return value
    if is_instance(value, "pandas", "DataFrame", "Series", "Index"):
        value = _from_pandas(value, name)
    elif is_instance(value, "polars", "DataFrame", "Series"):
        value = _from_polars(value, name)
    elif isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else np.asarray(value.data)
    elif library_of(value) == "numpy" and not (is_stored(value) or is_dask(value) or is_scipy_sparse(value)):
        value = _from_nested(value, name)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = _from_objects(value, name)
    _check_dtype(value.dtype, name)
    return value


def _check_dtype(dtype: Any, name: str) -> None:
    try:
        known = np.dtype(dtype)
    except TypeError:
        known = np.dtype(object)
    numeric = known.kind in "biufc" or "float" in known.name
    if not numeric or known.itemsize > (16 if known.kind == "c" else 8):
        raise TypeError(f"{name} has dtype {dtype}; it must be boolean, integer, or float or complex up to 64 bits")


def _from_nested(value: Any, name: str) -> Array:
    if isinstance(value, list | tuple) and value and library_of(value[0]) == "jax":
        return sys.modules["jax"].numpy.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: {error}") from None
    return np.asarray(value, dtype=object) if array.dtype.kind in "US" else array


def _from_objects(array: Array, name: str, labels: Any = None) -> Array:
    def converted(position: int, entry: Any) -> Any:
        if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
            return np.nan
        if isinstance(entry, numbers.Real | Decimal | np.bool_):
            return float(entry)
        if isinstance(entry, numbers.Complex):
            return complex(entry)
        column = position % array.shape[-1] if array.ndim > 1 else 0
        where = f"column {labels[column]!r} of " if labels else f"column {column} of " if array.ndim > 1 else ""
        raise TypeError(f"{where}{name} holds {entry!r}, which is not a number")

    return np.array([converted(*item) for item in enumerate(array.flat)]).reshape(array.shape)


def _not_numeric(label: Any, name: str, dtype: Any) -> TypeError:
    return TypeError(f"column {label!r} of {name} has type {dtype}, which is not numeric; encode it or leave it out")


def _from_pandas(value: Any, name: str) -> Array:
    frame = value if value.ndim == 2 else value.to_frame()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in frame.dtypes):
        return value.to_numpy(dtype=np.result_type(np.bool_, *set(frame.dtypes)))
    columns = []
    for label, column in frame.items():
        if column.dtype == object:
            columns.append(_from_objects(column.to_numpy(), name, [label]))
        elif column.dtype.kind in "biufc":
            dtype = getattr(column.dtype, "numpy_dtype", None) or getattr(column.dtype, "subtype", column.dtype)
            columns.append(column.to_numpy(dtype=np.promote_types(dtype, np.float32), na_value=np.nan))
        else:
            raise _not_numeric(label, name, column.dtype)
    return columns[0] if value.ndim == 1 else np.stack(columns).T


def _from_polars(value: Any, name: str) -> Array:
    polars = sys.modules["polars"]
    schema = value.schema if isinstance(value, polars.DataFrame) else {value.name: value.dtype}
    for label, dtype in schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _not_numeric(label, name, dtype)
    single = all(dtype == polars.Float32 for dtype in schema.values())
    return value.cast(polars.Float32 if single else polars.Float64).to_numpy()


def working_dtype(bk: Backend, dtypes: Iterable[Any]) -> DType:
    """Integers count as the backend's widest float, and half precision as single."""
    complex_, double = False, False
    for dtype in map(np.dtype, dtypes):
        complex_ |= dtype.kind == "c"
        double |= dtype.kind in "biu" or dtype.itemsize == (16 if dtype.kind == "c" else 8)
    double &= bk.float_dtype == np.float64
    return np.dtype((np.complex128 if double else np.complex64) if complex_ else np.float64 if double else np.float32)

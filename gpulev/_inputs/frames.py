"""Frames and series of pandas and polars, and xarray's labelled arrays."""

import sys
from typing import Any

import numpy as np

from .. import _loading
from .._backends import Array
from .arrays import from_objects
from .family import Family, is_instance
from .stored import Slices

_SPARSE_UP_TO = 0.25  # the share of stored entries up to which a frame with sparse columns stays sparse


def _not_numeric(label: Any, name: str, dtype: Any) -> TypeError:
    return TypeError(f"column {label!r} of {name} has type {dtype}, which is not numeric; encode it or leave it out")


class Pandas(Family):
    def recognises(self, value: Any) -> bool:
        labelled = is_instance(value, "pandas", "DataFrame", "Series", "Index")
        return labelled or is_instance(value, "pandas.api.extensions", "ExtensionArray")

    def labels(self, value: Any) -> tuple[Any, ...]:
        return tuple(getattr(value, "axes", ()))

    def unwrapped(self, value: Any, name: str) -> Any:
        if not hasattr(value, "to_frame") and value.ndim == 1:
            value = sys.modules["pandas"].Series(value, copy=False)
        frame = value if value.ndim == 2 else value.to_frame()
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in frame.dtypes):
            return value.to_numpy(dtype=np.result_type(np.bool_, *set(frame.dtypes)))
        columns = [_numbers(column, label, name) for label, column in frame.items()]
        kinds = {getattr(c.dtype, "numpy_dtype", None) or getattr(c.dtype, "subtype", c.dtype) for c in columns}
        dtype = np.result_type(*kinds)
        dtype = np.promote_types(dtype, np.float32 if dtype.kind in "fc" else np.float64)
        stored = sum(column.array.npoints if _is_sparse(column) else len(column) for column in columns)
        if value.ndim == 2 and stored < _SPARSE_UP_TO * frame.size:
            return _compressed(columns, dtype)
        dense = [column.to_numpy(dtype=dtype, na_value=np.nan) for column in columns]
        return dense[0] if value.ndim == 1 else np.stack(dense).T


def _numbers(column: Any, label: Any, name: str) -> Any:
    if column.dtype == object:
        return type(column)(from_objects(column.to_numpy(), name, [label]))
    if column.dtype.kind not in "biufc":
        raise _not_numeric(label, name, column.dtype)
    return column


def _is_sparse(column: Any) -> bool:
    """Whether the entries that it does not store are zeros, and not missing."""
    return hasattr(column.array, "sp_index") and str(column.dtype.fill_value) in ("0", "0.0", "False")


def has_sparse_columns(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") and any(hasattr(kind, "fill_value") for kind in value.dtypes)


def _compressed(columns: list[Any], dtype: Any) -> Any:
    def entries(column: Any) -> tuple[Array, Array]:
        if _is_sparse(column):
            return column.array.sp_values.astype(dtype), column.array.sp_index.to_int_index().indices
        values = column.to_numpy(dtype=dtype, na_value=np.nan)
        return values[values != 0], np.flatnonzero(values)

    values, rows = zip(*map(entries, columns), strict=True)
    parts = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return _loading.module("scipy.sparse").csc_array(parts, shape=(len(columns[0]), len(columns)))


class Polars(Family):
    def recognises(self, value: Any) -> bool:
        return is_instance(value, "polars", "DataFrame", "Series")

    def labels(self, value: Any) -> tuple[Any, ...]:
        return (None, value.columns) if len(value.shape) == 2 else ()

    def unwrapped(self, value: Any, name: str) -> Any:
        polars = sys.modules["polars"]
        schema = value.schema if isinstance(value, polars.DataFrame) else {value.name: value.dtype}
        for label, dtype in schema.items():
            if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
                raise _not_numeric(label, name, dtype)
        single = all(dtype == polars.Float32 for dtype in schema.values())
        return value.cast(polars.Float32 if single else polars.Float64).to_numpy()


class Xarray(Family):
    def recognises(self, value: Any) -> bool:
        return is_instance(value, "xarray", "DataArray", "Variable")

    def labels(self, value: Any) -> tuple[Any, ...]:
        return tuple(getattr(value, "indexes", {}).get(dimension) for dimension in value.dims)

    def unwrapped(self, value: Any, name: str) -> Any:
        in_a_file = value.chunks is None and not getattr(value, "_in_memory", True) and value.ndim == 2
        return Slices(value, name) if in_a_file else value.data

"""Arrays of NumPy, CuPy and JAX, and whatever NumPy can make one of."""

import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np

from .._backends import Array, library_of
from .family import Family
from .masked import filled


class DeviceArrays(Family):
    """Dense or sparse."""

    def recognises(self, value: Any) -> bool:
        return library_of(value) != "numpy"

    def unwrapped(self, value: Any, name: str) -> Any:
        if not all(isinstance(length, numbers.Integral) for length in value.shape):
            raise ValueError(f"{name} has the symbolic shape {value.shape}, but shapes must be concrete; "
                             "export once for each shape, or pad with rows of weight zero")  # fmt: skip
        return value

    def loaded(self, value: Any) -> Array:
        return value.toarray() if hasattr(value, "toarray") else getattr(value, "todense", lambda: value)()


class HostArrays(Family):
    def recognises(self, value: Any) -> bool:
        return True

    def unwrapped(self, value: Any, name: str) -> Any:
        if type(value) is np.ndarray:
            return from_objects(value, name) if value.dtype.kind in "OUS" else value
        if isinstance(value, list | tuple) and value and library_of(value[0]) == "jax":
            return sys.modules["jax"].numpy.asarray(value)
        refusal = f"{name} has type {type(value).__name__}, which is not an array of numbers"
        try:
            array = np.asarray(unmasked(value))
        except ValueError as error:
            raise ValueError(f"{name} is not rectangular: {error}") from None
        except (TypeError, RuntimeError) as error:
            raise TypeError(f"{refusal}: {error}") from None
        if array.dtype.kind == "O" and array.ndim == 0 and not isinstance(value, numbers.Number | None):
            raise TypeError(refusal)
        return np.asarray(value, dtype=object) if array.dtype.kind in "US" else array


def unmasked(value: Any) -> Any:
    """NumPy would drop the masks of arrays inside a list."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        return [unmasked(item) for item in value]
    return filled(value)


def from_objects(array: Array, name: str, labels: Any = None) -> Array:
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

    return np.array([converted(*item) for item in enumerate(array.astype(object).flat)]).reshape(array.shape)

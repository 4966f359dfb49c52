"""Masked arrays, of NumPy or astropy. A hidden entry becomes NaN, which a pass reports."""

from typing import Any

import numpy as np

from .family import Family


def _has_mask(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and value.dtype.names is None


def filled(value: Any) -> Any:
    if not _has_mask(value):
        return value
    data = np.asarray(value.unmasked if hasattr(value, "unmasked") else value.data)
    return np.where(value.mask, np.nan, data) if data.dtype.kind in "biufcO" and np.any(value.mask) else data


class Masked(Family):
    def recognises(self, value: Any) -> bool:
        return _has_mask(value)

    def unwrapped(self, value: Any, name: str) -> Any:
        return filled(value)

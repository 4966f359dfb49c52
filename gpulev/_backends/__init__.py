"""Bottom layer: what an array library provides. Small factorizations, control flow and block kernels."""

from __future__ import annotations

import functools
import importlib
import sys
from typing import Any

from .base import Array, Backend

__all__ = ["Array", "Backend", "backend_named", "library_of"]


@functools.cache
def backend_named(name: str) -> Backend:
    """Load a backend on first use, so that importing gpulev imports no optional library."""
    return importlib.import_module(f"{__name__}.{name}.backend").create()


# An object can only belong to a library that its owner has already imported.
_ARRAY_TYPES = (
    ("jax", "Array", "jax"),
    ("jax.experimental.sparse", "JAXSparse", "jax"),
    ("cupy", "ndarray", "cupy"),
    ("cupyx.scipy.sparse", "spmatrix", "cupy"),
)


def library_of(value: Any) -> str:
    """Name the backend that owns `value`. Everything on the host counts as NumPy's."""
    for module, attribute, name in _ARRAY_TYPES:
        kind = getattr(sys.modules.get(module), attribute, None)
        if kind is not None and isinstance(value, kind):
            return name
    return "numpy"

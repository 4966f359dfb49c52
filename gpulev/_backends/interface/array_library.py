"""The arithmetic and the number types of an array library."""

import numpy as np

from ..array_types import Array, DType, Namespace

_DOUBLE_PRECISION = "dD"  # NumPy's characters for float64 and complex128
_FLOAT64 = np.dtype(np.float64)


class ArrayLibrary:
    """A module of array functions, and the precisions in which it computes."""

    name: str  # "numpy", "cupy" or "jax"
    xp: Namespace

    @property
    def float_dtype(self) -> DType:
        """The most precise real type. Integers become it, and the algebra between passes is done in it."""
        return _FLOAT64

    @property
    def index_dtype(self) -> DType:
        """The type of row numbers and counts."""
        return np.dtype(np.int64)

    def upcast_dtype(self, dtype: DType) -> DType:
        """The real or complex type with the precision of `float_dtype`."""
        return np.promote_types(dtype, self.float_dtype)

    def upcast(self, x: Array) -> Array:
        """The array in the precision of `float_dtype`, with no copy if it has that already."""
        if x.dtype.char in _DOUBLE_PRECISION:
            return x
        return self.cast(x, self.upcast_dtype(x.dtype))

    def by_columns(self, vectors: Array) -> Array:
        """A matrix of a few long columns, in the order of memory in which arithmetic on it is fastest."""
        return vectors

    def pair(self, first: Array, second: Array) -> Array:
        """Two arrays of one shape, stacked."""
        return self.xp.stack([first, second])

    def scattered(self, length: int, dtype: DType) -> Array:
        """A fixed column with no pattern. It may be shared, and must not be written to."""
        places = self.xp.arange(length, dtype=np.finfo(dtype).dtype)
        return self.cast(self.xp.cos(places * places), dtype)[:, None]

    def cast(self, x: Array, dtype: DType) -> Array:
        """The array in that type, with no copy if it has the type already."""
        return x if x.dtype == dtype else x.astype(dtype)

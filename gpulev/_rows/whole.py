"""A dense problem that fits in the cache, held whole in double precision. It may also be a stack of such problems.

Its passes are a few calls of BLAS, with no blocks and no threads. A whole solve can take tens of microseconds, so even
small costs count here. A named tuple is built faster by position, for example.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backends import Array, DType, InCacheBackend, adjoint
from .._backends.kernels import LONG_ROW, RUN, Gram

_FLOAT64 = np.dtype(np.float64)
_ONE_PRODUCT_ROWS = 4 * RUN  # up to which the lanes of a vector unit keep the sums of one product short


class Whole(NamedTuple):
    """The rows of a problem, with the passes that the factors and the refinement need."""

    backend: InCacheBackend
    a: Array  # (..., n, d), weighted
    b: Array  # (..., n, k), weighted. k is 0 if there are no right-hand sides
    dtype: DType  # of the caller's data, and so of x
    precision: DType = _FLOAT64  # of the products

    @classmethod
    def of(cls, backend: InCacheBackend, a: Array, b: Array | None, weights: Array | None, dtype: DType) -> Whole:
        """Convert and weigh the data. Without weights, a contiguous matrix in double precision is not copied."""
        double = dtype if dtype is _FLOAT64 else backend.upcast_dtype(dtype)
        if weights is None:
            a = backend.arranged(a, double)
            return cls(backend, a, a[..., :0] if b is None else backend.arranged(b, double), dtype)
        sqrt_weights = backend.xp.sqrt(backend.cast(weights, backend.float_dtype))
        a = weighted(backend, a, sqrt_weights, double)
        return cls(backend, a, a[..., :0] if b is None else weighted(backend, b, sqrt_weights, double), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.a.shape

    def whole(self, members: Array | None = None) -> Whole:
        """Itself, or some of its members."""
        if members is None:
            return self
        chosen = self.backend.chosen_members
        return self._replace(a=chosen(self.a, members), b=chosen(self.b, members))

    def gram(self) -> Gram:
        backend = self.backend
        a = self.a
        # M^H b gives only the first x, so its sums may be long.
        turned = a.swapaxes(-1, -2)
        cross = (
            backend.product(turned, self.b.conj()).conj() if a.dtype.kind == "c" else backend.product(turned, self.b)
        )
        return Gram(backend.gram(a), cross, backend.squares(self.b))

    def cross(self) -> tuple[Array, Array]:
        """M^H b and the squared norms of the columns of b."""
        return self.adjoint_times(self.b), self.backend.squares(self.b)

    def gradient(self, x: Array) -> tuple[Array, Array]:
        """M^H r and the squared norms of the columns of r = b - M x."""
        residual = self.residual(x)
        return self.adjoint_times(residual), self.backend.squares(residual)

    def residual(self, x: Array) -> Array:
        if self.a.shape[-1] <= LONG_ROW:
            return self.b - self.backend.product(self.a, x)
        return self.b - self.backend.long_product(adjoint(self.a), x)

    def adjoint_times(self, rows: Array) -> Array:
        """M^H rows. A complex M would have to be conjugated, which the adjoint of rows^H M spares."""
        a = self.a
        if a.shape[-2] > _ONE_PRODUCT_ROWS:
            return adjoint(self.backend.long_product(rows, a))
        if a.dtype.kind == "f":
            return self.backend.product(a.swapaxes(-1, -2), rows)
        return adjoint(self.backend.product(adjoint(rows), a))

    def column_residuals(self, independent: Array, dependent: Array, x: Array) -> tuple[Array, Array]:
        """As `gradient`, for the `independent` columns of one matrix, with its `dependent` ones in place of b."""
        if len(independent) < len(dependent):
            return self._replace(a=self.a[:, independent], b=self.a[:, dependent]).gradient(x)
        # Zeros for the few other columns cost less than a copy of the matrix without them.
        padded_x = self.backend.scatter_rows(x, independent, self.shape[1])
        descent, squares = self._replace(b=self.a[:, dependent]).gradient(padded_x)
        return descent[independent], squares

    def row_norms(self, right: Array) -> Array:
        """The squared norms of the rows of M right."""
        return self.backend.row_norms(self.a, right)

    def zero_targets(self) -> Array:
        """Which right-hand sides are zero."""
        return ~self.b.any(axis=-2)


def weighted(backend: InCacheBackend, array: Array, sqrt_weights: Array | None, dtype: DType) -> Array:
    """The array in that type and in an order that products read fast, with its rows times the roots of their weights.

    A row of weight zero becomes zeros, whatever it holds. A negative weight gives NaN.
    """
    array = backend.arranged(array, dtype)
    if sqrt_weights is None:
        return array
    factors = backend.arranged(sqrt_weights[..., None], sqrt_weights.dtype)
    product = factors * array
    return product if backend.certainly(factors != 0) else backend.xp.where(factors == 0, 0, product)

"""A small host problem, held whole in float64. Its passes are a few calls of BLAS, with no blocks and no threads."""

from typing import NamedTuple

import numpy as np

from .._backends import Array, DType, backend_named
from .._backends.kernels import RUN, Gram

_HOST = backend_named("numpy")
_KERNELS = _HOST.kernels(sparse=False, entries=0)


class Whole(NamedTuple):
    a: Array
    b: Array
    dtype: DType
    precision: DType = np.dtype(float)

    @classmethod
    def of(cls, a: Array, b: Array, weights: Array | None, dtype: DType) -> "Whole":
        a, b = a.astype(float, copy=not a.flags.forc), (b[:, None] if b.ndim == 1 else b).astype(float, copy=False)
        if weights is not None:  # NaN in an ignored row spoils this, and is then dealt with in general
            root = np.sqrt(weights, dtype=float)[:, None]
            a, b = root * a, root * b
        return cls(a, b, dtype)

    def gram(self) -> Gram:
        a, b, _, _ = self
        return Gram(a.T.dot(a), a.T.dot(b), _HOST.squares(b))

    def gradient(self, x: Array) -> tuple[Array, Array]:
        a, b, _, _ = self
        residual = b - a.dot(x)
        return a.T.dot(residual) if len(a) <= 4 * RUN else _KERNELS.cross(residual, a).T, _HOST.squares(residual)

    def zero_targets(self) -> Array:
        return ~self.b.any(axis=0)

"""The passes over real matrices of a very few columns, for the members of a batch or for a block as the only member."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ... import _loading
from ..array_types import Array
from ..kernels import RUN, Block, Gram
from ..members import Gathered
from .buffers import aligned_zeros, targets_or_empty

_MOST_COLUMNS = 4  # beyond which a row fills enough of a vector for the tiles of `tiles.py` to be as fast
MOST_TARGETS = 12  # beyond which the right-hand sides do
_FLOAT64 = np.dtype(np.float64)


def suits(columns: int, targets: int) -> bool:
    return columns <= _MOST_COLUMNS and targets <= MOST_TARGETS


def _loops() -> ModuleType:
    return _loading.module(".narrow_loops", __package__)


class Narrow(NamedTuple):
    """The operands of `narrow_loops.py`. Each result has a first axis for the members."""

    a: Array
    places: Array
    b: Array
    shift: Array
    sqrt_weights: Array

    @classmethod
    def of_members(cls, members: Gathered) -> "Narrow":
        count = len(members.places)
        return cls(
            a=members.a,
            places=members.places,
            b=np.empty((count, members.a.shape[1], 0)) if members.b is None else members.b,
            shift=np.empty((0, 0)),
            sqrt_weights=_contiguous_or_empty(members.sqrt_weights),
        )

    @classmethod
    def of_block(cls, block: Block) -> "Narrow":
        return cls(
            a=block.a[None],
            places=np.zeros(1, np.int64),
            b=targets_or_empty(block)[None],
            shift=_contiguous_or_empty(None if block.shift is None else block.shift[None]),
            sqrt_weights=_contiguous_or_empty(None if block.sqrt_weights is None else block.sqrt_weights[None]),
        )

    def gram(self, right: Array | None = None) -> Gram:
        """For M, or for M right where that has no more columns than M."""
        q = self.a.shape[2] if right is None else right.shape[2]
        out = np.empty((len(self.places), q + 1, q + self.b.shape[2]))
        factors = np.empty((0, 0, 0)) if right is None else np.asarray(right, _FLOAT64)
        _loops().gram(*self, factors, self._new_strip(), _new_sums(out), out)
        return Gram(matrix=out[:, :q, :q], cross=out[:, :q, q:], b_squares=out[:, q, q:])

    def gradient(self, x: Array) -> Array:
        """M^T r, with the squared norms of r as one more row."""
        count, d, k = x.shape
        out = np.empty((count, d + 1, k))
        _loops().gradient(*self, np.negative(x, dtype=_FLOAT64), self._new_strip(), _new_sums(out), out)
        return out

    def row_norms(self, right: Array) -> Array:
        out = np.empty((len(self.places), self.a.shape[1]))
        factors = np.asarray(right, _FLOAT64)
        _loops().row_norms(self.a, self.places, self.shift, self.sqrt_weights, factors, self._new_strip(), out)
        return out

    def _new_strip(self) -> np.ndarray:
        return aligned_zeros(2 * self.a.shape[2] + 1, RUN, _FLOAT64)


def _contiguous_or_empty(matrix: Array | None) -> np.ndarray:
    return np.empty((0, 0)) if matrix is None else np.ascontiguousarray(matrix, _FLOAT64)


def _new_sums(out: np.ndarray) -> np.ndarray:
    """For the entries of one member's result."""
    return aligned_zeros(2, out[0].size, _FLOAT64)

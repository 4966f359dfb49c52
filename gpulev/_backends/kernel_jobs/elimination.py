"""The optional kernels for a sparse problem with too many columns for a dense Gram matrix."""

from typing import Any, ClassVar, NamedTuple, TypeAlias

from ..array_types import Array, SparseMatrix, StoredMatrix
from .block import Block

# This stands for `Schur` of ../numpy/schur.py, which is loaded only with its backend.
Eliminated: TypeAlias = Any


class Glance(NamedTuple):
    """What the pattern of a sparse matrix shows before any Gram matrix is formed."""

    gram_entries: float  # estimated
    least_left: int  # columns that elimination cannot take


class SparseElimination:
    """Exact elimination of unknowns from a sparse Gram matrix."""

    eliminates: ClassVar[bool] = False  # whether these methods are implemented

    def glance(self, a: StoredMatrix) -> Glance:
        raise NotImplementedError

    def columns(self, a: StoredMatrix, chosen: Array) -> StoredMatrix:
        """A copy of some columns."""
        raise NotImplementedError

    def sparse_square(self, block: Block, rough: bool, column: Array | None = None) -> SparseMatrix:
        """M^H M as a sparse matrix, where M gains `column` as a last, dense column if that is given.

        With `rough`, the sums need only be accurate enough for a preconditioner.
        """
        raise NotImplementedError

    def schur(self, gram: SparseMatrix, penalty: Array | None, norms: Array) -> Eliminated:
        """Eliminate some of the unknowns from D^-1 (gram + diag(penalty)) D^-1, where D = diag(norms)."""
        raise NotImplementedError

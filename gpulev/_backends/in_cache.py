"""What a backend adds for problems that fit in the cache: QR with column pivoting, and stacks of matrices."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

from .array_types import Array, DType
from .arrays import T, adjoint
from .base import Backend

Piece = TypeVar("Piece")


class Reduced(NamedTuple):
    """matrix[:, order] = Q triangle, for a matrix of shape (n, d) and m = min(n, d). Leading axes are a batch."""

    triangle: Array  # (m, d), upper triangular
    projected_b: Array  # (m, k): Q^H b
    order: Array | None = None  # (d,); None if the columns were not pivoted


class InCacheBackend(Backend):
    """Its `cholesky`, its `invert_upper` and the methods below take a stack of matrices, in double precision."""

    slab_bytes: int  # the preferred size of the members of a batch that are worked on together, with their temporaries

    def prefers_fused_passes(self, rows: int, columns: int, targets: int) -> bool:
        """Whether those are faster for real, tall members than products with an `arranged` copy."""
        return True

    @abstractmethod
    def pivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced:
        """Householder QR of the matrix with its columns times `scales`. Each step takes the longest column left."""

    def unpivoted_qr(self, matrix: Array, scales: Array, b: Array) -> Reduced | None:
        """The same without pivots, or None if that would save little time."""
        return None

    def reflections(self, matrix: Array) -> tuple[Array, Callable[[Array], Array]] | None:
        """R of one tall matrix, and a function that multiplies by its thin Q. None if the library cannot keep Q so."""
        return None

    def cholesky_diagonal(self, gram: Array) -> Array:
        """The diagonal of the Cholesky factor. From the first pivot that is not positive, its entries are NaN."""
        return self.cholesky(gram).diagonal(0, -2, -1).real

    def shared_out(self, task: Callable[[Piece], T], pieces: Sequence[Piece], flops: float) -> list[T]:
        """The task's result for each piece. Threads may share them, if all together take enough `flops`."""
        return [task(piece) for piece in pieces]

    def summed(self, task: Callable[[Piece], Array], pieces: Sequence[Piece], flops: float) -> Array:
        """The sum of those results, of which each thread holds only one at a time."""
        workers = min(self.workers(), len(pieces))
        shares = [pieces[worker::workers] for worker in range(workers)]
        totals = self.shared_out(lambda share: reduce(operator.add, map(task, share)), shares, flops)
        return reduce(operator.add, totals)

    def arranged(self, matrix: Array, dtype: DType) -> Array:
        """The matrix or stack in that type, and in an order of memory that `product` reads fast. It may be no copy."""
        is_readable = matrix.dtype == dtype and (matrix.flags.forc or matrix.swapaxes(-1, -2).flags.c_contiguous)
        return matrix if is_readable else self.xp.ascontiguousarray(matrix, dtype=dtype)

    def arranged_factor(self, stack: Array) -> Array:
        """A stack of small matrices from a fused pass, in the order of memory of this backend's own results."""
        return stack

    def chosen_members(self, stack: Array, members: Array) -> Array:
        """stack[members], in the stack's order of memory."""
        return stack[members]

    def gram(self, matrix: Array) -> Array:
        """matrix^H matrix."""
        return self.product(adjoint(matrix), matrix)

    def row_norms(self, matrix: Array, right: Array) -> Array:
        """The squared norms of the rows of matrix @ right."""
        return self.squares(self.product(right.swapaxes(-1, -2), matrix.swapaxes(-1, -2)))

    def long_product(self, left: Array, right: Array) -> Array:
        """left^H right, with rounding errors that do not grow with the number of rows."""
        return self.kernels(sparse=False, entries=0).cross(left, right)

    def scatter_rows(self, rows: Array, places: Array, height: int) -> Array:
        """A matrix of that height whose row places[i] is rows[i], and whose other rows are zero."""
        scattered = self.xp.zeros((*rows.shape[:-2], height, rows.shape[-1]), rows.dtype)
        if rows.ndim == 2:
            scattered[places] = rows
        else:
            scattered[self.xp.arange(len(rows))[:, None], places] = rows
        return scattered

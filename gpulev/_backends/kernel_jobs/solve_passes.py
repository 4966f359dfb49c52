"""One block's share of the passes that solve a problem and score its rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

from ..array_types import Array, StoredMatrix
from ..arrays import real_dtype, single_dtype
from .block import Block, centred
from .products import Products

# A small matrix in the form that a format's `row_norms` reads fastest: the array itself, or a tuple made from it.
RowOperand: TypeAlias = Any


class Gram(NamedTuple):
    """The terms of the normal equations of M x = b."""

    matrix: Array  # (d, d): M^H M
    cross: Array  # (d, k): M^H b
    b_squares: Array  # (k,): the squared norms of the columns of b


class SolvePasses(Products):
    """Passes that are built from `Products`, and so work on any format. A backend fuses those that repay it."""

    narrows: ClassVar[bool] = (
        False  # whether `single_row_norms` and `single_sketch` are any faster than the exact forms
    )

    have_gram_operator: ClassVar[bool] = False
    pair_flops: ClassVar[float] = 64  # that take as long as a pair of entries in a row does, in a sparse Gram matrix

    @property
    @abstractmethod
    def for_dense(self) -> SolvePasses:
        """The kernels for the dense rows that `times` returns."""

    def gram(self, block: Block, right: Array | None) -> tuple[Array, Array, Array]:
        """The fields of `Gram`, for M or for M right."""
        backend = self.backend
        if right is not None:
            product = Block(a=self.times(block, right), b=block.b, sqrt_weights=None, start=block.start)
            return self.for_dense.gram(product, None)

        matrix = backend.upcast(self.square(block))
        if block.b is None:
            # Empty slices have the right types for k = 0, and cost no launch.
            return matrix, matrix[:, :0], matrix[0, :0].real
        cross = backend.upcast(self.adjoint_times(block, block.b))
        return matrix, cross, self.squares_of(block.b)

    def single_gram(self, block: Block) -> tuple[Array, Array, Array]:
        """The fields of `Gram` for M, with the products in single precision."""
        backend = self.backend
        single = single_dtype(block.a.dtype)
        a = centred(block)
        sqrt_weights = None if block.sqrt_weights is None else backend.cast(block.sqrt_weights, real_dtype(single))
        a, sqrt_weights = self.prepare(a, sqrt_weights, single, None)
        b = None if block.b is None else backend.cast(block.b, single)
        return self.gram(Block(a=a, b=b, sqrt_weights=sqrt_weights, start=block.start), None)

    def gradient(self, block: Block, x: Array) -> tuple[Array, Array]:
        """M^H r and the squared norms of the columns of r = b - M x. A missing b counts as zero."""
        gradient, squares, _ = self._gradient_and_residual(block, x)
        return gradient, squares

    def gram_operator(self, block: Block) -> Callable[[Array], Array]:
        """A function that multiplies by M^H M, for kernels that `have_gram_operator`.

        It takes vectors in double precision whatever that of the block. Its sums need only suit an iteration.
        """
        raise NotImplementedError

    def gradient_and_sum(self, block: Block, x: Array, column: Array) -> tuple[Array, Array, Array]:
        """The results of `gradient`, and column^T r. `column` (rows, 1) is a constant under the block's weights."""
        gradient, squares, residual = self._gradient_and_residual(block, x)
        return gradient, squares, self.cross(column, residual)

    def _gradient_and_residual(self, block: Block, x: Array) -> tuple[Array, Array, Array]:
        fitted = self.times(block, x)
        residual = -fitted if block.b is None else block.b - fitted
        gradient = self.backend.upcast(self.adjoint_times(block, residual))
        return gradient, self.squares_of(residual), residual

    def triangle_height(self, columns: int) -> int:
        """The rows in a block of a QR factorization. Householder sums over more rows lose digits in float32."""
        return max(2048, 8 * columns)

    def triangle(self, block: Block, right: Array | None) -> Array:
        """R of the QR factorization of [M b], or of [M right, b]."""
        backend = self.backend
        rows = self.dense(block) if right is None else self.times(block, right)
        return backend.upcast(backend.triangle(self.beside_targets(rows, block)))

    def column_peaks(self, block: Block) -> Array:
        """The largest magnitude in each column of [M b]. It is not finite where an entry is not."""
        backend = self.backend
        peaks = self.peaks(block)
        if block.b is None:
            return peaks
        return backend.xp.concatenate([peaks, backend.peaks(block.b)])

    def row_operand(self, a: StoredMatrix, right: Array) -> RowOperand:
        """What `row_norms` is to be given for `right`, worked out once for all blocks of `a`."""
        return right

    def row_norms(self, block: Block, right: Array | None) -> Array:
        """The squared norms of the rows of M, or of M right."""
        if right is None:
            return self.row_squares(block)
        product = Block(a=self.times(block, right), b=None, sqrt_weights=None, start=block.start)
        return self.for_dense.row_norms(product, None)

    def single_row_norms(self, block: Block, right: Array) -> Array:
        """The result of `row_norms`, with the products in single precision if that is faster."""
        return self.row_norms(block, right)

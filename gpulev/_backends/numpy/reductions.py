"""The products and sums of NumPy's backend, each in the form that is fastest for its size."""

import math

import numpy as np

from ... import _loading
from ..array_types import Array, DType, Flag, Scalar
from ..arrays import adjoint, real_dtype
from ..base import Summary
from ..in_cache import InCacheBackend
from . import threads
from .buffers import panel_depths

# A matrix of at most so many columns and at least so many rows has its Gram matrix made by a general product.
_NARROW = 32
_LONG = 1 << 14
_TRIANGLE_PANEL = 128  # columns of a triangular factor for each product
_FEW_ENTRIES = 512  # up to which the start of a call takes longer than its work
_FEW_COLUMNS = 12  # up to which a row is too short for NumPy's loops
_PLAIN_SUM = 32  # terms that err by a few epsilons at most, in any order
_SINGLE_FLAGS = (bool, np.bool_)
_SCATTERED: dict[DType, Array] = {}  # the start of that column, for each type


class NumpyReductions(InCacheBackend):
    # On a few flags, counting starts several times faster than `all` and `any`.

    def certainly(self, condition: Flag) -> bool:
        if condition is True:
            return True
        if isinstance(condition, _SINGLE_FLAGS):
            return bool(condition)
        return int(np.count_nonzero(condition)) == condition.size

    def any(self, flags: Flag) -> Flag:
        return bool(flags if isinstance(flags, _SINGLE_FLAGS) else np.count_nonzero(flags))

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        count = np.count_nonzero(flags)
        if count == flags.size:
            return first
        return np.where(flags, first, second) if count else second

    # Arithmetic on one of NumPy's scalars is ten times as fast as on an array of one entry.

    def per_target(self, values: Array) -> Array:
        return values[0] if values.shape == (1,) else values

    def as_targets(self, values: Array) -> Array:
        return values if values.ndim else values[None]

    def lesser(self, first: Array, second: Array) -> Array:
        if first.ndim or second.ndim:
            return np.minimum(first, second)
        return second if second < first or second != second else first

    def by_columns(self, vectors: Array) -> Array:
        return np.asfortranarray(vectors) if vectors.shape[1] <= _FEW_COLUMNS else vectors

    def pair(self, first: Array, second: Array) -> Array:
        return np.array((first, second)) if first.ndim == 2 else super().pair(first, second)

    def scattered(self, length: int, dtype: DType) -> Array:
        if length > _FEW_ENTRIES:
            return super().scattered(length, dtype)
        if dtype not in _SCATTERED:
            _SCATTERED[dtype] = super().scattered(_FEW_ENTRIES, dtype)
        return _SCATTERED[dtype][:length]

    # Products

    def product(self, left: Array, right: Array) -> Array:
        if not right.ndim == 2 == left.ndim:
            return left @ right
        if left.size < _FEW_ENTRIES or 2 * left.size * right.shape[1] < threads.BLAS_FROM:
            return left.dot(right)  # `dot` starts in half the time
        with threads.serial_blas(False):
            return left @ right

    def gram(self, matrix: Array) -> Array:
        n, d = matrix.shape[-2:]
        flops = n * d * d
        if d > _NARROW and matrix.dtype.kind == "c" and matrix.ndim == 2 and matrix.flags.c_contiguous:
            return self._complex_gram(matrix)
        if matrix.ndim == 2 and n < _LONG and flops < threads.SHARED_FROM:
            return matrix.T.conj().dot(matrix)
        if matrix.ndim == 2 and threads.SHARED_FROM <= flops < threads.BLAS_FROM:
            return self.summed(lambda rows: adjoint(rows) @ rows, self._shares_of(matrix), flops)
        if matrix.ndim > 2 or not (1 < d <= _NARROW and n >= _LONG):
            return self.product(adjoint(matrix), matrix)
        # BLAS's routine for a matrix times itself is slow for few columns. Leaving one out avoids it.
        gram = np.empty((d, d), matrix.dtype)
        gram[:, 1:] = self.long_product(matrix, matrix[:, 1:])
        gram[1:, 0] = gram[0, 1:].conj()
        gram[0, 0] = self.squares(matrix[:, :1])[0]
        return gram

    def _complex_gram(self, matrix: Array) -> Array:
        """NumPy uses the symmetry of a Gram matrix only if it is real. So real and imaginary parts count as columns."""
        of_parts = self.gram(matrix.view(real_dtype(matrix.dtype)))
        real = of_parts[0::2, 0::2] + of_parts[1::2, 1::2]
        imaginary = of_parts[0::2, 1::2] - of_parts[1::2, 0::2]
        return real + 1j * imaginary

    def _shares_of(self, matrix: Array) -> list[Array]:
        """Its rows, in one part for each thread."""
        height = -(-len(matrix) // self.workers())
        return [matrix[start : start + height] for start in range(0, len(matrix), height)]

    def row_norms(self, matrix: Array, right: Array) -> Array:
        if matrix.ndim > 2 or len(right) < _TRIANGLE_PANEL:
            return super().row_norms(matrix, right)
        # Most factors are triangular. Multiplied by panels of columns, their zeros cost nothing.
        depths = panel_depths(right, _TRIANGLE_PANEL)

        def of_rows(rows: Array) -> Array:
            norms = np.zeros(len(rows))
            for index, depth in enumerate(depths):
                panel = right[:depth, index * _TRIANGLE_PANEL : (index + 1) * _TRIANGLE_PANEL]
                norms += self.squares(panel.T @ rows[:, :depth].T)
            return norms

        return np.concatenate(self.shared_out(of_rows, self._shares_of(matrix), flops=len(matrix) * right.size))

    # Sums

    def inner(self, left: Array, right: Array) -> Array:
        is_one_real_column = left.shape[1:] == (1,) == right.shape[1:] and left.dtype.kind == "f" == right.dtype.kind
        if is_one_real_column:
            return left.T.dot(right)[0]
        has_long_columns = (
            left.ndim == 2 and len(left) > _FEW_ENTRIES and left.flags.f_contiguous and right.flags.f_contiguous
        )
        has_many_short_sums = (
            left.shape[-1] > 1 and left.size > _FEW_ENTRIES and left.dtype.kind == "f" and not has_long_columns
        )
        if has_many_short_sums and right.dtype.kind == "f":
            return np.einsum("...ij,...ij->...j", left, right)  # which goes along the memory, and not down each column
        return np.vecdot(left, right, axis=-2).real  # type: ignore[call-overload]  # NumPy's stub lacks `axis`

    def squares(self, matrix: Array) -> Array:
        if matrix.ndim == 2 and matrix.dtype.kind == "f":
            if matrix.shape[1] == 1:
                return matrix.T.dot(matrix)[0]
            if matrix.size <= _FEW_ENTRIES:
                return np.vecdot(matrix.T, matrix.T)
        return self.inner(matrix, matrix)

    def weighted_squares(self, matrix: Array, weights: Scalar) -> Array:
        is_real_matrix = matrix.ndim == 2 and matrix.dtype.kind == "f"
        if is_real_matrix and matrix.shape[1] == 1:
            column = matrix.ravel()
            if isinstance(weights, float):
                return weights * column.dot(column)
            return (weights * matrix).ravel().dot(column)
        if isinstance(weights, float):
            return weights * self.squares(matrix)
        if matrix.size > _FEW_ENTRIES and matrix.dtype.kind == "f":
            return np.einsum("...ij,...ij,...ij->...j", matrix, matrix, weights)  # with no temporary
        if is_real_matrix and weights.size == len(matrix):
            return weights.ravel().dot(matrix * matrix)
        return self.inner(matrix, weights * matrix)

    def total_weighted_squares(self, matrix: Array, weights: Array) -> Scalar:
        if matrix.ndim > 2:
            return super().total_weighted_squares(matrix, weights)
        return float(np.vdot(matrix, weights * matrix).real)

    def summary(self, values: Array) -> Summary:
        if values.ndim > 1:
            return super().summary(values)
        numbers = values.tolist()  # Python's own arithmetic is several times faster than that of NumPy's scalars
        if len(numbers) == 1:
            return Summary(numbers[0], numbers[0], numbers[0])
        total = sum(numbers)
        most = max(numbers) if math.isfinite(total) else math.nan  # `max` can overlook a NaN
        return Summary(min(numbers), most, total)

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        n = len(rows)
        one_in_each_column = (np.ones(n), groups, np.arange(n + 1))
        membership = _loading.module("scipy.sparse").csc_array(one_in_each_column, shape=(count, n))
        return membership @ rows

    def total(self, terms: Array) -> Array:
        # NumPy sums pairwise only along contiguous entries, so the halves are added here until few terms are left.
        while len(terms) > _PLAIN_SUM and terms[0].size > 1:
            half = len(terms) // 2
            pairs = terms[:half] + terms[half : 2 * half]
            if len(terms) % 2:
                pairs[:1] += terms[-1:]
            terms = pairs
        return terms.sum(axis=0)

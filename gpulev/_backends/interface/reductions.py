"""Sums, extremes and selections, for which each library has its own fastest form."""

from dataclasses import dataclass

from ..array_types import Array, Count, Flag, Scalar
from .array_library import ArrayLibrary


@dataclass(slots=True)
class Summary:
    """The extremes and the sum of some values. For a batch, each field has one entry for each member."""

    least: Scalar
    most: Scalar  # NaN if any value is
    total: Scalar


class Reductions(ArrayLibrary):
    """Operations that make few numbers of many."""

    def total(self, terms: Array) -> Array:
        """The sum over the first axis, added as a tree so that rounding does not grow with the number of terms."""
        return terms.sum(axis=0)

    def product(self, left: Array, right: Array) -> Array:
        """left @ right, for code that runs on matrices so small that the cost of a call counts."""
        return left @ right

    def inner(self, left: Array, right: Array) -> Array:
        """The real parts of the inner products of matching columns: (..., d, k) and (..., d, k) give (..., k)."""
        return (left.conj() * right).real.sum(axis=-2)

    def squares(self, matrix: Array) -> Array:
        """The squared norms of the columns: (..., d, k) gives (..., k)."""
        return self.inner(matrix, matrix)

    def weighted_squares(self, matrix: Array, weights: Scalar) -> Array:
        """The same with a weight for each row, of shape (..., d, 1), or one for all. See `per_target`."""
        return self.inner(matrix, weights * matrix)

    def total_weighted_squares(self, matrix: Array, weights: Array) -> Scalar:
        """The sum of those over the columns."""
        return self.weighted_squares(matrix, weights).sum(axis=-1)

    def summary(self, values: Array) -> Summary:
        """The extremes and the sum over the last axis, which is short."""
        least = values.min(axis=-1)
        most = values.max(axis=-1)
        total = values.sum(axis=-1)
        # Not every library's maximum passes a NaN on, but its sum does.
        nan_unless_finite = total * 0
        return Summary(least=least, most=most + nan_unless_finite, total=total)

    def per_member(self, value: Scalar) -> Scalar:
        """One number for each member of a batch, with a new last axis to broadcast against. A float needs none."""
        return value if isinstance(value, float) else value[..., None]

    def per_target(self, values: Array) -> Array:
        """One number for each right-hand side, in the form that is quickest for arithmetic. `as_targets` undoes it."""
        return values

    def as_targets(self, values: Array) -> Array:
        return values

    def lesser(self, first: Array, second: Array) -> Array:
        """The smaller of each pair of numbers from `per_target`."""
        return self.xp.minimum(first, second)

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        """The columns of `first` that are flagged, and those of `second` elsewhere. It may be one of the two itself."""
        return self.xp.where(flags, first, second)

    def any(self, flags: Flag) -> Flag:
        """Whether any of the flags is true."""
        return flags if isinstance(flags, bool) else flags.any()

    def peaks(self, matrix: Array) -> Array:
        """The largest magnitude in each column. It is not finite where an entry is not."""
        return self.xp.abs(matrix).max(axis=0)

    def largest(self, values: Array, count: int) -> Array:
        """The positions of the `count` largest values of a vector, largest first."""
        xp = self.xp
        left_out = values.shape[0] - count
        chosen = xp.argpartition(values, left_out)[left_out:]
        return chosen[xp.argsort(-values[chosen])]

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        """The sum of the rows of each group, of shape (count, k). Row i of `rows` (n, k) belongs to groups[i]."""
        xp = self.xp
        # A complex column is added as two real ones.
        real_columns = 2 * rows.shape[1] if rows.dtype.kind == "c" else rows.shape[1]
        sums = xp.zeros((count, real_columns), self.float_dtype)
        real_rows = xp.ascontiguousarray(self.upcast(rows)).view(self.float_dtype)
        xp.add.at(sums, groups, real_rows)
        return sums.view(self.upcast_dtype(rows.dtype))

    def zero_at(self, values: Array, positions: Array) -> Array:
        """A copy of `values` that is zero at `positions`. The position len(values) is ignored."""
        padded = self.xp.concatenate([values, values[:1]])
        padded[positions] = 0
        return padded[:-1]

    def leading(self, matrix: Array, count: Count) -> Array:
        """The first `count` columns. A traced backend keeps the shape and zeroes the others."""
        return matrix[:, : int(count)]

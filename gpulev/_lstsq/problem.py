"""A least-squares problem over rows of any storage, kept in the range where squares neither overflow nor underflow.

Two kinds of factor stand between a `Problem` and the caller's data. The columns of A and of b may be scaled, and the
square roots of the weights may be multiplied by a common gain. All are powers of two, so scaling rounds nothing. The
methods named `unscale_...` take results back to the caller's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._backends import (
    Array,
    Backend,
    Flag,
    Key,
    OutOfRangeError,
    Scalar,
    T,
    adjoint,
    column_squares,
    epsilon,
    float_range,
    real_dtype,
    tree,
)
from .._backends.arrays import single_dtype
from .._backends.derivatives import Operands
from .._backends.kernels import Gram
from .._rows import Rows
from .equations import Gradient, default_rcond, gradient_at
from .guards import in_safe_range


def _finite_gain(rows: Rows) -> Array:
    """Without float64 the gain may be infinite, which must leave a ridge of zero at zero."""
    backend = rows.backend
    gain = backend.cast(backend.xp.asarray(rows.sqrt_weight_gain), backend.float_dtype)
    return backend.xp.minimum(gain, float_range(backend.float_dtype)[1] / 2**24)


@tree("rows", "sqrt_ridge", "metric", "rcond", "is_finite")
@dataclass(frozen=True)
class Problem:
    """Minimise |rows x - b|^2 + ridge |metric x|^2, and among minimisers |metric x|.

    The passes here are those of M, which is `rows` with the penalty's rows beneath them.
    """

    rows: Rows
    sqrt_ridge: Array | None
    metric: Array  # (d,): each column's scale, or 0 for an intercept
    rcond: Scalar
    is_finite: Flag = True  # False once a traced backend, which cannot raise, has met bad values

    @classmethod
    def of(cls, rows: Rows, ridge: Scalar | None = None, rcond: Scalar | None = None) -> Problem:
        """`ridge` is in the caller's units."""
        backend = rows.backend
        sqrt_ridge = None
        if ridge is not None:
            sqrt_ridge = backend.xp.sqrt(backend.xp.asarray(ridge, dtype=backend.float_dtype))
            if rows.sqrt_weight_gain is not None:
                sqrt_ridge = sqrt_ridge * _finite_gain(rows)
        if rcond is None:
            rcond = default_rcond(rows.dtype, rows.shape[1])
        return cls(rows=rows, sqrt_ridge=sqrt_ridge, metric=rows.metric(), rcond=rcond)

    @property
    def backend(self) -> Backend:
        return self.rows.backend

    @property
    def eps(self) -> float:
        """The machine epsilon of the data."""
        return epsilon(self.rows.dtype)

    @property
    def sqrt_penalty(self) -> Array | None:
        """(d,): the diagonal of the rows that the ridge adds to the matrix."""
        return None if self.sqrt_ridge is None else self.sqrt_ridge * self.metric

    @property
    def penalty(self) -> Array | None:
        """(d, 1): what those rows add to the diagonal of the Gram matrix."""
        sqrt_penalty = self.sqrt_penalty
        return None if sqrt_penalty is None else (sqrt_penalty * sqrt_penalty)[:, None]

    def without_b(self) -> Problem:
        return replace(self, rows=self.rows.without_b())

    def in_double(self) -> Problem:
        """The same problem with its passes in the highest precision. The cutoff stays that of the data."""
        return replace(self, rows=replace(self.rows, dtype=self.backend.upcast_dtype(self.rows.dtype)))

    def without_ridge(self) -> Problem:
        return replace(self, sqrt_ridge=None)

    # Passes. Those that can come first in a solve check the range of the data as a by-product.

    def gram(self, of_rows: Gram | None = None) -> Gram:
        """M^H M, M^H b and the squared norms of b. `of_rows` spares the pass, if `rows.gram()` is known."""
        xp = self.backend.xp
        gram = self.rows.gram() if of_rows is None else of_rows
        gram = gram._replace(matrix=self._with_penalty(gram.matrix))
        self.check_range(xp.concatenate([gram.matrix.diagonal().real, gram.b_squares]))
        return gram

    def preconditioned_gram(self, right: Array) -> Gram:
        """The same for the matrix M right."""
        gram = self.rows.gram(right)
        sqrt_penalty = self.sqrt_penalty
        if sqrt_penalty is None:
            return gram
        penalty_rows = sqrt_penalty[:, None] * right
        return gram._replace(matrix=gram.matrix + adjoint(penalty_rows) @ penalty_rows)

    def single_gram(self) -> Gram:
        """`gram` from a pass in single precision. Its matrix is NaN if the data is beyond that range."""
        xp = self.backend.xp
        scale, b_scale = self.rows.scale, self.rows.b_scale
        matrix, cross, b_squares = replace(self.rows, scale=None, b_scale=None).single_gram()
        squares = xp.concatenate([matrix.diagonal().real, b_squares])
        matrix = xp.where(xp.all(in_safe_range(squares, single_dtype(self.rows.dtype))), matrix, math.nan)
        if scale is not None:
            matrix = scale[:, None] * matrix * scale[None, :]
            cross = scale[:, None] * cross
        if b_scale is not None:
            cross = cross * b_scale[None, :]
            b_squares = b_squares * b_scale**2
        return Gram(matrix=self._with_penalty(matrix), cross=cross, b_squares=b_squares)

    def _with_penalty(self, gram: Array) -> Array:
        penalty = self.penalty
        return gram if penalty is None else gram + self.backend.xp.diag(penalty[:, 0])

    def gradient(self, x: Array) -> Gradient:
        return gradient_at(self, x)

    def triangle(self) -> Array:
        """R of the QR factorization of [M b], with at least as many rows as M has columns."""
        triangle = self._above_penalty(self.rows.triangle())
        if self.sqrt_ridge is not None:
            triangle = self.rows.triangle_of(triangle)
        self.check_range(column_squares(triangle))
        return triangle

    def sketched_triangle(self, key: Key, size: int, nonzeros: int | None, in_single: bool = False) -> Array:
        """The same for a sketch of [rows b]. The penalty's rows are not sketched."""
        sketch = self.rows.sketch(key, size, nonzeros, in_single)
        triangle = self.rows.triangle_of(self._above_penalty(sketch))
        self.check_range(column_squares(triangle))
        return triangle

    def _above_penalty(self, top: Array) -> Array:
        """Rows of [M b] above those of the penalty. Without one, rows of zeros make up for having fewer than d."""
        xp = self.backend.xp
        d = self.rows.shape[1]
        sqrt_penalty = self.sqrt_penalty
        if sqrt_penalty is not None:
            return xp.concatenate([top, sqrt_penalty[:, None] * xp.eye(d, top.shape[1], dtype=top.dtype)])
        if len(top) < d:
            return xp.concatenate([top, xp.zeros((d, top.shape[1]), top.dtype)])
        return top

    # Scaling

    def check_range(self, squares: Array) -> None:
        """Given the squared norms of the columns of [M b], raise `OutOfRangeError` if they call for scaling."""
        if self.rows.scale is None:
            self._check(squares, Rows.with_unit_weights)

    def check_b_range(self, squares: Array) -> None:
        """The same for the columns of b alone."""
        if self.rows.b_scale is None:
            self._check(squares, lambda rows: rows)

    def _check(self, squares: Array, as_it_will_be_scaled: Callable[[Rows], Rows]) -> None:
        is_safe = self.backend.xp.asarray(in_safe_range(squares, self.rows.dtype))
        if is_safe.all():
            return
        # A square of zero may have underflowed. Only a pass for the largest entries can tell.
        peaks = as_it_will_be_scaled(self.rows).column_peaks()
        is_zero = (peaks[-len(squares) :] == 0) & (squares == 0)
        if not (is_safe | is_zero).all():
            raise OutOfRangeError(peaks)

    def rescaled(self, peaks: Array | None = None, uniformly: bool = False) -> Problem:
        """The problem in units where every column peaks near 1, or `uniformly` so that the largest of them does.

        `peaks` spares a pass, if the largest magnitudes of the columns of [rows b] under unit weights are known.
        """
        backend = self.backend
        xp = backend.xp
        rows = self.rows.with_unit_weights()
        d = rows.shape[1]
        sqrt_ridge = self.sqrt_ridge
        if sqrt_ridge is not None and rows is not self.rows:
            sqrt_ridge = sqrt_ridge * rows.sqrt_weight_scale
        peaks, is_finite = backend.checked_finite(backend.upcast(rows.column_peaks() if peaks is None else peaks))

        matrix_peaks = peaks[:d]
        if sqrt_ridge is not None:
            matrix_peaks = xp.maximum(matrix_peaks, sqrt_ridge * self.metric)
            is_finite = is_finite & backend.checked_finite(sqrt_ridge)[1]
        if uniformly:
            matrix_peaks = xp.broadcast_to(matrix_peaks.max(), (d,))
        scale = self._inverse_power_of_two(matrix_peaks)
        b_scale = None if rows.b is None else self._inverse_power_of_two(peaks[d:])
        return Problem(
            rows=replace(rows, scale=scale, b_scale=b_scale),
            sqrt_ridge=sqrt_ridge,
            metric=self.metric * backend.upcast(scale),
            rcond=self.rcond,
            is_finite=is_finite,
        )

    def with_b_rescaled(self, peaks: Array | None) -> Problem:
        """The same for the columns of b alone."""
        backend = self.backend
        peaks = backend.upcast(self.rows.column_peaks() if peaks is None else peaks)
        b_peaks, is_finite = backend.checked_finite(peaks[self.rows.shape[1] :])
        rows = replace(self.rows, b_scale=self._inverse_power_of_two(b_peaks))
        return replace(self, rows=rows, is_finite=self.is_finite & is_finite)

    def _inverse_power_of_two(self, peaks: Array) -> Array:
        """The powers of two that bring the peaks between 1/2 and 1, as far as the working precision has them."""
        xp = self.backend.xp
        least, most = float_range(self.rows.dtype)
        peaks = xp.clip(xp.where(peaks > 0, peaks, 0.5), 4 * least, most / 8)
        mantissas = xp.frexp(peaks)[0]
        return self.backend.cast(mantissas / peaks, real_dtype(self.rows.dtype))

    # Back to the caller's units

    def unscale_coefficients(self, vectors: Array) -> Array:
        """Coefficients of the columns of M, as coefficients of those of A."""
        scale = self.rows.scale
        return vectors if scale is None else vectors * self.backend.upcast(scale)[:, None]

    def unscale_solution(self, x: Array) -> Array:
        """The same for a solution, which is also in the units of b."""
        return x * self._solution_units()

    def _solution_units(self) -> Scalar:
        scale, b_scale = self.rows.scale, self.rows.b_scale
        units = 1.0 if scale is None else self.backend.upcast(scale)[:, None]
        return units if b_scale is None else units / self.backend.upcast(b_scale)[None, :]

    def survives_unscaling(self, x: Array, returned: Array) -> Array:
        """For each column of x, whether `returned` has it in the caller's units without over- or underflow."""
        backend = self.backend
        xp = backend.xp
        if self.rows.scale is None and self.rows.b_scale is None:  # data in the safe range has its solutions in range
            return xp.isfinite(returned).all(axis=0)
        units = self._solution_units()
        recovered = xp.where(units > 0, backend.upcast(returned) / xp.where(units > 0, units, 1), 0)
        size = xp.abs(x).max(axis=0)
        if self.rows.scale is not None:  # then columns and b peak near 1, and a far smaller x does nothing for the fit
            size = size + 1
        return (xp.abs(recovered - x) <= 2 * self.eps * size[None, :]).all(axis=0)

    def unscale_column_norms(self, norms: Array) -> Array:
        """Norms of the columns of M, without the columns' scales."""
        return norms if self.rows.scale is None else norms / self.rows.scale

    def unscale_norms(self, norms: Array) -> Array:
        """Norms of weighted rows, under the caller's weights."""
        gain = self.rows.sqrt_weight_gain
        return norms if gain is None else norms / gain

    def unscale_whitener(self, whitener: Array) -> Array:
        """A whitener for the caller's weights."""
        gain = self.rows.sqrt_weight_gain
        return whitener if gain is None else whitener * gain

    @property
    def weight_units(self) -> tuple[Array, Array] | None:
        """The factors on the square roots of the stored weights and of the caller's ridge, if there are weights."""
        rows = self.rows
        if rows.weights is None:
            return None
        one = self.backend.xp.ones((), self.backend.float_dtype)
        on_weights = one if rows.sqrt_weight_scale is None else rows.sqrt_weight_scale
        on_ridge = one if rows.sqrt_weight_gain is None else _finite_gain(rows)
        return on_weights, on_ridge

    def operands(self, rows: Rows, ridge: Scalar | None, b: Array | None = None) -> Operands:
        """What a result is a function of, for its derivative. `rows` are the caller's, which are not detached."""
        return Operands(a=rows.storage.a, b=b, weights=rows.weights, ridge=ridge, units=self.weight_units)

    def nan_if_invalid(self, result: Array) -> Array:
        """NaN in place of a result that was computed from bad values."""
        return result if self.is_finite is True else self.backend.xp.where(self.is_finite, result, math.nan)


def in_range(algorithm: Callable[[Problem], T], problem: Problem, uniformly: bool = False) -> T:
    """Run an algorithm, on scaled data if need be.

    An eager backend learns from the algorithm's own first pass whether that is needed. A traced one scales up front,
    which takes a pass more, but compiles each kernel once.
    """
    return problem.backend.try_or_recover(
        lambda: algorithm(problem), lambda peaks: algorithm(problem.rescaled(peaks, uniformly))
    )


def with_b_in_range(algorithm: Callable[[Problem], T], problem: Problem) -> T:
    """The same where the matrix is in range already."""
    return problem.backend.try_or_recover(
        lambda: algorithm(problem), lambda peaks: algorithm(problem.with_b_rescaled(peaks))
    )

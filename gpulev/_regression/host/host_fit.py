"""The small parts of a fit, on the host and in double precision, and the passes and refits that start from there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._backends import Array, Scalar, T, adjoint, epsilon
from ..._inputs import Data
from ..._inputs.precision import working_dtype
from .. import coefficients, dominance
from ..balancing import balanced
from ..fit import LARGEST_NULL_NOISE, Fitted, fit
from .rounding import FEW_ROUNDINGS

_OUTLIER = 8  # times the largest other entry of its column
_WEAKEST_MARGIN = 4  # by which the estimated condition may be too high
_MOST_STEPS = 8  # of `sharpened`. Each gains nearly the digits of the working precision
_CANCELLATION = 4  # times the shortest length for unit columns, from which a solution is too long for its residuals
_LIGHT_PARTS = 100  # y is held by rows of high leverage if the others have at most one part in so many of its norm


def _in_double(values: Scalar) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(np.result_type(array, float), copy=False)


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    """Rows scaled to unit length. Zero rows stay zero."""
    peaks = abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(peaks > 0, peaks, 1)  # so that no square overflows
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1)


@dataclass(frozen=True)
class HostFit:
    """A view of a fit from the host. Each part is fetched when it is first read.

    Coefficients here are in the caller's units, but with any intercept last and for centred columns. Residuals and
    whitened vectors are in the units of the fitted problem, which may be scaled.
    """

    data: Data
    fitted: Fitted

    def fetch(self, small: Scalar) -> np.ndarray:
        """A small result of a pass, on the host and in double precision. Flags become 0 and 1."""
        if isinstance(small, float):
            return _in_double(small)
        return _in_double(self.fitted.problem.backend.to_host(small))

    def run(self, algorithm: Callable[..., T], *operands: np.ndarray, **options: object) -> T:
        """Run `algorithm(rows, fitted, *operands, **options)`, with small operands from the host."""
        backend = self.fitted.problem.backend
        return self.data.run(algorithm, self.fitted, *map(backend.asarray, operands), **options)

    # The operands, and their scales in the fitted problem

    def _scale(self, scale: Array | None) -> np.ndarray:
        return np.ones(()) if scale is None else self.fetch(scale)

    def _per_row(self, operand: Array) -> np.ndarray:
        collected = self.data.rows.storage.collected(operand)
        return _in_double(self.data.backend.to_host(collected)).ravel()

    @cached_property
    def y(self) -> np.ndarray:
        assert self.data.rows.b is not None
        return self._per_row(self.data.rows.b)

    @cached_property
    def weights(self) -> np.ndarray:
        """(n,), with ones if there are none."""
        given = self.data.rows.weights
        return np.broadcast_to(1.0, self.data.shape[0]) if given is None else self._per_row(given)

    @cached_property
    def y_scale(self) -> float:
        """The factor on y."""
        return self._scale(self.fitted.problem.rows.b_scale).item()

    @cached_property
    def sqrt_weight_scale(self) -> float:
        """The factor on the square roots of the weights."""
        return self._scale(self.fitted.problem.rows.sqrt_weight_scale).item()

    def sqrt_weight(self, row: int) -> float:
        """The square root of a row's weight, as the fitted problem has it."""
        return float(np.sqrt(self.weights[row])) * self.sqrt_weight_scale

    @cached_property
    def shift(self) -> np.ndarray:
        """What was taken off each column but the intercept's."""
        shift = self.data.rows.shift
        return np.zeros(self.d - 1) if shift is None else _in_double(self.data.backend.to_host(shift))

    @cached_property
    def _solution_units(self) -> np.ndarray:
        """The factors that take a solution of the fitted problem to the coefficients here."""
        return self._scale(self.fitted.problem.rows.scale) / self.y_scale

    @cached_property
    def units(self) -> np.ndarray:
        """For each column, the coefficient that makes it a unit vector of the fitted problem."""
        return self._solution_units / self.fetch(self.fitted.preconditioner.column_norms)

    # The solution and its whitener

    @property
    def d(self) -> int:
        """The number of fitted columns."""
        return len(self.x)

    @property
    def rank(self) -> int:
        return int(self.fitted.preconditioner.rank)

    @property
    def residual_squares(self) -> float:
        return float(self.fitted.refined.residual_squares[0])

    @cached_property
    def r_inverse(self) -> np.ndarray:
        """The whitener for unit columns."""
        return self.fetch(self.fitted.preconditioner.r_inverse)

    @cached_property
    def whitener(self) -> np.ndarray:
        """(d, d): takes a whitened vector to coefficients."""
        return self.units[:, None] * self.r_inverse

    @cached_property
    def x(self) -> np.ndarray:
        """(d,): the solution to compute residuals from."""
        return self.fetch(self.fitted.refined.x)[:, 0] * self._solution_units

    @cached_property
    def shortest_x(self) -> np.ndarray:
        """(d,): the solution of minimum norm."""
        return self.fetch(self.fitted.reported_x)[:, 0] * self._solution_units

    @cached_property
    def is_estimable(self) -> np.ndarray:
        """A flag for each coefficient, in the caller's order."""
        return self.fetch(self.run(coefficients.estimable)) > 0

    def to_callers(self, vectors: np.ndarray) -> np.ndarray:
        """Columns of coefficients for the matrix as given, with any intercept first."""
        if not self.data.rows.has_intercept:
            return vectors
        slopes = vectors[:-1]
        intercept = vectors[-1:] - self.shift[None, :] @ slopes
        return np.concatenate([intercept, slopes])

    # What rounding errors leave undecided

    @cached_property
    def cutoff(self) -> float:
        """The value of 1 - h below which a row or a cluster is dominant."""
        with self.data.rows.storage.computing():
            return float(dominance.cutoff(self.fitted))

    @cached_property
    def noise(self) -> float:
        """What rounding errors can make of sqrt(1 - h) where it is zero."""
        return 4 * float(self.fitted.leverage_error)

    @property
    def resolution(self) -> float:
        """The value of sqrt(1 - h) below which those errors cost too many digits."""
        return max(1e-4, self.noise**0.5)

    @cached_property
    def cosine_noise(self) -> float:
        """What rounding errors can make of the cosine between two orthogonal whitened vectors."""
        eps = self.fitted.problem.eps
        condition = float(self.fitted.preconditioner.condition)
        return float(np.clip(64 * eps * condition, eps**0.5, LARGEST_NULL_NOISE))

    # The next methods take orthonormal whitened directions, of shape (d, k). A coefficient's part in them is the
    # cosine between them and its row of the whitener, whose square is their share of its classical variance.

    @cached_property
    def _callers_unit_rows(self) -> np.ndarray:
        return _unit_rows(self.to_callers(self.whitener))

    @cached_property
    def _own_unit_rows(self) -> np.ndarray:
        return _unit_rows(self.r_inverse)

    def moved_by(self, directions: np.ndarray) -> np.ndarray:
        """Which of the caller's coefficients change along the directions."""
        cosines = np.linalg.norm(self._callers_unit_rows @ directions, axis=1)
        return cosines > self.cosine_noise

    def mostly_along(self, directions: np.ndarray) -> np.ndarray:
        """Which of the caller's coefficients have most of their classical variance along the directions."""
        cosines = np.linalg.norm(self._callers_unit_rows @ directions, axis=1)
        return cosines**2 > 0.5

    def null_vectors(self, directions: np.ndarray) -> np.ndarray:
        """An orthonormal basis, for unit columns, of the coefficients along the directions. Noise is cleared."""
        cosines = np.linalg.norm(self._own_unit_rows @ directions, axis=1, keepdims=True)
        is_moved = cosines > self.cosine_noise
        basis, _ = np.linalg.qr((self.r_inverse @ directions) * is_moved)
        return basis * is_moved

    # Rows, and the fit without some of them

    def gathered(self, numbers: np.ndarray) -> np.ndarray:
        """The weighted rows with these numbers, whose products with coefficients are in the units of the residuals."""
        return self.fetch(self.run(dominance.gathered, numbers, self.weights[numbers])) * self.y_scale

    def _without(self, numbers: np.ndarray) -> Data:
        """The data with weight zero on these rows."""
        rows = self.data.rows
        weights = np.array(self.weights)
        weights[numbers] = 0
        with rows.storage.computing():
            return replace(self.data, rows=replace(rows, weights=rows.storage.align(weights)))

    def have_outliers(self, peaks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Which rows or clusters have an entry that dwarfs all others in its column, where those are not all zero.

        `peaks` has a row for each, with the largest magnitudes in its `gathered` rows. `numbers` are all those rows.
        """
        other_rows = self._without(numbers)
        other_peaks = self.fetch(other_rows.run(dominance.peaks_under, self.fitted)) * self.y_scale
        second_largest = np.partition(np.vstack([peaks, other_peaks]), -2, axis=0)[-2]
        is_outlier = (peaks > _OUTLIER * second_largest) & (second_largest > 0)
        return is_outlier.any(axis=1)

    def refitted_without(self, numbers: np.ndarray) -> "HostFit":
        """The fit of the other rows. Their columns are scaled anew, so it is accurate whatever the outliers were."""
        data = self._without(numbers)
        rcond = float(self.fitted.problem.rcond)
        fitted = data.run(fit, rcond, square=True)
        rcond_for_rounding = HostFit(data, fitted).rcond_for_rounding()
        if rcond_for_rounding > rcond:
            fitted = data.run(fit, rcond_for_rounding, square=True)
        return HostFit(data, sharpened(data, fitted))

    def rcond_for_rounding(self) -> float:
        """A cutoff that drops the weakest direction if only the rounding of the stored X gives it, and otherwise 0.

        An outlier can hide such a direction from the whole fit. `rounding.py` explains how centring magnifies it.
        """
        stored_dtype = working_dtype(self.data.backend, (self.data.rows.storage.a.dtype,))
        errors = np.full(self.d, epsilon(stored_dtype))  # of the unit columns
        if self.data.rows.has_intercept:
            errors[:-1] *= 1 + abs(self.shift) * self.units[:-1] / self.units[-1]
        if not FEW_ROUNDINGS * np.linalg.norm(errors[:, None] * self.r_inverse, axis=0).max() > 1:
            return 0.0
        above_weakest = _WEAKEST_MARGIN / float(self.fitted.preconditioner.condition)
        return min(FEW_ROUNDINGS * float(errors.max()), above_weakest)

    def relative_to(self, other: "HostFit") -> float:
        """The factor that takes residuals from the units of another fit to those of this one."""
        return (self.y_scale / other.y_scale) * (self.sqrt_weight_scale / other.sqrt_weight_scale)


def sharpened(data: Data, fitted: Fitted) -> Fitted:
    """The fit, refined further if its terms cancel, or if rows of high leverage hold nearly all of y.

    A backward stable solve errs by eps |y|, which may then be more than all the other rows have.
    """
    if _needs_balancing(HostFit(data, fitted)):
        fitted = data.run(balanced, fitted)

    eps = fitted.problem.eps
    y_norm = float(fitted.preconditioner.b_norms[0])
    residual_norm = float(fitted.refined.residual_squares[0]) ** 0.5
    if not is_nearly_exact(residual_norm, y_norm, eps):
        return fitted

    previous_squares = np.inf
    for _ in range(_MOST_STEPS):
        step = data.run(dominance.step_without_rounding, fitted)
        if float(step.light_y_squares[0]) ** 0.5 > y_norm / _LIGHT_PARTS:
            break
        shortest_x = fitted.shortest_x
        if shortest_x is not None:
            with data.rows.storage.computing():
                shortest_x = shortest_x + (step.x - fitted.refined.x)
        refined = fitted.refined._replace(x=step.x, residual_squares=step.residual_squares)
        fitted = fitted._replace(refined=refined, shortest_x=shortest_x)

        squares = float(step.residual_squares[0])
        has_stalled = squares >= previous_squares * (1 - 64 * eps)
        if has_stalled:
            break
        previous_squares = squares
    return fitted


def is_nearly_exact(residual_norm: float, y_norm: float, eps: float) -> bool:
    """Whether the residuals are so small that an error of eps |y| takes half of their digits."""
    return residual_norm < 4 * eps**0.5 * y_norm


def _needs_balancing(fit: HostFit) -> bool:
    """Whether the minimum-norm solution lies far out along the null space, or has left the fit on its way there."""
    if fit.rank == fit.d:
        return False
    preconditioner = fit.fitted.preconditioner
    null_basis = fit.fetch(preconditioner.null_basis)
    x = fit.fetch(fit.fitted.refined.x) * fit.fetch(preconditioner.column_norms)[:, None]  # for unit columns

    balanced_x = x - null_basis @ (adjoint(null_basis) @ x)
    has_cancelling_terms = abs(x).max() > _CANCELLATION * abs(balanced_x).max()
    misfit = fit.fetch(preconditioner.r_factor) @ x - fit.fetch(preconditioner.projected_b)
    has_strayed = abs(misfit).max() > fit.cosine_noise * float(preconditioner.b_norms[0])
    return bool(has_cancelling_terms or has_strayed)

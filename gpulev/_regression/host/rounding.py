"""Columns that are independent only through the rounding of their stored values.

Celsius and kelvin differ by a constant, and by rounding errors in proportion to 293. Centring, or absorbing a factor,
removes the constant and keeps the errors. Beside what is left of the columns they are far above the rank's cutoff, so
a plain fit takes them for a regressor, with slopes like 1e12.

So where a fit's condition allows for that, it is repeated without the directions v that have

    |centred X v| <= roundings * |diag(e) v|,

where e[j] is epsilon times the norm of column j as stored, or zero if that column holds whole numbers, which are exact.
`fit_with_intercept` does this for a matrix that is read in passes, and `fit_centred_columns` for one on the host.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.linalg

from ... import _loading
from ..._backends import Array, DType, Numbers, backend_named, epsilon
from ..._inputs import Data
from ..._lstsq.equations import default_rcond
from ..fit import Fitted
from .centres import Centres, centres_of, median, with_ones

T = TypeVar("T")
Result = TypeVar("Result")

# Rounding once leaves errors of at most 0.29 epsilons in the root mean square. A direction within the first limit is
# always dropped. One within the second may be a few roundings or coarse data, and is kept if y clearly depends on it.
_ONE_ROUNDING = 0.5
FEW_ROUNDINGS = 2.0
_SIGNIFICANCE = 1e-6  # of the F test for "clearly"
SUSPECT = 0.1  # the condition, times the largest relative error of a centred column, from which a fit is repeated
_NEGLIGIBLE = 16 * np.finfo(float).eps  # the relative error that the algebra here gives even an exact column


class Described(Protocol):
    """What `Solution` tells of a fit."""

    @property
    def rank(self) -> int | None: ...
    @property
    def condition(self) -> Numbers | float: ...
    @property
    def residual_norm(self) -> Numbers: ...


class Trial(NamedTuple, Generic[T]):
    """A fit of any kind, with the figures that fits are compared by. They are on the host, in the caller's units."""

    result: T
    rank: int | None
    condition: float
    residual_norms: np.ndarray  # (k,), with the weights
    slopes: np.ndarray  # (d, k), without the intercept

    @staticmethod
    def of_solution(result: Result, solution: Described, slopes: np.ndarray) -> "Trial[Result]":
        """The trial of a `result` that comes from this solution of `lstsq`."""
        return Trial(
            result=result,
            rank=solution.rank,
            condition=float(solution.condition),
            residual_norms=np.ravel(solution.residual_norm).astype(float),
            slopes=slopes.reshape(len(slopes), -1),
        )

    @staticmethod
    def of_fitted(result: Result, fitted: Fitted) -> "Trial[Result]":
        """The trial of a `result` that comes from this fit."""
        rows = fitted.problem.rows
        to_host = fitted.problem.backend.to_host

        def scale(values: Array | None) -> np.ndarray:
            return np.ones(1) if values is None else np.asarray(to_host(values), float).ravel()

        gain = 1.0 if rows.sqrt_weight_gain is None else float(rows.sqrt_weight_gain)
        with np.errstate(all="ignore"):
            norms = np.sqrt(to_host(fitted.refined.residual_squares)) / scale(rows.b_scale) / gain
            x = to_host(fitted.refined.x) * scale(rows.scale)[:, None] / scale(rows.b_scale)
        return Trial(
            result=result,
            rank=int(fitted.preconditioner.rank),
            condition=float(fitted.preconditioner.condition),
            residual_norms=norms,
            slopes=x[:-1] if rows.has_intercept else x,
        )


class ColumnErrors(NamedTuple):
    """Weighted norms, each of shape (d,)."""

    norms: np.ndarray  # of the centred columns
    stored: np.ndarray  # e, the bound on the rounding of their stored values
    computed: np.ndarray  # of the errors that centring them made


def holds_whole_numbers(values: np.ndarray, dtype: DType) -> np.ndarray:
    """Which columns hold only integers so small that `dtype` has room for a fraction, so that none was rounded off."""
    if values.dtype.kind == "c":
        return holds_whole_numbers(values.real, dtype) & holds_whole_numbers(values.imag, dtype)
    return ((values == np.rint(values)) & (abs(values) < 1 / epsilon(dtype))).all(axis=0)


def fit_with_intercept(
    data: Data, x_dtype: DType, fit: Callable[[Data, float | None], Trial[T]], centres: Centres | None = None
) -> T:
    """The result of `fit(data with a last column of ones, rcond)`, which is called once unless rounding is suspected.

    `x_dtype` is the working dtype of the matrix alone, before right-hand sides upcast it. The values must be concrete.
    """
    centres = centres_of(data) if centres is None else centres
    first = fit(with_ones(data, centres.values), None)

    # Rounding is magnified only in columns that lose most of their size to centring.
    sizes = abs(median(centres.sample)).astype(float)
    is_magnified = (sizes > centres.spreads) & ~holds_whole_numbers(centres.sample, x_dtype)
    errors = np.where(is_magnified, epsilon(x_dtype) * sizes, 0)
    offsets = np.where(is_magnified, centres.values, 0)
    if not _is_suspect(first, errors, centres.spreads):
        return first.result

    def refit(roundings: float) -> Trial[T]:
        shift, rcond = _partial_centring(centres, offsets, roundings * epsilon(x_dtype), data.rows.dtype)
        return fit(with_ones(data, shift), rcond)

    used_rows, sqrt_total_weight = _size_of(data)
    return _chosen(first, refit, errors * sqrt_total_weight, used_rows).result


def fit_centred_columns(
    columns: np.ndarray,
    weights: np.ndarray | None,
    errors: ColumnErrors,
    rows: int,
    fit: Callable[[np.ndarray], Trial[T]],
) -> T:
    """The result of `fit(columns)`, where any column that is a combination of others but for rounding is made one.

    `columns` may be the triangular factor of the centred matrix. `rows` are those in use, less the rank centred out.
    """
    first = fit(columns)
    if not _is_suspect(first, errors.stored, errors.norms):
        return first.result

    weighted = columns
    if weights is not None:
        used = weights > 0
        weighted = np.sqrt(weights[used, None]) * columns[used]
    triangle = np.asarray(backend_named("numpy").triangle(weighted))

    def refit(roundings: float) -> Trial[T]:
        combinations = _dependencies(triangle, errors, roundings)
        if not combinations:
            return first
        dependent = columns.copy(order="K")
        with np.errstate(all="ignore"):  # rows of weight zero may hold anything
            for column, (sources, coefficients) in combinations.items():
                dependent[:, column] = columns[:, sources] @ coefficients
        return fit(dependent)

    return _chosen(first, refit, errors.stored, rows).result


def _is_suspect(first: Trial[T], errors: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the weakest direction of a fit may be as small as the errors of columns that have these sizes."""
    relative_errors = errors / np.where(sizes > 0, sizes, np.inf)
    if first.rank is None:
        return False
    return bool(first.condition * relative_errors.max(initial=0) > SUSPECT)


def _chosen(first: Trial[T], refit: Callable[[float], Trial[T]], errors: np.ndarray, rows: int) -> Trial[T]:
    """The fit to keep. `refit(roundings)` leaves out the directions within that many times the `errors`."""

    def has_lower_rank(trial: Trial[T]) -> bool:
        return trial.rank is not None and first.rank is not None and trial.rank < first.rank

    reduced = refit(FEW_ROUNDINGS)
    if not has_lower_rank(reduced):
        return first
    if _fits_as_well(reduced, first, errors, rows):
        return reduced
    reduced = refit(_ONE_ROUNDING)
    return reduced if has_lower_rank(reduced) else first


def _fits_as_well(reduced: Trial[T], full: Trial[T], errors: np.ndarray, rows: int) -> bool:
    """Whether chance, and the errors in the columns, explain how much larger the residual is at the lower rank."""
    assert reduced.rank is not None and full.rank is not None
    dropped = full.rank - reduced.rank
    df_residual = rows - full.rank
    if df_residual <= 0:
        return True
    critical_f = _loading.module("scipy.special").fdtri(dropped, df_residual, 1 - _SIGNIFICANCE)
    by_chance = full.residual_norms * math.sqrt(1 + critical_f * dropped / df_residual)
    by_rounding = FEW_ROUNDINGS * errors @ abs(reduced.slopes)
    return bool((reduced.residual_norms <= by_chance + by_rounding).all())


def _size_of(data: Data) -> tuple[int, float]:
    """The number of rows in use, and the square root of their total weight."""
    if data.rows.weights is None:
        return data.shape[0], math.sqrt(data.shape[0])
    weights = data.backend.to_host(data.rows.storage.collected(data.rows.weights)).astype(float)
    gain = 1.0 if data.rows.sqrt_weight_gain is None else float(data.rows.sqrt_weight_gain)
    return int(np.count_nonzero(weights)), scipy.linalg.norm(np.sqrt(weights)) / gain


def _partial_centring(centres: Centres, offsets: np.ndarray, error: float, dtype: DType) -> tuple[np.ndarray, float]:
    """A shift and an rcond that drop the directions which are within `error` times the offsets of the columns.

    The rank is read from unit columns, at rcond times their largest singular value s. A column that keeps a share of
    its offset is divided by about share * offset, which puts its errors at that cutoff if share = error / (rcond s).
    Where the work is in a higher precision than X, the columns keep all of their offsets, and rcond rises instead.
    """
    rcond = default_rcond(dtype, len(offsets) + 1)

    # Estimate s from the sample, centred with about the right share.
    sample = centres.sample - centres.values + min(error / rcond, 1) * offsets
    sample = np.c_[sample, np.ones(len(sample))]
    peaks = abs(sample).max(axis=0)
    sample = sample[:, peaks > 0] / peaks[peaks > 0]  # so that no square overflows
    unit_columns = sample / np.linalg.norm(sample, axis=0)
    largest_singular_value = np.linalg.norm(unit_columns, 2)

    cutoff = error / largest_singular_value
    share = min(cutoff / rcond, 1)
    shift = (centres.values - share * offsets).astype(centres.values.dtype)
    return shift, float(cutoff / share)


def _dependencies(
    triangle: np.ndarray, errors: ColumnErrors, roundings: float
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each rounded column that others explain to within its errors: those others, and their coefficients."""
    # In units of its errors, and of as much again for the columns that explain it, a dependent column leaves under 1.
    units = math.sqrt(2) * roundings * errors.stored + errors.computed + _NEGLIGIBLE * errors.norms
    units = np.where(units > 0, units, 1)
    upper, order = scipy.linalg.qr(triangle / units, mode="r", pivoting=True)
    rank = int((abs(upper.diagonal()) > 1).sum())
    inverse = np.linalg.inv(upper[:rank, :rank])
    # Errors of norm 1 can give each independent column a coefficient up to this. It then has no part in a dependency.
    by_chance = np.linalg.norm(inverse, axis=1)

    combinations = {}
    for position, column in enumerate(order[rank:], start=rank):
        if not errors.stored[column] or not errors.norms[column]:
            continue  # an exact dependency, which the fit finds by itself

        # Explain the column by as few of the independent ones as will do.
        target = upper[:rank, position]
        coefficients = inverse @ target
        needed = np.flatnonzero(abs(coefficients) > by_chance)
        basis, r_factor = np.linalg.qr(upper[:rank, needed])
        projection = basis.conj().T @ target
        if np.linalg.norm(target - basis @ projection) <= 1:
            coefficients = np.linalg.solve(r_factor, projection)
        else:  # each of the other columns could be spared, but not all of them
            needed = np.arange(rank)
        sources = order[needed]
        combinations[int(column)] = (sources, coefficients * (units[column] / units[sources]))
    return combinations

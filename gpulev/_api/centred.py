"""Least squares with an intercept, on host data. The passes centre the columns as they read them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array
from .._inputs import Data, admit, admit_optional, opened
from .._rows.intercept import InterceptKernels, WithOnes
from .._rows.memory import Memory
from .arguments import settings_of
from .least_squares import solve, solve_and_score
from .results import Solution

_SAMPLE = 255  # rows whose medians are taken for the centres; any value within the spread will do
_OFF_CENTRE = 0.5  # spreads from which a dense matrix is centred
_SPARSE_OFF_CENTRE = 4  # the same for a sparse column, which is then nearly full anyway
_SUSPECT = 1e3  # the condition from which centring may have promoted rounding errors to data
_LEFT_IN = 1 / 32  # of the centre, which puts those errors just below the rank's cutoff


class Fit(NamedTuple):
    solution: Solution  # of the centred problem
    coefficients: Array
    intercept: Array
    leverage: Array | None


def fit(X: Any, y: Array, weights: Array | None, ridge: float, intercept: bool, rcond: Any, score: bool) -> Fit:
    with opened(X, name="X") as data:
        d, dtype = data.shape[1], data.rows.dtype
        data = data.with_operands(weights=admit_optional(weights, "sample_weight"))
        settings = settings_of(data.backend, ridge, rcond)

        def solved(data: Data, targets: Array) -> tuple[Solution, Array | None]:
            data = data.with_operands(admit(targets.astype(dtype, copy=False), "y"))
            return solve_and_score(data, y.shape, settings) if score else (solve(data, y.shape, settings), None)

        if not intercept:
            solution, leverage = solved(data, y)
            return Fit(solution, solution.x, 0.0, leverage)
        chosen = _typical_rows(len(y), weights)
        sample = data.rows.gather(chosen, np.ones(len(chosen)))
        centres, spreads, level = _median(sample), sample.std(axis=0, dtype=float), _median(y[chosen])
        far = abs(centres) > spreads * (_SPARSE_OFF_CENTRE if data.rows.storage.kernels.sparse else _OFF_CENTRE)
        centres, targets = (
            centres * (far if data.rows.storage.kernels.sparse else far.any()),
            np.subtract(y, level, dtype=np.result_type(y, dtype)),
        )

        def centred_at(shift: Array) -> Fit:
            storage = data.rows.storage
            ones = Memory(
                WithOnes(storage.a, shift if shift.any() else None), InterceptKernels(data.backend, storage.kernels)
            )
            solution, leverage = solved(
                replace(data, rows=replace(data.rows, storage=ones), shape=(len(y), d + 1)), targets
            )
            constant = solution.x[d] + level - shift.astype(float) @ solution.x[:d].astype(float)
            return Fit(solution, solution.x[:d], constant.astype(dtype), leverage)

        first = centred_at(centres)
        # Celsius beside kelvin differ by a constant and by rounding. Centred, only the rounding is left to fit.
        blur = np.finfo(dtype).eps * (abs(centres) / np.where(spreads > 0, spreads, np.inf)).max()
        if not (rcond is None and _SUSPECT < first.solution.condition > 0.1 / blur):
            return first
        second = centred_at(centres * dtype.type(1 - _LEFT_IN))
        dropped, before = first.solution.rank - second.solution.rank, first.solution.residual_norm
        size = np.sqrt(np.mean(targets[chosen] ** 2.0, axis=0) * (len(y) if weights is None else weights.sum()))
        harmless = np.all(second.solution.residual_norm <= before * (1 + 8 * dropped / len(y)) + 8 * blur * size)
        return second if dropped > 0 and harmless else first


def _typical_rows(n: int, weights: Array | None) -> Array:
    """Evenly spaced in the cumulative weight."""
    shares = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    if weights is None:
        return (shares * n).astype(np.int64)
    totals = np.cumsum(weights / weights.max(), dtype=float)
    return np.searchsorted(totals, shares * totals[-1])


def _median(sample: Array) -> Array:
    """A value that occurs, so that a constant column becomes exactly zero. A bad value is left for the pass to find."""
    middle = np.partition(sample.astype(np.result_type(sample, np.float32)), len(sample) // 2, axis=0)[len(sample) // 2]
    return np.where(abs(middle) < np.finfo(middle.dtype).max / 2, middle, 0)

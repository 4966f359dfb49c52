"""Least squares with an intercept, on host data. The passes centre the columns as they read them."""

from typing import Any, NamedTuple

import numpy as np

from .._api.arguments import settings_of
from .._api.centres import centres_of, median, with_ones
from .._api.least_squares import solve, solve_and_score
from .._api.results import Solution
from .._backends import Array
from .._inputs import Data, admit, admit_optional, opened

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
        chosen, centres, spreads = centres_of(data)
        level = median(y[chosen])
        targets = np.subtract(y, level, dtype=np.result_type(y, dtype))

        def centred_at(shift: Array) -> Fit:
            solution, leverage = solved(with_ones(data, shift), targets)
            constant = solution.x[d] + level - shift.astype(float) @ solution.x[:d].astype(float)
            return Fit(solution, solution.x[:d], constant.astype(dtype), leverage)

        first = centred_at(centres)
        # Celsius beside kelvin differ by a constant and by rounding. Centred, only the rounding is left to fit.
        blur = np.finfo(dtype).eps * (abs(centres) / np.where(spreads > 0, spreads, np.inf)).max()
        if not (rcond is None and _SUSPECT < first.solution.condition > 0.1 / blur):
            return first
        second = centred_at(centres * dtype.type(1 - _LEFT_IN))
        dropped, before = (first.solution.rank or 0) - (second.solution.rank or 0), first.solution.residual_norm
        size = np.sqrt(np.mean(targets[chosen] ** 2.0, axis=0) * (len(y) if weights is None else weights.sum()))
        harmless = np.all(second.solution.residual_norm <= before * (1 + 8 * dropped / len(y)) + 8 * blur * size)
        return second if dropped > 0 and harmless else first

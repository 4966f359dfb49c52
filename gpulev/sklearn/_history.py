"""What a regressor keeps of the rows that it has seen, for `partial_fit`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._algorithms.solve.condensing import LEVELS, Digest
from .._api.centres import centres_of, median, with_ones
from .._api.condensed import Condensed, condensed
from .._backends import Array, backend_named
from .._inputs import admit, admit_optional, opened
from ._fitting import Fit


class History(NamedTuple):
    """The first batch fixes the centres."""

    condensed: Condensed
    centres: Array | None  # None without an intercept
    level: Array

    def fit(self, columns: Any, ridge: float, rcond: Any) -> Fit:
        """For some of the targets."""
        total, digest = self.condensed, self.condensed._digest
        (d, *tail), dtype = total._shape, np.dtype(total._dtype)
        chosen, rows = np.arange(math.prod(tail))[columns], digest.tops.reshape(-1, digest.tops.shape[2])
        rows, outside = np.c_[rows[:, :d], rows[:, d + chosen]], digest.outside[chosen]
        if self.centres is not None:  # one reflection centres the other columns, and leaves a row for the intercept
            rows = backend_named("numpy").triangle(np.c_[rows[:, d - 1], np.delete(rows, d - 1, axis=1)])
            first, rows, d = rows[0], rows[1:, 1:], d - 1
        tops = np.zeros((LEVELS * d, rows.shape[1]))
        tops[: len(rows[: len(tops)])] = rows[: len(tops)]
        shape = (d, len(chosen))[: 1 + len(tail)]
        solution = replace(
            total, _digest=Digest(tops.reshape(LEVELS, d, -1), digest.counts, outside), _shape=shape
        ).solve(ridge=ridge, rcond=rcond)
        if self.centres is None:
            return Fit(solution, solution.x, 0.0, None)
        x = solution.x.reshape(d, -1).astype(float)
        constant = (
            (first[d + 1 :] - first[1 : d + 1] @ x) / (first[0] or 1) + np.ravel(self.level)[chosen] - self.centres @ x
        )
        rank = solution.rank + 1 if solution.rank is not None else None
        return Fit(replace(solution, rank=rank), solution.x, constant.astype(dtype).reshape(shape[1:])[()], None)


def extended(history: History | None, X: Any, y: Array, weights: Array | None, intercept: bool) -> History:
    with opened(X, name="X") as data:
        data, dtype = data.with_operands(weights=admit_optional(weights, "sample_weight")), data.rows.dtype
        if history is not None:
            centres, level = history.centres, history.level
            if history.condensed._shape[1:] != y.shape[1:] or (centres is not None) != intercept:
                raise ValueError(f"y has shape {y.shape} and fit_intercept={intercept}, unlike in the earlier calls")
        elif intercept:
            chosen, centres, _ = centres_of(data)
            level = median(y[chosen])
        else:
            centres, level = None, np.zeros(y.shape[1:], dtype)
        data = data if centres is None else with_ones(data, centres)
        targets = np.subtract(y, level, dtype=np.result_type(y, dtype)).astype(dtype, copy=False)
        batch = condensed(data.with_operands(admit(targets, "y")), y.shape[1:])
    return History(batch if history is None else history.condensed + batch, centres, level)

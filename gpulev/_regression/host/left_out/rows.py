"""The fit without each dominant row."""

import math
from typing import NamedTuple

import numpy as np

from .... import _loading
from ...._backends import Array
from ... import dominance
from ..host_fit import HostFit

# Dividing a residual by 1 - h magnifies its rounding error. Below this value of 1 - h that would cost over two digits.
LEFT_OUT_CUTOFF = 0.01


class Deletion(NamedTuple):
    """What leaving out one row does, in the units of `HostFit`. Its numbers are NaN if that lowers the rank."""

    row: int
    direction: np.ndarray  # u^H, of shape (d,)
    sqrt_complement: float  # sqrt(1 - h), whose square may underflow
    prediction_error: complex  # of the row by the others, weighted: e / (1 - h)
    change: np.ndarray  # x less the others' x
    other_squares: float  # of the others' residuals, in their own fit

    @classmethod
    def lowering_rank(cls, row: int, direction: np.ndarray) -> "Deletion":
        return cls(
            row=row,
            direction=direction,
            sqrt_complement=math.nan,
            prediction_error=math.nan,
            change=direction * math.nan,  # which is NaN in both parts if it is complex
            other_squares=math.nan,
        )

    @property
    def lowers_rank(self) -> bool:
        return math.isnan(self.sqrt_complement)


def marked_rows(fit: HostFit, marks: Array) -> np.ndarray:
    """Row numbers from the marks of `dominance.summed_with_marks`."""
    on_host = fit.fitted.problem.backend.to_host(marks)
    return on_host[on_host > 0] - 1


def hiding_rank(fit: HostFit) -> np.ndarray:
    """The numbers of the rows with outliers, if the others alone have a higher rank than the fit. Otherwise none.

    A row that dwarfs two columns makes them parallel to the working precision, whatever the other rows hold.
    """
    no_rows = np.zeros(0, int)
    if fit.rank == fit.d:
        return no_rows
    dominant = marked_rows(fit, fit.run(dominance.dominant_rows))
    if not len(dominant):
        return no_rows
    has_outlier = fit.have_outliers(abs(fit.gathered(dominant)), dominant)
    outlying = np.sort(dominant[has_outlier])
    if len(outlying) and fit.refitted_without(outlying).rank > fit.rank:
        return outlying
    return no_rows


def deletions(fit: HostFit, numbers: np.ndarray) -> list[Deletion]:
    """The deletions of the dominant rows with these numbers, for a fit that absorbs nothing."""
    if not len(numbers):
        return []
    rows = fit.gathered(numbers)
    directions = (rows @ fit.whitener).conj().T

    # With Y the other rows of U u^H, which are a column of the hat matrix: |Y|^2 = h (1 - h), and Y^H e = -h e_row.
    squares, cross = fit.run(dominance.outside_products, directions, numbers, clusters=None)
    leverage = np.linalg.norm(directions, axis=0) ** 2
    sqrt_complements = np.sqrt(fit.fetch(squares) / leverage)
    residuals = -fit.fetch(cross) / leverage

    # Where that is too small to be accurate, a refit helps only if an outlier is the cause.
    needs_refit = sqrt_complements < fit.resolution
    if needs_refit.any():
        needs_refit &= fit.have_outliers(abs(rows), numbers)

    def deletion_at(place: int, row: int) -> Deletion:
        direction = directions[:, place]
        sqrt_complement = sqrt_complements[place]
        if needs_refit[place]:
            return by_refit(fit, row)
        if sqrt_complement <= fit.noise:
            return Deletion.lowering_rank(row, direction)
        prediction_error = residuals[place] / sqrt_complement**2
        return Deletion(
            row=row,
            direction=direction,
            sqrt_complement=sqrt_complement,
            prediction_error=prediction_error,
            change=fit.whitener @ direction * prediction_error,
            other_squares=max(fit.residual_squares - abs(prediction_error * sqrt_complement) ** 2, 0),
        )

    return [deletion_at(place, row) for place, row in enumerate(numbers.tolist())]


def by_refit(fit: HostFit, row: int) -> Deletion:
    """The deletion of any row of a fit that absorbs nothing, at the cost of another fit."""
    numbers = np.array([row])
    values = fit.gathered(numbers)[0]
    others = fit.refitted_without(numbers)
    direction = (values @ fit.whitener).conj()
    if others.rank < fit.rank:
        return Deletion.lowering_rank(row, direction)

    # 1 / (1 - h) = 1 + |a W|^2, for the row a and the whitener W of the others.
    scale = fit.relative_to(others)
    whitened_norm = _loading.module("scipy.linalg").norm(values @ others.whitener / scale, check_finite=False)
    weighted_y = fit.y[row] * fit.sqrt_weight(row) * fit.y_scale
    return Deletion(
        row=row,
        direction=direction,
        sqrt_complement=1 / math.hypot(1, whitened_norm),
        prediction_error=weighted_y - values @ others.x,
        change=fit.shortest_x - others.shortest_x,
        other_squares=np.square(others.residual_squares**0.5 * scale),
    )

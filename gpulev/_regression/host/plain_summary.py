"""The table of a plain regression that is held whole, for which the passes of `summary` would cost more than its work.

A regression is *plain* if its rank is clear, its terms do not cancel, and no row or cluster is dominant. Nothing then
needs to be refitted, centred with care, or warned of. Any other regression gets None here.
"""

from typing import NamedTuple

import numpy as np

from ..._backends import Array, DType, Flag, InCacheBackend, abs2, adjoint, epsilon
from ..._inputs import Data
from ..._inputs.groups import Groups
from ..._lstsq import in_cache
from ..._lstsq.factors.householder_factor import HouseholderFactor
from ..._lstsq.in_cache_factors import ExactFactors, InCacheFactor, InCacheProblem
from ..centred import Centred, centred
from ..coefficients import coefficient_conditions, null_noise
from ..dominance import cutoff_for
from ..fit import leverage_error_of
from .host_fit import is_nearly_exact
from .rounding import SUSPECT
from .sample import Sample
from .sandwich import Sandwich
from .summary import POWERS, Summary, cluster_multiplier, covariance_of, p_values_of

_KINDS = ("classical", "HC0", "HC1", "HC2", "HC3", "CR1")
_MARGIN = 4  # on the limits from which the general fit takes more care
_MOST_CANCELLATION = 64  # the length of the shortest x with unit columns, over what the condition explains
_EXACT_FACTORS = ExactFactors(flops=0)


class _Fit(NamedTuple):
    """Of the centred columns."""

    x: Array  # (d, 1)
    whitener: Array  # (d, rank), on independent columns alone. Any other gives estimable coefficients the same errors
    rank: int
    condition: float
    y_squares: float
    residual_squares: float
    backward_error: float
    null_basis: np.ndarray | None  # (d, d - rank): orthonormal, for unit columns. None at full rank


def plain_summary(
    data: Data, x_dtype: DType, intercept: bool, sample: Sample, kind: str, clusters: Groups | None
) -> Summary | None:
    """`data` must be dense and in the host's memory. `x_dtype` is the working dtype of X alone."""
    backend = data.backend
    assert isinstance(backend, InCacheBackend)
    n = sample.size
    if kind not in _KINDS or n <= data.shape[1] + intercept:
        return None
    design = centred(backend, data.rows.storage.a, sample.y[:, None], sample.weights, data.rows.dtype, intercept)
    fit = _plain_fit(design, x_dtype)
    if fit is None:
        return None

    rank = fit.rank + intercept
    df_residual = df_tests = n - rank
    if kind == "classical":
        # Only the rank can depend on a dominant row here.
        is_clear = fit.null_basis is None or _middle(design, fit, 0, None) is not None
        middle = np.eye(rank) if is_clear else None
        multiplier = fit.residual_squares / df_residual
    else:
        middle = _middle(design, fit, POWERS[kind], clusters)
        multiplier = n / df_residual if kind == "HC1" else 1
    if middle is None:
        return None
    if clusters is not None:
        multiplier = cluster_multiplier(kind, clusters.size, n, df_residual)
        df_tests = clusters.size - 1

    x, whitener = _with_any_intercept(design, fit.x[:, 0], fit.whitener)
    parts = Sandwich(middle=middle, terms=whitener[:, :0], determined={})
    covariance, standard_errors = covariance_of(whitener, _estimable(design, fit), parts, multiplier)
    t_values = x / standard_errors
    if intercept or not _spans_constant(design, fit):
        r_squared = 1 - fit.residual_squares / fit.y_squares
    else:
        r_squared = sample.r_squared(fit.residual_squares**0.5, is_centred=True)
    return Summary(
        x=x,
        covariance=covariance,
        standard_errors=standard_errors,
        t_values=t_values,
        p_values=p_values_of(t_values, df_tests),
        rank=rank,
        df_residual=df_residual,
        df_tests=df_tests,
        r_squared=r_squared,
        backward_error=fit.backward_error,
        converged=True,
        row_hiding_rank=None,
        determined={},
    )


def _plain_fit(design: Centred, x_dtype: DType) -> _Fit | None:
    """None if it is not certified, or if the general fit would have to take more care."""
    problem = in_cache.problem_of(design.rows, penalty=None)
    fit, is_certified = in_cache.by_each_factor(problem, _fitted_with, _EXACT_FACTORS)
    if not (is_certified and fit.rank and fit.residual_squares > 0):
        return None
    if is_nearly_exact(fit.residual_squares**0.5, fit.y_squares**0.5, epsilon(design.rows.dtype)):
        return None
    if design.ones is not None and _may_fit_rounding(design, x_dtype, fit.condition):
        return None
    if fit.null_basis is not None:
        unit_squares = float(design.column_squares @ abs2(fit.x[:, 0]))
        if unit_squares > (_MOST_CANCELLATION * fit.condition) ** 2 * fit.y_squares:
            return None
    return fit


def _fitted_with(problem: InCacheProblem, factor: InCacheFactor) -> tuple[_Fit, Flag]:
    solved, is_certified = in_cache.solved_with(problem, factor)
    assert solved.rank is not None
    rank = int(solved.rank)
    null_basis = None
    if is_certified and isinstance(factor, HouseholderFactor) and rank < len(solved.x):
        unit_factor = factor.r_factor / np.sqrt(np.where(factor.column_squares > 0, factor.column_squares, 1))
        null_basis = np.linalg.qr(adjoint(unit_factor), mode="complete")[0][:, rank:]
    fit = _Fit(
        x=solved.x,
        whitener=factor.whitener,
        rank=rank,
        condition=float(solved.condition),
        y_squares=float(problem.backend.squares(problem.rows.b)[0]),
        residual_squares=float(solved.residual_norms[0]) ** 2,
        backward_error=float(solved.backward_errors[0]),
        null_basis=null_basis,
    )
    return fit, is_certified


def _estimable(design: Centred, fit: _Fit) -> np.ndarray:
    """A flag for each of the caller's coefficients: whether no null vector changes it."""
    has_intercept = design.ones is not None
    if fit.null_basis is None:
        return np.ones(len(fit.x) + has_intercept, bool)
    backend = design.rows.backend
    eps = epsilon(design.rows.dtype)
    unit_whitener = np.sqrt(design.column_squares)[:, None] * fit.whitener
    conditions = coefficient_conditions(backend, unit_whitener, fit.null_basis, fit.condition)
    null_basis = np.where(abs(fit.null_basis) > null_noise(backend, eps, conditions), fit.null_basis, 0)
    of_slopes = np.asarray(~null_basis.any(axis=1))
    if not has_intercept:
        return of_slopes

    # The intercept changes by the means times the slopes' change. That sum may cancel, so it counts only above noise.
    means_in_spreads = design.a_means * np.sqrt(design.total_weight / design.column_squares)
    changes = abs(means_in_spreads @ null_basis)
    noise = null_noise(backend, eps, fit.condition)
    is_unchanged = changes <= noise * (1 + abs(means_in_spreads) @ abs(null_basis))
    return np.concatenate([[is_unchanged.all()], of_slopes])


def _may_fit_rounding(design: Centred, x_dtype: DType, condition: float) -> bool:
    """Whether the rounding of X, which centring magnifies, could pass for a regressor. See `rounding.py`."""
    magnification = float((abs2(design.a_means) / design.column_squares).max() * design.total_weight) ** 0.5
    return not _MARGIN * condition * magnification * epsilon(x_dtype) < SUSPECT  # which a constant column fails too


def _middle(design: Centred, fit: _Fit, power: int, clusters: Groups | None) -> np.ndarray | None:
    """The sum of s s^H over the scores s of the rows or the clusters, or None if one of those may be dominant."""
    rows = design.rows
    backend = rows.backend
    basis = fit.whitener.T @ rows.a.T  # the transpose of U, so that the long axis is the last
    if design.ones is not None:
        basis = np.concatenate([design.ones[None], basis])
    residuals = rows.residual(fit.x)[:, 0]
    leverage = backend.squares(basis)
    cutoff = cutoff_for(backend, leverage_error_of(backend, epsilon(rows.precision), fit.condition))
    most_leverage = 1 - min(_MARGIN * float(cutoff), 1 / 2)

    if clusters is None:
        if leverage.max() > most_leverage:
            return None
        if power:
            residuals = residuals / (1 - leverage) ** (power / 2)
        return np.asarray(backend.gram((basis * abs(residuals)).T))

    # A cluster's trace bounds its leverage in any direction, and so does that of all odd or all even clusters.
    # The U^H U of those two sets add up to the identity, so one of them tells the eigenvalues of both.
    if np.bincount(clusters.codes, leverage).max() > most_leverage:
        of_odd = np.linalg.eigvalsh(backend.gram((basis * (clusters.codes % 2)).T))
        if max(of_odd[-1], 1 - of_odd[0]) > most_leverage:
            return None
    scores = backend.group_sums((basis.conj() * residuals).T, clusters.codes, clusters.size)
    return np.asarray(scores.T @ scores.conj())


def _with_any_intercept(design: Centred, slopes: Array, whitener: Array) -> tuple[np.ndarray, np.ndarray]:
    """The caller's coefficients and their whitener. The intercept and its column of U come first."""
    if design.ones is None:
        return np.asarray(slopes), np.asarray(whitener)
    bordered = np.zeros((len(slopes) + 1, whitener.shape[1] + 1), whitener.dtype)
    bordered[0, 0] = design.total_weight**-0.5
    bordered[0, 1:] = -design.a_means @ whitener
    bordered[1:, 1:] = whitener
    return np.concatenate([design.b_means - design.a_means @ slopes, slopes]), bordered


def _spans_constant(design: Centred, fit: _Fit) -> bool:
    """Whether the projection of the weighted column of ones is as long as that column."""
    rows = design.rows
    projection = adjoint(fit.whitener) @ rows.adjoint_times(design.sqrt_weights[:, None])
    error = leverage_error_of(rows.backend, epsilon(rows.dtype), fit.condition)
    return bool(rows.backend.squares(projection)[0] > design.total_weight * (1 - error))

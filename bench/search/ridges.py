"""Checks of `ridge_path` and of the scikit-learn estimators."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

import gpulev

from ..reference import Array
from .judge import Faults, compare, judge_rank, judge_scores, judge_x
from .problems import Problem, any_shape, draw_problem, draw_ridge, pick, small_shape
from .reference import Reference
from .refits import leave_one_out, statistic_floor
from .trial import FlaggedError, Trial

_MOST_COLUMNS = 150  # each ridge has a reference of its own, which costs d^3
_MOST_REFITS = 45
_LEVERAGE_FLOOR = 1e-8  # a hundredth of the six digits that are documented for `leverage_`


def _posed(trial: Trial, problem: Problem, intercept: bool, note: str) -> Reference:
    if intercept:
        return trial.pose(problem.with_leading(np.ones((len(problem.a), 1))), f"{note} with intercept", free=1)
    return trial.pose(problem, note)


def _with_intercept(reference: Reference, intercept: Any, x: Array) -> Array:
    """The coefficients of the reference's columns, of shape (d, k)."""
    x = x.reshape(reference.d - reference.free, -1)
    return np.vstack([np.reshape(intercept, (1, -1)), x]) if reference.free else x


def _draw(trial: Trial, real: bool = False) -> Problem:
    n, d = any_shape(trial.rng) if trial.rng.random() < 0.3 else small_shape(trial.rng, longest=_MOST_REFITS)
    return draw_problem(trial.rng, (min(max(n, 3), 50_000), min(d, _MOST_COLUMNS)), real=real)


def _judge_loo_error(reference: Reference, loo_error: Array) -> Faults:
    """Compared as a root of the mean square, which moves by no more than that of the residuals' changes."""
    weights = reference.problem.row_weights
    left_out = leave_one_out(reference)
    if not left_out.is_predictable[weights > 0].all():
        return
    expected = np.sqrt(np.average(abs(left_out.residuals) ** 2, axis=0, weights=weights))
    floor = np.sqrt(np.average(left_out.floors**2, axis=0, weights=weights))
    limits = np.finfo(loo_error.dtype)
    if (expected < np.sqrt(limits.max) / 2).all():  # otherwise the square cannot be represented
        yield from compare("loo_error", np.sqrt(loo_error.astype(float)) - expected, floor + np.sqrt(limits.tiny))


def _is_exact_loo_error(reference: Reference, loo_error: Array) -> bool:
    """Whether it is that of `Reference.uncut`, to the digits that a leave-out statistic has to have."""
    if reference.uncut is None:
        return False
    weights = reference.problem.row_weights
    exact = np.average(abs(leave_one_out(reference.uncut).residuals) ** 2, axis=0, weights=weights)
    return bool((abs(loo_error - exact) <= statistic_floor(reference) * exact).all())


def ridge_path(trial: Trial) -> Faults:
    """Each row against the reference of `lstsq` for its ridge, and one leave-one-out error against refits."""
    rng = trial.rng
    problem = _draw(trial)
    intercept = bool(rng.random() < 0.4)
    ridges = [draw_ridge(rng, problem.a, problem.weights) for _ in range(2)] + [0.0] * (rng.random() < 0.3)
    _posed(trial, replace(problem, ridge=min(ridges)), intercept, "")
    path = trial.call(gpulev.ridge_path, problem.a, problem.b, ridges, weights=problem.weights, intercept=intercept)
    refitted = rng.integers(len(ridges)) if len(problem.a) <= _MOST_REFITS else None
    for index, ridge in enumerate(ridges):
        reference = _posed(trial, replace(problem, ridge=ridge), intercept, f"at {index} of the path")
        faults = list(judge_x(reference, _with_intercept(reference, path.intercepts[index], path.x[index])))
        if index == refitted:
            loo_error = np.atleast_1d(path.loo_error[index])
            loo_faults = list(_judge_loo_error(reference, loo_error))
            if loo_faults and not _is_exact_loo_error(reference, loo_error):
                faults += loo_faults
        if faults:
            yield from faults
            return


def estimators(trial: Trial) -> Faults:
    from gpulev.sklearn import LinearRegression, Ridge, RidgeCV

    rng = trial.rng
    problem = _draw(trial, real=True)
    intercept = bool(rng.random() < 0.7)
    how = pick(rng, {"dense": 5, "sparse": 2, "partial_fit": 2, "RidgeCV": 1})
    if how == "RidgeCV":
        alphas = [draw_ridge(rng, problem.a, problem.weights) for _ in range(3)]
        _posed(trial, replace(problem, ridge=min(alphas)), intercept, how)
        model = trial.call(RidgeCV(alphas, fit_intercept=intercept).fit, problem.a, problem.b, problem.weights)
        chosen = min(alphas, key=lambda alpha: abs(alpha - float(model.alpha_)))
        reference = _posed(trial, replace(problem, ridge=chosen), intercept, how)
        yield from judge_x(reference, _with_intercept(reference, model.intercept_, model.coef_.T))
        return

    reference = _posed(trial, problem, intercept, how)
    model = (
        Ridge(problem.ridge, fit_intercept=intercept) if problem.ridge else LinearRegression(fit_intercept=intercept)
    )
    if how == "partial_fit":
        reference = Reference(reference.problem, reference.free, least_cutoff=128)
        first, second = problem.rows(slice(len(problem.a) // 2)), problem.rows(slice(len(problem.a) // 2, None))
        with contextlib.suppress(FlaggedError):  # half the rows are another problem
            trial.call(model.partial_fit, first.a, first.b, first.weights)
        trial.call(model.partial_fit, second.a, second.b, second.weights)
    else:
        a = scipy.sparse.csr_array(problem.a) if how == "sparse" else problem.a
        trial.call(model.fit, a, problem.b, problem.weights)
    yield from judge_x(reference, _with_intercept(reference, model.intercept_, model.coef_.T))
    if model.rank_ is not None:
        yield from judge_rank(reference, model.rank_ + intercept)
    if model.leverage_ is not None:
        yield from judge_scores(reference, model.leverage_, _LEVERAGE_FLOOR)

"""The verdict on a result. Each function yields a line for every fault that it finds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.linalg import norm

from .reference import Reference

Faults = Iterator[str]

FACTOR = 100  # times the error of LAPACK, or the floor if that is larger, from which a result is wrong
FIGURE_FACTOR = 10  # the same for reported figures, as documented, and for bounds that are generous already
SCORE_FLOOR = 1e-11  # a hundredth of the relative error that is documented for exact scores


def compare(name: str, error: Any, yardstick: Any, factor: float = FACTOR) -> Faults:
    """A fault if any error exceeds `factor` times its yardstick, or is NaN."""
    error, yardstick = (part.ravel() for part in np.broadcast_arrays(abs(np.asarray(error)), yardstick))
    if np.isnan(yardstick).any():
        raise ArithmeticError(f"the yardstick of {name} is NaN")
    failed = ~(error <= factor * yardstick)
    if failed.any():
        error, yardstick = error[failed], yardstick[failed]
        worst = np.argmax(error / np.maximum(yardstick, np.finfo(float).tiny))
        yield f"{name}: off by {error[worst]:.2g}, where {factor * yardstick[worst]:.2g} is allowed"


def judge_rank(reference: Reference, rank: Any) -> Faults:
    lowest = reference.lowest_rank
    highest = reference.d if reference.problem.ridge else reference.highest_rank  # "a ridge makes it d"
    if not lowest <= int(rank) <= highest:
        yield f"rank: {int(rank)} for {lowest}" + (f" to {highest}" if highest > lowest else "")


def judge_x(reference: Reference, x: Any) -> Faults:
    """The residual and the norm, which every legitimate rank bounds. Then the fit and x, where the data fix them."""
    x = np.asarray(x).reshape(reference.d, -1)
    if not np.isfinite(x).all():
        yield "x: not finite"
        return
    uncut = reference.uncut
    if uncut is not None and (norm(x - uncut.x, axis=0) <= reference.eps * norm(uncut.x, axis=0)).all():
        return  # the exact solution, to the last digit
    coarsest, finest = reference.coarsest, reference.finest
    underflow = float(np.finfo(x.dtype).tiny)
    x = x.astype(reference.m.dtype)

    # A long x makes large rounding errors in M x. That excuses it only as far as a legitimate x is long too.
    fit, lapack_fit = reference.short_fit(x), reference.short_fit(reference.lapack_unit_x)
    legitimate = np.maximum(coarsest.rounding_of(coarsest.x), finest.rounding_of(finest.x))
    rounding = np.minimum(finest.rounding_of(x), legitimate) + coarsest.target_noise + underflow * finest.largest_norm
    excess = np.maximum(norm(reference.short_c - fit, axis=0) - coarsest.residual_norm, 0)
    lapack_excess = norm(reference.short_c - lapack_fit, axis=0) - coarsest.residual_norm
    yield from compare("residual", excess, np.maximum(lapack_excess, rounding + coarsest.fit_floor(coarsest.unit_x)))

    if reference.rank_is_clear:
        floor = rounding + finest.fit_floor(finest.unit_x)
        lapack_error = norm(lapack_fit - finest.fit, axis=0)
        yield from compare("fit", norm(fit - finest.fit, axis=0), np.maximum(lapack_error, floor))
    if reference.fixes_x:
        lapack_error = abs(reference.lapack_x - reference.x)
        yield from compare("x", x - reference.x, np.maximum(lapack_error, finest.x_floor + underflow))
    elif not reference.free:
        longest = np.maximum(coarsest.longest_x, finest.longest_x)
        yield from compare("norm of x", norm(x, axis=0), longest, FIGURE_FACTOR)


def judge_figures(reference: Reference, solution: Any) -> Faults:
    """The reported residual and backward error have to be those of the x that came with them."""
    x = np.asarray(solution.x).reshape(reference.d, -1)
    if not np.isfinite(x).all():
        return
    reported_error = np.asarray(solution.backward_error, float).reshape(-1)
    reported_residual = np.asarray(solution.residual_norm, float).reshape(-1)

    size = norm(reference.c, axis=0) + np.sqrt(reference.d) * norm(reference.norms[:, None] * x, axis=0)
    floor = np.maximum(reported_error, reference.eps) * size + float(np.finfo(x.dtype).tiny)
    true_residual = reference.residual_norm(x)
    summing = FACTOR / FIGURE_FACTOR * reference.eps * true_residual  # any long sum of squares errs by tens of epsilons
    yield from compare("reported residual", reported_residual - true_residual, floor + summing, FIGURE_FACTOR)

    true_error = reference.backward_error(x, target=-1)
    yield from compare("reported backward error", true_error, max(reported_error[-1], reference.eps), FIGURE_FACTOR)


def judge_solution(reference: Reference, solution: Any) -> Faults:
    problem = reference.problem
    x = np.asarray(solution.x)
    if x.shape != (reference.d, *problem.b.shape[1:]) or x.dtype != problem.a.dtype:
        yield f"type of x: {x.dtype} of shape {x.shape}"
        return
    if solution.rank is not None:  # the iterative method tells none
        yield from judge_rank(reference, solution.rank)
    yield from judge_x(reference, x)
    yield from judge_figures(reference, solution)


def judge_scores(reference: Reference, scores: Any, least_floor: float = SCORE_FLOOR) -> Faults:
    """Each score, and their sum, lie between those of the lowest and of the highest legitimate rank."""
    scores = np.asarray(scores, float)
    bounds = []
    for truncation, sign in (reference.coarsest, -1), (reference.finest, 1):
        exact = reference.scores(truncation)
        # A score is the squared norm of a row of an orthonormal basis, and the noise turns that basis by this angle.
        angle = truncation.noise / truncation.values.min(initial=np.inf)
        # A row that moves by FACTOR angles changes its square by FACTOR times the first term.
        floor = angle * (np.sqrt(exact) + FACTOR * angle) + least_floor * exact + reference.eps**2
        bounds.append(exact.sum())
        yield from compare("scores", np.maximum(sign * (scores - exact), 0), floor)
    if not bounds[0] - 0.5 <= scores.sum() <= bounds[1] + 0.5:
        yield f"sum of scores: {scores.sum():.4g} for {bounds[0]:.4g} to {bounds[1]:.4g}"

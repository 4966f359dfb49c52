"""The way in for one problem on the host that is held whole: a small one, or one that is nearly square.

A whole call can take tens of microseconds, so every step here counts. Nothing here raises or warns. Bad input, and a
result that is not certified, give None and are left to the general path.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._backends import Array, DType, T, real_dtype
from .._backends.numpy.backend import NumpyBackend
from .._backends.numpy.threads import serial_blas
from .._inputs import ArrayLike, Given
from .._inputs.held_whole import dtype_if_held_whole
from .._leverage import in_cache as in_cache_scores
from .._lstsq import in_cache
from .._lstsq.in_cache_factors import InCacheProblem, KeptFactors, NewFactors
from .._rows.whole import Whole, weighted
from .results import Solution

_HOST = NumpyBackend()
_LARGEST_FLOAT = sys.float_info.max
_NEW_FACTORS = NewFactors()
# From these sizes BLAS may start threads. NumPy and SciPy each bring their own, which then wait for each other.
_SERIAL_ENTRIES = 1 << 15
_SERIAL_COMPLEX_ENTRIES = 1 << 9
_SERIAL_SIDE = 48


@np.errstate(all="ignore")
def try_to_solve(
    A: Given, b: Given, weights: Given | None, ridge: ArrayLike, rcond: object, is_last_resort: bool = False
) -> Solution | None:
    """The solution, certified to the default tolerance. As a last resort, the problem may have any size."""
    problem = _problem_of(A, b, weights, ridge, rcond, is_last_resort)
    return None if problem is None else _solution(problem, _NEW_FACTORS, b)


@np.errstate(all="ignore")
def try_to_score(A: Given, weights: Given | None, ridge: ArrayLike, rcond: object) -> Array | None:
    """The exact scores of the rows."""
    problem = _problem_of(A, None, weights, ridge, rcond)
    if problem is None:
        return None
    scores, is_done = _serially(in_cache_scores.of_problem, problem)
    return scores if is_done else None


@dataclass
class KeptProblem:
    """The arguments of `factor`, for solves that take this way. The first of them makes the factor that they share."""

    A: Given
    weights: Given | None
    ridge: ArrayLike
    _problem: InCacheProblem | None = None  # without right-hand sides
    _factors: KeptFactors = field(default_factory=lambda: KeptFactors(flops=float("inf")))

    @np.errstate(all="ignore")
    def try_to_solve(self, b: Given) -> Solution | None:
        dtype = dtype_if_held_whole(self.A, b, self.weights)
        kept = None if dtype is None else self._factored()
        if kept is None or dtype != kept.rows.dtype:
            return None
        sqrt_weights = None if self.weights is None else np.sqrt(self.weights.array, dtype=float)
        targets = weighted(_HOST, _as_columns(b), sqrt_weights, kept.rows.a.dtype)
        rows = Whole(_HOST, kept.rows.a, targets, kept.rows.dtype)
        return _solution(in_cache.problem_of(rows, kept.penalty), self._factors, b)

    def _factored(self) -> InCacheProblem | None:
        if self._problem is None:
            problem = _problem_of(self.A, None, self.weights, self.ridge, rcond=None)
            if problem is not None:
                _serially(in_cache.by_each_factor, problem, lambda _, factor: ((), factor.is_reliable), self._factors)
            self._problem = problem
        return self._problem


def _problem_of(
    A: Given, b: Given | None, weights: Given | None, ridge: ArrayLike, rcond: object, is_last_resort: bool = False
) -> InCacheProblem | None:
    if not (rcond is None or (isinstance(rcond, float) and 0 <= rcond < 1)):
        return None
    is_number = type(ridge) is int or isinstance(ridge, float)  # which leaves out booleans
    is_plain_ridge = is_number and 0 <= ridge < _LARGEST_FLOAT
    dtype = dtype_if_held_whole(A, b, weights, is_last_resort) if is_plain_ridge else None
    if dtype is None:
        return None
    targets = None if b is None else _as_columns(b)
    rows = Whole.of(_HOST, A.array, targets, None if weights is None else weights.array, dtype)
    return in_cache.problem_of(rows, np.full((1, 1), float(ridge)) if ridge else None, rcond)


def _as_columns(b: Given) -> Array:
    return b.array[:, None] if b.array.ndim == 1 else b.array


def _serially(algorithm: Callable[..., T], problem: InCacheProblem, *arguments: object) -> T:
    """Run it with BLAS held to one thread, unless the problem is too small for that to matter."""
    if _is_too_small_for_threads(problem.rows):
        return algorithm(problem, *arguments)
    with serial_blas():
        return algorithm(problem, *arguments)


def _is_too_small_for_threads(rows: Whole) -> bool:
    n, d = rows.a.shape
    most_entries = _SERIAL_COMPLEX_ENTRIES if rows.dtype.kind == "c" else _SERIAL_ENTRIES
    return n * d + rows.b.size < most_entries and (d < _SERIAL_SIDE or n < _SERIAL_SIDE)


def _solution(problem: InCacheProblem, factors: NewFactors, b: Given) -> Solution | None:
    if _is_too_small_for_threads(problem.rows):  # as in `_serially`, whose call would take a microsecond
        solved, converged = in_cache.by_each_factor(problem, in_cache.solved_with, factors)
    else:
        solved, converged = _serially(in_cache.by_each_factor, problem, in_cache.solved_with, factors)
    if not converged:
        return None
    x = solved.x
    residual_norm = solved.residual_norms
    backward_error = solved.backward_errors

    # The solve was in double precision, whatever that of the data.
    dtype: DType = problem.rows.dtype
    real = real_dtype(dtype)
    if x.dtype != dtype:
        x = x.astype(dtype)
        residual_norm = residual_norm.astype(real)
        backward_error = backward_error.astype(real)

    if b.array.ndim == 1:
        x = x[:, 0]
        residual_norm = residual_norm[0]
        backward_error = backward_error[0]

    # By position, since keywords would take half a microsecond more.
    assert solved.rank is not None
    rank = int(solved.rank)
    iterations = int(solved.iterations)
    condition = real.type(solved.condition)
    return Solution(x, residual_norm, rank, backward_error, iterations, True, solved.route, condition)

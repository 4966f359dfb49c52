"""Exact scores of the rows of problems that fit in the cache. Leading axes are a batch."""

from .._backends import Array, Flag, Scalar, adjoint, epsilon, real_dtype
from .._lstsq import in_cache
from .._lstsq.factors.row_gram import RowGramFactor, has_independent_rows
from .._lstsq.factors.wide_range import range_with_unit_columns
from .._lstsq.guards import columns_are_in_range
from .._lstsq.in_cache_factors import FactorsForScores, InCacheFactor, InCacheProblem
from .._lstsq.in_cache_scaling import scaled_members
from .._rows.stack import Stack
from .row_scores import sum_tolerance

_WIDE_RIDGE_ERROR = 1e-13  # of a score that is found as a difference from 1, relative to the score
_COMPRESSED_FROM = 1 << 11  # entries of a wide matrix, below which pivoting on all of it takes no more time


def of_problem(problem: InCacheProblem, members: int = 1) -> tuple[Array, Flag]:
    """The scores, and whether they hold. `members` counts the whole batch."""
    n, d = problem.rows.shape[-2:]
    factors = FactorsForScores(flops=members * n * d * d)
    if n >= d or problem.penalty is not None:
        (scores,), is_done = in_cache.by_each_factor(problem, _scored, factors)
    elif has_independent_rows(problem):
        xp = problem.backend.xp
        scores = xp.ones(problem.rows.shape[:-1], real_dtype(problem.rows.dtype))
        is_done = xp.ones(problem.rows.shape[:-2], bool)
    else:
        by_range = _by_range(problem)
        if by_range is not None:
            return by_range, True
        (scores,), is_done = _scored(problem, factors.second(problem))
    return scores, is_done


def _by_range(problem: InCacheProblem) -> Array | None:
    """For one wide matrix without a ridge: the squared norms of the rows of an orthonormal basis of its range."""
    rows = problem.rows
    backend = problem.backend
    if len(rows.shape) > 2 or rows.a.size < _COMPRESSED_FROM:
        return None
    column_squares = backend.squares(rows.a)
    if not columns_are_in_range(backend, rows.a, column_squares, rows.precision):
        return None
    found = range_with_unit_columns(problem, column_squares)
    if found is None:
        return None
    scores = backend.xp.ones(rows.shape[0]) if found.basis is None else backend.squares(found.basis.T)
    is_zero_row = ~rows.a.any(axis=1)
    return backend.cast(backend.xp.where(is_zero_row, 0, backend.xp.minimum(scores, 1)), real_dtype(rows.dtype))


def of_members(stack: Stack, rcond: Scalar | None) -> tuple[Array, Array]:
    def of_slab(chosen: slice) -> tuple[Array, Array]:
        problem = in_cache.problem_of_members(stack, chosen, rcond)
        scores, holds = of_problem(problem, members=stack.shape[0])
        is_done = stack.backend.xp.asarray(holds)
        scaled = scaled_members(problem, is_done)
        if scaled is not None:
            scores[scaled.members], is_done[scaled.members] = of_problem(scaled.problem, members=stack.shape[0])
        return scores, is_done

    return stack.map(of_slab)


def _scored(problem: InCacheProblem, factor: InCacheFactor) -> tuple[tuple[Array], Flag]:
    backend = problem.backend
    if isinstance(factor, RowGramFactor):
        scores, is_done = _of_wide_with_ridge(problem, factor)
    else:
        # The scores sum to the rank, less those of the rows that a ridge adds to the matrix.
        scores = problem.rows.row_norms(factor.whitener)
        rank, condition, _ = factor.describe(problem)
        assert rank is not None
        expected_sum: Scalar = rank
        if problem.penalty is not None:
            expected_sum = rank - backend.inner(factor.whitener, problem.penalty * factor.whitener).sum(axis=-1)
        tolerance = sum_tolerance(backend, epsilon(problem.rows.dtype), condition, expected_sum, directions=rank)
        is_done = factor.is_trusted & (abs(scores.sum(axis=-1) - expected_sum) <= tolerance)
    return (backend.cast(backend.xp.minimum(scores, 1), real_dtype(problem.rows.dtype)),), is_done


def _of_wide_with_ridge(problem: InCacheProblem, factor: RowGramFactor) -> tuple[Array, Flag]:
    """The scores are 1 less the diagonal of ridge (M M^H + ridge I)^-1."""
    backend = problem.backend
    assert problem.penalty is not None
    complements = problem.penalty[..., 0] * backend.squares(adjoint(factor.whitener))
    scores = 1 - complements
    errors = backend.per_member(factor.distortion) * complements
    is_accurate = (errors <= max(_WIDE_RIDGE_ERROR, epsilon(problem.rows.dtype)) * scores).all(axis=-1)
    return scores, factor.is_trusted & is_accurate

"""Problems that fit in the cache: one on the host, or the members of a batch. They need no planning.

Each is tried with a Cholesky factor, and what that leaves with Householder QR. Both go through the one refinement. A
result says which problems it holds for, and the few others are left to the driver. Leading axes are a batch.

Such a problem is also said to be *held whole*. A large, nearly square one is treated alike, though no cache holds it.
A factor *is trusted* for its rank and its whitener, and *is reliable* if it can give the shortest x as well. A member
*is done* once its own result has passed its check. The triangles of `tsqr` for a batch are here too.
"""

from collections.abc import Callable
from typing import TypeVar

from .._backends import Array, Flag, Scalar, real_dtype
from .._rows.stack import Slab, Stack
from .._rows.whole import Whole
from .equations import PlainProblem, default_rcond
from .factors.protocol import Factor
from .in_cache_factors import InCacheFactor, InCacheProblem, NewFactors
from .in_cache_scaling import scaled_members
from .planner import CHOLESKY, QR
from .refinement import refine
from .results import Options, Solved

Results = TypeVar("Results", bound=tuple)  # of arrays, which in a batch have a first axis for the members

_DEFAULTS = Options()


def problem_of(rows: Whole | Slab, penalty: Array | None, rcond: Scalar | None = None) -> InCacheProblem:
    cutoff = default_rcond(rows.dtype, rows.shape[-1]) if rcond is None else float(rcond)
    return PlainProblem(rows.backend, rows, penalty, cutoff)


def problem_of_members(stack: Stack, chosen: slice, rcond: Scalar | None) -> InCacheProblem:
    return problem_of(stack.rows(chosen), stack.penalty(chosen), rcond)


def by_each_factor(
    problem: InCacheProblem, use: Callable[[InCacheProblem, InCacheFactor], tuple[Results, Flag]], factors: NewFactors
) -> tuple[Results, Flag]:
    """For each member, the results of `use` with the first factor for which they hold, and whether there is one.

    `use` gives results for all members of a problem, and says which of them they hold for.
    """
    backend = problem.backend
    first = factors.first(problem)
    is_done = first.is_reliable
    if is_done is True or backend.any(is_done):  # for one small problem, a flag is Python's own
        results, is_done = use(problem, first)
        if is_done is True or backend.certainly(is_done):
            return results, is_done
    if not backend.any(is_done):
        whole = _held_whole(problem, None)
        return use(whole, factors.second(whole))

    is_done = backend.xp.asarray(is_done).copy()
    others = backend.xp.flatnonzero(~is_done)
    whole = _held_whole(problem, others)
    other_results, is_done[others] = use(whole, factors.second(whole))
    _fill_in(results, others, other_results)
    return results, is_done


def _fill_in(results: Results, members: Array, their_results: Results) -> None:
    for result, theirs in zip(results, their_results, strict=True):
        result[members] = theirs


def _held_whole(problem: InCacheProblem, members: Array | None) -> InCacheProblem:
    """All members or some of them, with their weighted matrices in one array."""
    if members is None and isinstance(problem.rows, Whole):
        return problem
    penalty = problem.penalty
    if penalty is not None and members is not None:
        penalty = penalty[members]
    return PlainProblem(problem.backend, problem.rows.whole(members), penalty, problem.rcond)


def route_of(factor: InCacheFactor) -> int:
    return QR.number if factor.is_from_reflections else CHOLESKY.number


def solved_with(problem: InCacheProblem, factor: InCacheFactor, options: Options = _DEFAULTS) -> tuple[Solved, Flag]:
    """The solution in double precision, and whether it is certified."""
    any_factor: Factor = factor
    refined = refine(problem, any_factor, options.tol, options.max_iterations, factor.is_reliable)
    rank, condition, _ = factor.describe(problem)
    residual_norms = problem.backend.xp.sqrt(refined.residual_squares)
    x, _, errors, iterations, converged = refined
    # By position, since keywords would take half a microsecond more.
    return Solved(x, residual_norms, rank, errors, iterations, converged, route_of(factor), condition), converged


def _for_each_member(problem: InCacheProblem, solved: Solved) -> Solved:
    """The solution of a slab with an array in each field, and in the precision of the data."""
    backend = problem.backend
    dtype = problem.rows.dtype
    zeros = backend.xp.zeros(len(solved.x), backend.index_dtype)
    assert solved.rank is not None
    return Solved(
        x=backend.cast(solved.x, dtype),
        residual_norms=backend.cast(solved.residual_norms, real_dtype(dtype)),
        rank=zeros + solved.rank,
        backward_errors=backend.cast(solved.backward_errors, real_dtype(dtype)),
        iterations=zeros + solved.iterations,
        converged=solved.converged,
        route=zeros + solved.route,
        condition=backend.xp.asarray(solved.condition).astype(real_dtype(dtype)),
    )


def solve_slab(stack: Stack, chosen: slice, factors: NewFactors, options: Options) -> Solved:
    def solve(problem: InCacheProblem, factor: InCacheFactor) -> tuple[Solved, Flag]:
        solved, converged = solved_with(problem, factor, options)
        return _for_each_member(problem, solved), converged

    problem = problem_of_members(stack, chosen, options.rcond)
    solved, is_done = by_each_factor(problem, solve, factors)
    scaled = scaled_members(problem, stack.backend.xp.asarray(is_done))
    if scaled is not None:
        of_scaled, _ = by_each_factor(scaled.problem, solve, NewFactors())
        _fill_in(solved, scaled.members, scaled.in_callers_units(of_scaled))
    return solved


def solutions(stack: Stack, options: Options) -> Solved:
    """Each field has a leading axis for the members, and `converged` says which it holds for."""
    return stack.map(lambda chosen: solve_slab(stack, chosen, NewFactors(), options))


def triangles(stack: Stack) -> tuple[Array, Array]:
    """R of each member with a diagonal that is not negative, and which members it holds for. It needs fused passes."""
    backend = stack.backend
    xp = backend.xp

    def of_slab(chosen: slice) -> tuple[Array, Array]:
        slab = stack.rows(chosen)
        assert isinstance(slab, Slab)
        triangle = slab.kernels.triangle(slab.members)
        is_negative = triangle.diagonal(0, 1, 2)[..., None] < 0
        flipped = xp.where(is_negative, -triangle, triangle) + 0  # adding zero clears the sign of zeros
        triangle = backend.cast(flipped, stack.dtype)
        return triangle, xp.isfinite(triangle).all(axis=(1, 2))

    return stack.map(of_slab)

"""Least squares: factor, refine, and move to a safer route if the certificate fails."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Array, Key, adjoint, real_dtype
from ..._backends.derivatives import Rule, Whitening
from ..._rows import Rows
from .by_sketch import polished
from .fallback import first_route, sound_factor, square_factor
from .null_space import minimum_norm
from .plan import Plan
from .preconditioner import Factor
from .refinement import Refined, refine
from .scaling import Problem, in_range, with_b_in_range

TOLERANCE = 4  # machine epsilons; rounding x alone leaves up to one
MAX_ITERATIONS = 200
_REFINABLE = 1 / 16  # the distortion up to which plain steps gain a digit each


class Settings(NamedTuple):
    ridge: Any = None
    rcond: Any = None
    tol: Any = None
    max_iterations: Any = MAX_ITERATIONS


class Solved(NamedTuple):
    x: Array
    residual_norms: Array
    rank: Array
    errors: Array
    iterations: Array
    converged: Array
    route: Array
    condition: Array


class Factored(NamedTuple):
    problem: Problem
    factor: Factor
    shortest: Factor  # the same, for minimum-norm solutions
    route: Array


def solve(rows: Rows, settings: Settings, key: Key, *, plan: Plan) -> Solved:
    return solved_from(rows, settings.ridge, *attempts(rows, settings, key, plan))


def attempts(rows: Rows, settings: Settings, key: Key, plan: Plan) -> tuple[Problem, Factor, Refined, Array]:
    def run(problem: Problem) -> tuple[Problem, Factor, Refined, Array]:
        def use(factor: Factor, is_last: Any) -> tuple[Array, tuple[Factor, Refined]]:
            wanted = factor.sound | is_last
            factor = minimum_norm(problem, factor) if plan.thin else _shortest_if(wanted, problem, factor)
            refined = _refined(problem, factor, settings, wanted)
            # A route that ran out of the caller's iterations has not failed: a safer one would overrun them.
            return refined.converged | (wanted & (refined.iterations >= settings.max_iterations)), (factor, refined)

        (factor, refined), route = first_route(problem, plan, key, use)
        return problem, factor, refined, route

    return in_range(run, rows.backend.detach(Problem.of(rows, settings.ridge, settings.rcond)))


def factorize(rows: Rows, settings: Settings, key: Key, *, plan: Plan) -> tuple[Array, Factored]:
    """The preconditioner, and what later solves need."""

    def run(problem: Problem) -> tuple[Array, Factored]:
        factor, route = sound_factor(problem, plan, key)
        preconditioner = rows.backend.cast(
            problem.spoiled(problem.gained(problem.unscaled(factor.whitener))), rows.dtype
        )
        return preconditioner, Factored(problem, factor, minimum_norm(problem, factor), route)

    return in_range(run, rows.backend.detach(Problem.of(rows, settings.ridge, settings.rcond)))


def solve_factored(rows: Rows, factored: Factored, settings: Settings) -> Solved:
    """Solve for the right-hand sides of `rows`, whose matrix has been factored."""
    bk, xp, d = rows.backend, rows.backend.xp, rows.shape[1]
    wide = bk.wide_dtype(rows.dtype)
    factor = factored.shortest._replace(inverse=bk.cast(factored.shortest.inverse, wide))

    def run(problem: Problem) -> tuple[Problem, Factor, Refined]:
        gradient, squares = problem.rows.gradient(xp.zeros((d, rows.targets), wide))
        problem.check_b_range(squares)
        # From a rough factor this first step is no better than zero. Conjugate gradients take it instead.
        projection = xp.where(factor.distortion < 1, adjoint(factor.whitener) @ gradient, 0)
        started = factor._replace(projection=projection, b_norms=xp.sqrt(squares))
        return problem, started, _refined(problem, started, settings)

    problem = replace(factored.problem, rows=bk.detach(rows).scaled_like(factored.problem.rows))
    return solved_from(rows, settings.ridge, *with_b_in_range(run, problem), factored.route)


def whiten(state: tuple[Problem, Factor | None], refined_later: bool = False) -> Whitening:
    """A d x d minimum-norm whitener of the caller's matrix, for derivatives. It is exact unless they refine."""
    problem, factor = state[0].without_b(), state[1]
    bk, dtype, d = problem.backend, problem.rows.dtype, problem.rows.shape[1]
    if factor is None or factor.inverse.shape[1] < d:
        factor = minimum_norm(problem, square_factor(problem))
    factor = polished(problem, factor, refined_later * _REFINABLE * (factor.rank == d))
    p, root = problem.spoiled(problem.unscaled(factor.whitener)), factor.root * problem.column_norms(factor.norms)
    return Whitening(bk.cast(p, dtype), bk.cast(root, dtype), factor.rank < d, factor.distortion, factor.condition)


def _shortest_if(wanted: Any, problem: Problem, factor: Factor) -> Factor:
    needed = wanted & (factor.rank < problem.rows.shape[1])
    return problem.backend.cond(needed, lambda: minimum_norm(problem, factor), lambda: factor)


def _refined(problem: Problem, factor: Factor, settings: Settings, wanted: Any = True) -> Refined:
    tol = TOLERANCE * problem.eps if settings.tol is None else settings.tol
    return refine(problem, factor, tol, settings.max_iterations, wanted)


def solved_from(rows: Rows, ridge: Any, problem: Problem, factor: Factor, refined: Refined, route: Array) -> Solved:
    bk, xp, real, b_scale = rows.backend, rows.backend.xp, real_dtype(rows.dtype), problem.rows.b_scale
    norms = xp.sqrt(refined.squares) if b_scale is None else xp.sqrt(refined.squares) / b_scale
    x = bk.cast(problem.spoiled(problem.unscaled(refined.x)), rows.dtype)
    converged = refined.converged & problem.finite & xp.isfinite(x).all()
    data, prepare = problem.operands(rows, ridge, rows.b), partial(whiten, refined_later=True)
    x, norms = bk.attach(Rule("solution"), data, (x, problem.spoiled(norms)), prepare, (problem, factor))
    norms, errors, condition = (
        bk.cast(problem.spoiled(value), real) for value in (problem.lost(norms), refined.error, factor.condition)
    )
    return Solved(x, norms, factor.rank, errors, refined.iterations, converged, route, condition)

"""Least squares: factor, refine, and move to a safer route if the certificate fails."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._backends import Array
from .._backends.base import adjoint, real_dtype
from .._backends.hashing import Key
from .._rows import Rows
from .factor import Factor, row_scores
from .nullspace import minimum_norm
from .plan import Plan
from .plan import plan as make_plan
from .problem import Problem, in_range, with_b_in_range
from .refine import Refined, refine
from .routes import exact_factor, first_route, sound_factor
from .sketched import polished

TOLERANCE = 4  # machine epsilons; rounding x alone leaves up to one
MAX_ITERATIONS = 200
_SCORE_ERROR = 1e-6  # ample for regression diagnostics, and it usually spares a pass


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


class Factored(NamedTuple):
    problem: Problem
    factor: Factor
    shortest: Factor  # the same, for minimum-norm solutions
    route: Array


def solve(rows: Rows, settings: Settings, key: Key, *, plan: Plan) -> Solved:
    return _solved(rows, settings.ridge, *_attempts(rows, settings, key, plan))


def solve_and_score(rows: Rows, settings: Settings, key: Key, *, plan: Plan) -> tuple[Solved, Array]:
    """The solution, and the leverage scores that its factor gives."""
    problem, factor, refined, route = _attempts(rows, settings, key, plan)
    scores = row_scores(problem, polished(problem, factor, _SCORE_ERROR))
    return _solved(rows, settings.ridge, problem, factor, refined, route), scores


def _attempts(rows: Rows, settings: Settings, key: Key, plan: Plan) -> tuple[Problem, Factor, Refined, Array]:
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
        preconditioner = rows.backend.cast(problem.spoiled(problem.unscaled(factor.whitener)), rows.dtype)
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

    problem = replace(factored.problem, rows=replace(bk.detach(rows), scale=factored.problem.rows.scale))
    return _solved(rows, settings.ridge, *with_b_in_range(run, problem), factored.route)


def whiten(state: tuple[Problem, Factor | None]) -> tuple[Array, Array]:
    """An exact d x d minimum-norm whitener of the caller's matrix, and its rank. Derivatives are built on it."""
    problem, factor = state[0].without_b(), state[1]
    if factor is None or factor.inverse.shape[1] < problem.rows.shape[1]:
        factor = minimum_norm(problem, exact_factor(problem, make_plan(problem.rows, solving=False, square=True)))
    factor = polished(problem, factor)
    return problem.backend.cast(problem.spoiled(problem.unscaled(factor.whitener)), problem.rows.dtype), factor.rank


def _shortest_if(wanted: Any, problem: Problem, factor: Factor) -> Factor:
    needed = wanted & (factor.rank < problem.rows.shape[1])
    return problem.backend.cond(needed, lambda: minimum_norm(problem, factor), lambda: factor)


def _refined(problem: Problem, factor: Factor, settings: Settings, wanted: Any = True) -> Refined:
    tol = TOLERANCE * problem.eps if settings.tol is None else settings.tol
    return refine(problem, factor, tol, settings.max_iterations, wanted)


def _solved(rows: Rows, ridge: Any, problem: Problem, factor: Factor, refined: Refined, route: Array) -> Solved:
    bk, xp, real, b_scale = rows.backend, rows.backend.xp, real_dtype(rows.dtype), problem.rows.b_scale
    norms = xp.sqrt(refined.squares) if b_scale is None else xp.sqrt(refined.squares) / b_scale
    x = bk.cast(problem.spoiled(problem.unscaled(refined.x)), rows.dtype)
    converged = refined.converged & problem.finite & xp.isfinite(x).all()
    data = rows.storage.a, rows.b, rows.weights, ridge
    x, norms = bk.attach_solution(data, (x, bk.cast(problem.spoiled(norms), real)), whiten, (problem, factor))
    errors = bk.cast(problem.spoiled(refined.error), real)
    return Solved(x, norms, factor.rank, errors, refined.iterations, converged, route)

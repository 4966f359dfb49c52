"""The one driver: try the planned factors, from the cheapest to the safest, until one gives a certified solution."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from .._backends import Count, Flag, T
from .factors.protocol import Factor
from .plan import Route, Workspace
from .probe import probe
from .problem import Problem, in_range
from .refinement import Refined, refine
from .results import Options


class Outcome(NamedTuple):
    """What a route has made of a problem."""

    problem: Problem  # as it was scaled
    factor: Factor
    refined: Refined
    route: Count


def drive(problem: Problem, options: Options, workspace: Workspace, summarize: Callable[[Outcome], T]) -> T:
    """`summarize` of the first outcome that is accepted, or of the last route's.

    Under a trace that is decided at run time, so the summaries of all stages must have the same shapes.
    """
    stages = [tuple(routes) for _, routes in itertools.groupby(workspace.plan.routes, lambda route: route.stage)]
    return _try_stages(problem, stages, options, workspace, summarize)


def _try_stages(
    problem: Problem,
    stages: Sequence[Sequence[Route]],
    options: Options,
    workspace: Workspace,
    summarize: Callable[[Outcome], T],
) -> T:
    """Try the first of the stages, and then the others if its outcome is not accepted.

    A nested function that called itself would be a reference cycle, which keeps A alive until garbage is collected.
    """
    routes, *later_stages = stages
    is_accepted, outcome = _try_stage(problem, routes, options, workspace, is_last_stage=not later_stages)
    if not later_stages:
        return summarize(outcome)
    return problem.backend.cond(
        is_accepted,
        lambda: summarize(outcome),
        lambda: _try_stages(problem, later_stages, options, workspace, summarize),
    )


def _try_stage(
    problem: Problem, routes: Sequence[Route], options: Options, workspace: Workspace, is_last_stage: bool
) -> tuple[Flag, Outcome]:
    """Whether one of a stage's routes gave an x that is accepted, and the outcome of the last one that was tried.

    A shortcut works on the data as it is. Any other stage starts again on scaled data if its first pass calls for that.
    """
    is_shortcut = routes[0].stage.is_shortcut

    def on(scaled: Problem) -> tuple[Flag, Outcome]:
        def solve_with(factor: Factor | None, is_last_route: Flag) -> tuple[Flag, tuple]:
            if factor is None:  # the route has passed the problem on
                return False, (False, None, None)
            # An unreliable factor is not worth a pass, unless nothing else is left.
            is_wanted = factor.is_reliable | (is_last_route & is_last_stage)
            factor = factor.for_minimum_norm(scaled, is_wanted)
            refined = refine(scaled, factor, options.tol, options.max_iterations, is_wanted)
            is_accepted = refined.converged
            if not (is_shortcut or routes[0].stage.must_certify):
                # A route that ran out of the caller's iterations has not failed: a safer one would overrun them.
                limit = factor.default_max_iterations if options.max_iterations is None else options.max_iterations
                is_accepted = is_accepted | (is_wanted & (refined.iterations >= limit))
            return is_accepted, (is_accepted, factor, refined)

        (is_accepted, factor, refined), route = first_success(scaled, routes, workspace, solve_with)
        return is_accepted, Outcome(problem=scaled, factor=factor, refined=refined, route=route)

    return on(problem) if is_shortcut else in_range(on, problem)


def first_success(
    problem: Problem,
    routes: Sequence[Route],
    workspace: Workspace,
    use: Callable[[Factor | None, Flag], tuple[Flag, T]],
) -> tuple[T, Count]:
    """The result of `use(factor, is_last)` for the first of a stage's routes where it reports success.

    The route's number comes with it. Under a trace this is one loop, so `use` is compiled once for all the routes.
    """
    backend = problem.backend

    def build(route: Route) -> tuple[Factor | None, int]:
        return route.build(problem, workspace), route.number

    def attempt(index: Count) -> tuple[Flag, tuple[T, Count]]:
        factor, number = backend.switch(index, [partial(build, route) for route in routes])
        is_success, result = use(factor, index == len(routes) - 1)
        if problem.is_finite is not True:  # no route can mend bad values
            is_success = is_success | backend.xp.logical_not(problem.is_finite)
        return is_success, (result, number)

    skipped = hopeless_routes(problem, routes) if workspace.plan.probes else []
    return backend.first_success(attempt, len(routes), skipped)


def hopeless_routes(problem: Problem, routes: Sequence[Route]) -> list[Flag]:
    """For the leading routes that a look at a few rows can spare, whether it does."""
    questions = [route.looks_hopeless for route in itertools.takewhile(lambda route: route.looks_hopeless, routes)]
    if not questions:
        return []
    verdicts = probe(problem, for_single="single_gram_likely_fails" in questions)._asdict()
    return [verdicts[str(question)] for question in questions]

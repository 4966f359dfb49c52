"""Trying the planned routes in turn, from the cheapest to the safest."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..._backends import Array, Key, T
from .by_gram import by_gram
from .by_qr import by_qr
from .by_sketch import by_sketch, by_sketch_and_gram, polished
from .plan import ROUTES, SINGLE_GRAM, Plan
from .plan import plan as make_plan
from .preconditioner import Factor
from .probe import hopeless
from .scaling import Problem

DEFAULT_KEY = Key.of(0)


def _build(route: str, problem: Problem, plan: Plan, key: Key) -> tuple[Factor, int]:
    if route == SINGLE_GRAM:
        factor, route = by_gram(problem, may_give_up=True, single=True), "gram"
    elif route == "gram":
        factor = by_gram(problem, may_give_up=len(plan.routes) > 1)
    elif route == "sketch_gram":
        factor = by_sketch_and_gram(problem, key, plan.gram_sketch)
    elif route == "sketch_iterate":
        factor = by_sketch(problem, key, plan.iterate_sketch)
    else:
        factor = by_qr(problem, plan.thin, plan.lean)
    return factor, ROUTES.index(route)


def first_route(problem: Problem, plan: Plan, key: Key, use: Callable[[Factor, Any], tuple[Array, T]]) -> tuple[T, Any]:
    """The result of `use(factor, is_last)` for the first route where it reports success, and that route's number."""
    bk, count = problem.backend, len(plan.routes)

    def attempt(index: Any) -> tuple[Array, tuple[T, Any]]:
        factor, route = bk.switch(index, [partial(_build, route, problem, plan, key) for route in plan.routes])
        success, result = use(factor, index == count - 1)
        return (success if problem.finite is True else success | ~problem.finite), (result, route)

    return bk.first_success(attempt, count, _skipped(problem, plan))


def _skipped(problem: Problem, plan: Plan) -> list[Array]:
    grams = sum(route in (SINGLE_GRAM, "gram") for route in plan.routes)
    return hopeless(problem, SINGLE_GRAM in plan.routes)[:grams] if plan.probe else []


def probed(problem: Problem, plan: Plan) -> Plan:
    """A plan that starts with the short path, without that and without "gram" if a probe finds them hopeless."""
    if any(_skipped(problem, plan)):
        return plan._replace(routes=plan.routes[1:], probe=False, short=False)
    return plan._replace(probe=False)


def sound_factor(problem: Problem, plan: Plan, key: Key) -> tuple[Factor, Any]:
    return first_route(problem, plan, key, lambda factor, _: (factor.sound, factor))


def exact_factor(problem: Problem, plan: Plan) -> Factor:
    """A factor whose Q is orthonormal to working accuracy."""
    factor = sound_factor(problem, plan, DEFAULT_KEY)[0]
    return factor if plan.routes == ("qr",) else polished(problem, factor)


def square_factor(problem: Problem) -> Factor:
    """An exact factor that is d x d for any shape."""
    return exact_factor(problem, make_plan(problem.rows, solving=False, square=True))

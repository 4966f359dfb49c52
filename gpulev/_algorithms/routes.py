"""Trying the planned routes in turn, from the cheapest to the safest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backends import Array
from .._backends.base import T, abs2
from .._backends.hashing import Key
from .factor import Factor, row_scores
from .gram import by_gram
from .plan import ROUTES, SINGLE_GRAM, Plan
from .plan import plan as make_plan
from .probe import hopeless
from .problem import Problem
from .qr import by_qr
from .sketched import by_sketch, by_sketch_and_gram, polished

DEFAULT_KEY = Key.of(0)

_SUM_ERROR = 100  # epsilons times the condition, as promised for each score
_LEAST_SUM_ERROR = 1e-5  # for each direction; the estimators settle for six digits
_WORST_SUM_ERROR = 0.25  # at any condition: more would be part of a direction that is not there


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
        factor = by_qr(problem, plan.thin)
    return factor, ROUTES.index(route)


def first_route(problem: Problem, plan: Plan, key: Key, use: Callable[[Factor, Any], tuple[Array, T]]) -> tuple[T, Any]:
    """The result of `use(factor, is_last)` for the first route where it reports success, and that route's number."""
    bk, count = problem.backend, len(plan.routes)

    def attempt(index: Any) -> tuple[Array, tuple[T, Any]]:
        factor, route = bk.switch(index, [partial(_build, route, problem, plan, key) for route in plan.routes])
        success, result = use(factor, index == count - 1)
        return (success if problem.finite is True else success | ~problem.finite), (result, route)

    grams = sum(route in (SINGLE_GRAM, "gram") for route in plan.routes)
    return bk.first_success(attempt, count, hopeless(problem, SINGLE_GRAM in plan.routes)[:grams] if plan.probe else [])


def sound_factor(problem: Problem, plan: Plan, key: Key) -> tuple[Factor, Any]:
    return first_route(problem, plan, key, lambda factor, _: (factor.sound, factor))


def exact_factor(problem: Problem, plan: Plan) -> Factor:
    """A factor whose Q is orthonormal to working accuracy."""
    factor = sound_factor(problem, plan, DEFAULT_KEY)[0]
    return factor if plan.routes == ("qr",) else polished(problem, factor)


def square_factor(problem: Problem) -> Factor:
    """An exact factor that is d x d for any shape."""
    return exact_factor(problem, make_plan(problem.rows, solving=False, square=True))


class Scored(NamedTuple):
    scores: Array
    sound: Any  # False if they fail a check of their sum


def checked_scores(problem: Problem, factor: Factor, has_safer: bool = True) -> Scored:
    """The scores from an exact factor. They have to sum to the rank less the penalty's share, or QR gets its turn."""
    bk, scores = problem.backend, row_scores(problem, factor)
    if problem.rows.storage.lazy:  # their sum would cost a pass
        return Scored(scores, True)
    expected = bk.cast(factor.rank, bk.float_dtype)
    if problem.penalty is not None:
        expected = expected - abs2(problem.penalty[:, None] * factor.whitener).sum()
    error = bk.xp.minimum(_SUM_ERROR * problem.eps * factor.condition * expected, _WORST_SUM_ERROR)
    slack = error + max(_SUM_ERROR * problem.eps, _LEAST_SUM_ERROR) * len(factor.root)
    sound = factor.sound & (abs(scores.sum(dtype=bk.float_dtype) - expected) <= slack)
    if not has_safer:
        return Scored(scores, sound)
    return bk.cond(
        sound, lambda: Scored(scores, sound), lambda: checked_scores(problem, by_qr(problem, False), has_safer=False)
    )

"""The one refinement: assess x from its true residual, stop if it is certified, and otherwise correct it.

Every factor goes through this loop, for tall, wide and sparse problems. Leading axes of the arrays are a batch.

A *round* is one assessment and one correction. An *iteration* is one step, of which a correction by conjugate gradients
takes many. The caller limits the iterations, and is told of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backends import Array, Backend, Count, Flag, Scalar, epsilon, tree
from .backward_error import TOLERANCE
from .factors.protocol import Assessment, Factor, Goal, History, Iterate, P, Start

_MOST_ROUNDS = 24  # at the worst condition that the cutoff allows, a round still gains a digit
_MOST_STALLS = 3  # rounds without progress after which a factor gives up
_OBJECTIVE_ROUNDING = 16  # epsilons by which two measurements of one objective may differ
_NO_HISTORY = History(rounds=0, iterations=0, stalls=0, least_error=math.inf, least_energy=math.inf)


class Refined(NamedTuple):
    """In the units of the problem."""

    x: Array  # (d, k)
    residual_squares: Array  # (k,), without the penalty
    backward_error: Array  # (k,)
    iterations: Count
    converged: Flag


@tree("x", "residual_squares", "objective", "backward_error", "truncation_error")
@dataclass(slots=True)
class _Answer:
    """The best x so far, for each right-hand side."""

    x: Array
    residual_squares: Array
    objective: Array
    backward_error: Array
    truncation_error: Scalar


class _State(NamedTuple):
    iterate: Iterate  # to be assessed next
    answer: _Answer
    history: History
    running: Flag


def refine(
    problem: P,
    factor: Factor[P],
    tol: Scalar | None = None,
    max_iterations: Count | None = None,
    wanted: Flag = True,
) -> Refined:
    """Refine the factor's own solution until it is certified, stalls or runs out of iterations.

    No pass is made unless `wanted`. The limits have their defaults where they are None.
    """
    backend = problem.backend
    start = factor.start(problem)
    if tol is None:
        tol = TOLERANCE * epsilon(problem.rows.dtype)
    if max_iterations is None:
        max_iterations = factor.default_max_iterations
    goal = Goal(start.yardstick, tol, max_iterations)

    if backend.certainly(wanted):
        # Most solves end with their first assessment. Where Python can see that, it spares them the loop's records.
        first = _assess(problem, factor, goal, start.iterate, _NO_HISTORY)
        if _is_certainly_done(backend, first, goal):
            return _result(problem, factor, goal, _answer_of(first), first.iterations, is_certified=True)
        state = _advance(problem, factor, goal, _initial_state(backend, start, wanted), first)
    else:
        state = _initial_state(backend, start, wanted)

    def one_round(state: _State) -> _State:
        assessment = _assess(problem, factor, goal, state.iterate, state.history)
        return _advance(problem, factor, goal, state, assessment)

    final = backend.while_loop(lambda state: backend.any(state.running), one_round, state)
    is_certified = backend.summary(final.answer.backward_error).most <= goal.tol
    return _result(problem, factor, goal, final.answer, final.history.iterations, is_certified)


def _initial_state(backend: Backend, start: Start, wanted: Flag) -> _State:
    """Its arrays have the shapes of the later states, as a compiled loop requires."""
    unknown = backend.xp.full_like(start.yardstick.b_squares, math.inf)
    answer = _Answer(
        x=start.iterate.x,
        residual_squares=unknown,
        objective=unknown,
        backward_error=unknown,
        truncation_error=unknown,
    )
    history = _NO_HISTORY._replace(least_error=unknown, least_energy=unknown)
    return _State(iterate=start.iterate, answer=answer, history=history, running=wanted)


def _assess(problem: P, factor: Factor[P], goal: Goal, iterate: Iterate, history: History) -> Assessment:
    """The certificate is for x as the caller gets it, so x is rounded to the precision of the data first."""
    backend = problem.backend
    dtype = problem.rows.dtype
    if iterate.x.dtype != dtype:
        iterate = iterate._replace(x=backend.upcast(backend.cast(iterate.x, dtype)))
    return factor.assess(problem, iterate, goal, history)


def _is_certainly_done(backend: Backend, assessment: Assessment, goal: Goal) -> bool:
    worst_error = backend.summary(assessment.backward_error).most
    # A factor that has no other test leaves `is_inaccurate` as Python's False. An array is left to the full round.
    return assessment.is_inaccurate is False and backend.certainly(worst_error <= goal.tol)


def _advance(problem: P, factor: Factor[P], goal: Goal, state: _State, assessment: Assessment) -> _State:
    """The rest of a round: keep the better answer, decide whether to go on, and correct the open right-hand sides."""
    backend = problem.backend
    history = state.history
    iterations = history.iterations + assessment.iterations * state.running
    if _is_certainly_done(backend, assessment, goal):
        history = history._replace(iterations=iterations)
        return _State(iterate=state.iterate, answer=_answer_of(assessment), history=history, running=False)

    is_open = (assessment.backward_error > goal.tol) | assessment.is_inaccurate
    stalls = history.stalls + ~history.shows_progress(is_open, assessment.backward_error, assessment.energy)
    is_within_limits = (history.rounds < _MOST_ROUNDS) & (history.iterations < goal.max_iterations)
    running = state.running & is_open.any(axis=-1) & (stalls < _MOST_STALLS) & is_within_limits
    budget = goal.max_iterations - iterations
    correction = factor.correct(problem, assessment, is_open & backend.per_member(running), goal, budget)
    return _State(
        iterate=correction.iterate,
        answer=_better_of(backend, state.answer, _answer_of(assessment), goal.tol, epsilon(problem.rows.dtype)),
        history=History(
            rounds=history.rounds + 1,
            iterations=iterations + correction.iterations,
            stalls=stalls,
            least_error=backend.xp.minimum(history.least_error, assessment.backward_error),
            least_energy=backend.xp.minimum(history.least_energy, assessment.energy),
        ),
        running=running,
    )


def _result(
    problem: P, factor: Factor[P], goal: Goal, answer: _Answer, iterations: Count, is_certified: Flag
) -> Refined:
    converged = factor.is_reliable & is_certified & (iterations <= goal.max_iterations)
    x = factor.finish(problem, answer.x, converged)
    backward_error = answer.backward_error
    is_truncated = not isinstance(answer.truncation_error, float)  # a factor that drops nothing leaves Python's zero
    if is_truncated:
        backward_error = backward_error + answer.truncation_error
    return Refined(x, answer.residual_squares, backward_error, iterations, converged)


def _answer_of(assessment: Assessment) -> _Answer:
    return _Answer(
        assessment.iterate.x,
        assessment.residual_squares,
        assessment.objective,
        assessment.backward_error,
        assessment.truncation_error,
    )


def _better_of(backend: Backend, old: _Answer, new: _Answer, tol: Scalar, eps: float) -> _Answer:
    """The new answer if it is certified, or if neither is and it fits no worse. So divergence does no harm."""
    xp = backend.xp
    fits_no_worse = new.objective <= old.objective * (1 + _OBJECTIVE_ROUNDING * eps)
    is_first = old.objective == math.inf
    would_lose_certificate = old.backward_error <= tol
    is_taken = (new.backward_error <= tol) | (fits_no_worse & ~would_lose_certificate) | is_first
    return _Answer(
        x=xp.where(is_taken[..., None, :], new.x, old.x),
        residual_squares=xp.where(is_taken, new.residual_squares, old.residual_squares),
        objective=xp.where(is_taken, new.objective, old.objective),
        backward_error=xp.where(is_taken, new.backward_error, old.backward_error),
        truncation_error=xp.where(is_taken, new.truncation_error, old.truncation_error),
    )

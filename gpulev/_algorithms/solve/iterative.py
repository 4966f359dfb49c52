"""Least squares with no dense factor: conjugate gradients on the normal equations, restarted from the true residual.

Everything here is in the coordinates where columns have unit norm, and G is the Gram matrix with the penalty.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Array, Backend, abs2, adjoint
from ..._backends.hashing import normal
from ..._rows.progress import tick
from .fallback import DEFAULT_KEY
from .preconditioner import reciprocal, safe_norms
from .refinement import Refined
from .results import MAX_STEPS
from .scaling import Gradient, Problem

_ROUNDS = 12
_DIGITS_SHARE = 0.65  # of the precision's digits that one run of conjugate gradients is trusted to gain
_PROBES = (2, 8, 32, 128)  # random vectors that look for null directions, until some are left over
_SETTLED = 64  # epsilons of a null vector that its image may keep
_NULL = 1e-5  # what is left of a random vector of unit entries, from which it is a null vector and not an error


class Correction(NamedTuple):
    y: Array
    left: Array  # g - G y
    steps: Any


Solver = Callable[[Array, Array, Any], Correction]  # from g, the squared norms that may be left of it, and a budget


class NullSpace(NamedTuple):
    removed: Callable[[Array], Array]
    dimension: int


class System(NamedTuple):
    norms: Array  # with 1 in place of 0
    live: Array  # which columns are not zero
    schur: Any = None


def system_of(problem: Problem, eliminate: bool, rough: bool = False) -> System:
    """A `rough` Gram matrix has long sums, whose errors an iteration corrects but a rank test would trip over."""
    rows, penalty = problem.rows, None if problem.penalty is None else problem.penalty**2
    gram = rows.sparse_gram(rough) if eliminate else None
    squares = rows.without_b().column_squares() if gram is None else gram.diagonal().real
    squares = squares if penalty is None else squares + penalty
    problem.check_range(problem.backend.xp.concatenate([squares, problem.backend.xp.ones(rows.targets, squares.dtype)]))
    norms = safe_norms(problem.backend, squares)
    return System(norms, squares > 0, None if gram is None else rows.storage.kernels.schur(gram, penalty, norms))


class _Best(NamedTuple):
    y: Array
    left: Array
    squares: Array


class _Search(NamedTuple):
    y: Array
    left: Array
    direction: Array
    size: Array
    active: Array
    steps: Any
    best: _Best


def conjugate_gradients(
    bk: Backend,
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    eps: float,
    g: Array,
    enough: Array,
    budget: Any,
) -> Correction:
    """For each column of g by itself.

    Rounding errors in a null space cannot be solved for, and would lead the steps astray, so the best one is kept.
    """
    xp = bk.xp
    unit = safe_norms(bk, bk.squares(g))
    enough = xp.maximum(enough / unit / unit, eps ** (2 * _DIGITS_SHARE))

    def step(state: _Search) -> _Search:
        tick()
        image = times(state.direction)
        curvature = bk.inner(state.direction, image)
        active = state.active & (curvature > eps * bk.squares(state.direction))
        length = state.size * reciprocal(bk, curvature, active)
        left = state.left - length * image
        size = bk.inner(left, turned := precondition(left))
        now = _Best(state.y + length * state.direction, left, bk.squares(left))
        best = _Best(*(xp.where(now.squares < state.best.squares, *pair) for pair in zip(now, state.best, strict=True)))
        active = active & (now.squares > enough) & (size > 0) & (now.squares * eps < best.squares)
        direction = turned + size * reciprocal(bk, state.size, active) * state.direction
        return _Search(now.y, left, direction, size, active, state.steps + 1, best)

    first = precondition(left := g / unit)
    best = _Best(0 * first, left + 0 * first, bk.squares(left))
    start = _Search(best.y, best.left, first, bk.inner(left, first), best.squares > enough, 0, best)
    end = bk.while_loop(lambda state: state.active.any() & (state.steps < budget), step, start)
    return Correction(end.best.y * unit, end.best.left * unit, end.steps)


def by_passes(problem: Problem, system: System) -> Solver:
    """With no preconditioner but the unit columns, iterates stay orthogonal to the null space."""
    homogeneous, norms = problem.without_b(), system.norms[:, None]

    def times(vectors: Array) -> Array:
        return -homogeneous.gradient(vectors / norms).descent / norms

    return partial(conjugate_gradients, problem.backend, times, lambda vectors: vectors, problem.eps)


def reduced_solver(problem: Problem, schur: Any) -> Solver:
    """For the Schur complement."""
    return partial(conjugate_gradients, problem.backend, schur.times, schur.preconditioner, problem.eps)


def by_elimination(problem: Problem, system: System, null: NullSpace | None) -> Solver:
    """Far fewer and cheaper steps. They stray into the null space, so that has to be known."""
    schur, inner = system.schur, reduced_solver(problem, system.schur)
    if null is None:
        return by_passes(problem, system)

    def solver(g: Array, enough: Array, budget: Any) -> Correction:
        found = inner(schur.reduced(solvable := null.removed(g)), enough, budget)
        y = null.removed(schur.expanded(found.y, solvable))
        return Correction(y, g - schur.gram @ y, found.steps)

    return solver


def null_space_of(problem: Problem, schur: Any) -> NullSpace | None:
    """What a solve does not reproduce of a random vector is a null vector. So, mostly, is its part in each component.

    None if there are many null directions besides those.
    """
    bk, xp, labels = problem.backend, problem.backend.xp, schur.components()
    inner = reduced_solver(problem, schur)
    parts: Array = None
    others: Array = None

    def shortened(vectors: Array) -> Array:
        vectors = vectors - parts * schur.sums(labels, parts.conj() * vectors)
        return vectors if others is None else vectors - others @ (adjoint(others) @ vectors)

    for count in _PROBES:
        probes = normal(bk, DEFAULT_KEY.branch(count), xp.arange(schur.size), count, bk.float_dtype)
        for _ in range(2):  # an error in a null vector would make the systems that it is taken from inconsistent
            probes = (
                probes - inner(schur.times(probes), (_SETTLED * problem.eps) ** 2 * bk.squares(probes), MAX_STEPS).y
            )
        null = schur.expanded(probes)
        if parts is None:
            plain = xp.where(schur.sums(labels, 0 * null[:, :1].real + 1) > 1, null[:, :1], 0)
            squares, errors = (schur.sums(labels, abs2(part)) for part in (plain, schur.gram @ plain))
            parts = plain * reciprocal(bk, xp.sqrt(squares), (squares > _NULL**2) & (errors < _NULL**3 * squares))
        left, values, _ = bk.svd(shortened(null))
        others = left[:, values > _NULL] if others is None else xp.concatenate([others, left[:, values > _NULL]], 1)
        if (values <= _NULL).any():
            return NullSpace(shortened, round(float(abs2(parts).sum())) + others.shape[1])
    return None


class _State(NamedTuple):
    x: Array
    squares: Array
    error: Array
    best: Array
    rounds: Any
    steps: Any
    running: Any


def restarted(problem: Problem, system: System, solver: Solver, tol: Any, budget: Any) -> Refined:
    """Correct x until a correction shows it to be certified.

    For any y with g = G y + e, the norm in the Karlson-Walden estimate is at most sqrt(y^H G y) + |e| / mu.
    """
    bk, xp, rows, norms = problem.backend, problem.backend.xp, problem.rows, system.norms[:, None]
    given = system.norms * system.live * (1 if rows.scale is None else rows.scale.min() / bk.widen(rows.scale))
    given = given / xp.where(given.max() > 0, given.max(), 1)
    units = xp.stack([bk.cast(system.live, given.dtype), given])[..., None]  # the errors are wanted small in both
    sizes = safe_norms(bk, bk.squares(units))
    zeros = xp.zeros((len(norms), rows.targets), bk.wide_dtype(rows.dtype))
    at_zero = problem.gradient(zeros)
    problem.check_range(xp.concatenate([system.live * system.norms**2, at_zero.squares]))

    def bound(x: Array, total: Array, energy: Array, left: Array) -> Array:
        reach = safe_norms(bk, bk.squares(x * reciprocal(bk, units, units > 0)) * sizes**2 + at_zero.squares)
        split = xp.sqrt(abs(energy)) / reach + xp.sqrt(bk.squares(left * units)) / safe_norms(bk, total) / sizes
        return xp.minimum(split, xp.sqrt(total) / reach).max(axis=0)

    def correct(state: _State, gradient: Gradient, x: Array) -> _State:
        g = gradient.descent / norms
        error = bound(x, gradient.total, 0 * gradient.total, g)
        enough = xp.where(error <= tol, math.inf, (tol * sizes.min() / 4) ** 2 * gradient.total)
        y, left, steps = solver(g, enough, budget - state.steps)
        error = xp.minimum(error, bound(x, gradient.total, bk.inner(y, g - left), left))
        running = (
            ((error > tol) & ((error < state.best / 2) | (state.rounds < 3))).any()
            & (state.rounds < _ROUNDS)
            & (state.steps < budget)
        )
        moved = xp.where(running & (error > tol), x + y, x)
        return _State(
            moved,
            gradient.squares,
            error,
            xp.minimum(error, state.best),
            state.rounds + 1,
            state.steps + steps,
            running,
        )

    def one_round(state: _State) -> _State:
        x = bk.widen(bk.cast(state.x / norms, rows.dtype))  # the certificate is for x as the caller gets it
        return correct(
            state, bk.cond(bk.known(state.rounds == 0), lambda: at_zero, lambda: problem.gradient(x)), x * norms
        )

    unknown = at_zero.squares + math.inf
    end = bk.while_loop(
        lambda state: state.running, one_round, _State(zeros, at_zero.squares, unknown, unknown, 0, 0, True)
    )
    return Refined(end.x / norms, end.squares, end.error, end.steps, (end.error <= tol).all())

"""Conjugate gradients on the normal equations, by passes or after elimination.

The route "iterative" uses them as they are, and so tells no rank. `diagonal.py` and `eliminated.py` add it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backends import Array, Count, epsilon
from ..._backends.arrays import SINGLE_EPS
from ..conjugate_gradients import MAX_STEPS, LinearSolution, Product, conjugate_gradients
from ..convergence import Watch
from ..null_space.sparse_basis import NullSpace
from ..null_space.sparse_probes import null_space_of
from ..plan import Workspace
from ..problem import Problem
from ..schur_solve import solve_on_schur
from . import reduced
from .sparse import Solver, SparseFactor, System, shared_system

FLOOR_EPSILONS = 16  # of y, at which a residual is only rounding errors
_MOST_LEFT = 0.6  # the share of the columns that may be left, for elimination alone to repay its null space
_STEPS_ON_SCHUR = 200  # that the null space and x take together, at the least
_STEPS_WITH_FACTOR = 100  # that take as long as they do with a sparse factor


class IterativeFactor(SparseFactor):
    default_max_iterations = MAX_STEPS


def build(problem: Problem, workspace: Workspace) -> IterativeFactor:
    system = shared_system(problem, workspace)
    has_use = workspace.plan.sparse.eliminates and (
        _leaves_few(system) or system.schur.factor_seconds <= MAX_STEPS * system.schur.step_seconds
    )
    return factor_of(problem, system, null_space_of(problem, system) if has_use else None)


def _leaves_few(system: System) -> bool:
    return system.schur.size <= _MOST_LEFT * len(system.column_norms)


def seconds_after_elimination(system: System) -> float:
    """The least that a solve on the Schur complement is likely to take. It is infinite if that would save nothing."""
    schur = system.schur
    if _leaves_few(system):
        return min(_STEPS_ON_SCHUR * schur.step_seconds, reduced.seconds_of(system))
    return min(schur.factor_seconds + _STEPS_WITH_FACTOR * schur.step_seconds, reduced.seconds_of(system))


def digits_of_a_solve(problem: Problem) -> float:
    """About what its residual has to gain."""
    return -math.log10(problem.eps) - 1


def factor_of(problem: Problem, system: System, null_space: NullSpace | None) -> IterativeFactor:
    """Elimination takes far fewer and cheaper steps. Those stray into the null space, so that has to be known."""
    solver = Passes.of(problem, system).solver() if null_space is None else by_elimination(problem, system, null_space)
    return IterativeFactor(system=system, solver=solver)


class Passes(NamedTuple):
    """G as an operator that takes one pass. With no preconditioner, iterates stay orthogonal to its null space."""

    problem: Problem
    system: System
    gram_times: Callable[[Array], Array]  # for M as it is, without the penalty

    @classmethod
    def of(cls, problem: Problem, system: System, in_double: bool = False) -> "Passes":
        """The products are in double precision if that is asked for, or if it costs nothing."""
        if in_double and problem.rows.iteration_precision != problem.backend.upcast_dtype(problem.rows.dtype):
            problem = problem.in_double()
        return cls(problem=problem, system=system, gram_times=problem.rows.without_b().gram_operator())

    def times(self, direction: Array) -> Product:
        norms = self.system.column_norms[:, None]
        vectors = direction / norms
        image = self.gram_times(vectors)
        if self.problem.sqrt_ridge is not None:
            image = image + self.problem.penalty * vectors
        image = image / norms
        return Product(image=image, curvature=self.problem.backend.inner(direction, image))

    def solver(self, watch: Watch | None = None) -> Solver:
        """A `watch` follows the first solve. If it gives up, no more steps are taken, and x stays uncertified."""
        backend = self.problem.backend
        # In double precision a run goes on to the end, since a restart would lose the speed that it has gathered.
        eps = epsilon(self.problem.rows.iteration_precision)
        floor = FLOOR_EPSILONS * eps if eps < SINGLE_EPS else 0.0

        def solver(right_side: Array, enough: Array, budget: Count) -> LinearSolution:
            return conjugate_gradients(
                backend,
                self.times,
                right_side=backend.by_columns(right_side),
                enough=enough,
                budget=0 if watch is not None and watch.has_given_up else budget,
                eps=eps,
                floor=floor,
                watch=watch if watch is not None and watch.is_new else None,
            )

        return solver


def on_schur_complement(problem: Problem, system: System) -> Solver:
    """For the Schur complement alone, which is held in double precision whatever the precision of the data."""
    return lambda right_side, enough, budget: solve_on_schur(problem.backend, system.schur, right_side, enough, budget)


def by_elimination(problem: Problem, system: System, null_space: NullSpace) -> Solver:
    schur = system.schur
    solve_reduced = on_schur_complement(problem, system)
    # A residual that certifies x in single precision leaves the fit off by the condition times as much, and a long
    # chain has a condition of 1e4. These steps are in double precision, so they can gain that many digits more.
    tightening = epsilon(problem.backend.float_dtype) / problem.eps

    def solver(right_side: Array, enough: Array, budget: Count) -> LinearSolution:
        solvable = null_space.removed(right_side)
        found = solve_reduced(schur.reduced(solvable), tightening * enough, budget)
        y = null_space.removed(schur.expanded(found.y, solvable))
        return LinearSolution(y=y, residual=right_side - schur.gram @ y, steps=found.steps)

    return solver

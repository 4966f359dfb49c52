"""The first rung of the ladder for a sparse matrix: conjugate gradients on the passes, with unit columns.

It passes the problem on as soon as a factor would take less time than the steps that remain. Where the caller is owed
the rank and the shortest x, a round trip establishes them in the same run that gives the first x.
"""

from ..convergence import Watch
from ..null_space.round_trip import round_trip, with_null_space
from ..plan import Workspace
from ..problem import Problem
from .iterative import IterativeFactor, Passes, digits_of_a_solve, seconds_after_elimination
from .sparse import AIMED_COLUMNS, FirstSolution, gradient_at_zero, shared_system, shortening_solver, system_of

_LIKELY_RESIDUAL = 1 / 16  # as a share of b. If it is less, the refinement takes a few more steps
_DUMMY_ENTRIES = 2, 6  # in a row, for dummies of several factors
_MOST_FIRST_PROBES = 3  # which fill a pass of four vectors, together with b
_DUMMY_ROWS = 8  # for each column, from which more vectors add little to a step


def build(problem: Problem, workspace: Workspace) -> IterativeFactor | None:
    plan = workspace.plan.sparse
    system = system_of(problem, eliminate=False)

    def after_a_look_at_the_structure() -> float:
        seconds = seconds_after_elimination(shared_system(problem, workspace))
        return min(seconds, plan.dense_seconds) / plan.step_seconds

    watch = Watch(
        digits=digits_of_a_solve(problem),
        affordable_steps=plan.steps_for_next_rung,
        reconsider=after_a_look_at_the_structure if plan.eliminates else None,
    )
    if not plan.owes_rank:
        return IterativeFactor(system=system, solver=Passes.of(problem, system).solver(watch))

    passes = Passes.of(problem, system, in_double=True)
    descent, b_squares, _ = gradient_at_zero(problem, system)
    # A residual of this size certifies x, unless the columns' norms differ widely.
    enough = (problem.eps * _LIKELY_RESIDUAL) ** 2 * min(len(descent), AIMED_COLUMNS) * b_squares
    trip = round_trip(passes, watch, descent / system.column_norms[:, None], enough, _first_probes(problem))
    spectrum = None if trip is None else with_null_space(passes, trip, watch.affordable_steps)
    if trip is None or spectrum is None:
        return None
    y = trip.solutions if spectrum.shortened is None else spectrum.shortened(trip.solutions)
    return IterativeFactor(
        system=system,
        solver=shortening_solver(passes.solver(), spectrum.shortened),
        rank=spectrum.rank,
        condition=spectrum.condition,
        first=FirstSolution(y=y, b_squares=b_squares, steps=trip.steps),
        stands_in_for_dense=True,
    )


def _first_probes(problem: Problem) -> int:
    """Dummies of a few factors have a null vector for each factor but the first, so they start with several probes."""
    storage = problem.rows.storage
    n, d = problem.rows.shape
    row_entries = storage.kernels.row_width(storage.a)
    fewest, most = _DUMMY_ENTRIES
    may_be_dummies = row_entries == round(row_entries) and fewest <= row_entries <= most and n >= _DUMMY_ROWS * d
    return min(round(row_entries), _MOST_FIRST_PROBES) if may_be_dummies else 1

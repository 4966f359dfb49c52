"""The middle rungs of the ladder, with the rank: conjugate gradients on what elimination leaves of a sparse matrix.

`iterative.py` has the solver, which takes a sparse factor when that pays. This adds what a dense factor would have
given: the exact rank, the condition, and the x that is shortest in the caller's units. It passes the problem on if a
dense factor is quicker, or if any of them is in doubt.
"""

from functools import partial

from ..._backends import Array, Count
from ..._backends.hashing import normal
from ..conjugate_gradients import MAX_STEPS, LinearSolution
from ..norm_estimate import top_eigenpair
from ..null_space.exact_nullity import checked_shortening, polished
from ..null_space.sparse_probes import ROUGH_ZERO, null_space_of
from ..plan import DEFAULT_KEY, Workspace
from ..problem import Problem
from ..schur_solve import solve_on_schur
from . import reduced
from .iterative import IterativeFactor, Passes, by_elimination
from .rank import clear_of_cutoff
from .sparse import Solver, System, shared_system, shortening_solver

_SOLVES = 5  # that the null space, the condition and x take together
_FEWEST_STEPS = 40  # of such a solve, unless it has a sparse factor
_QUICK_SECONDS = 0.02  # for which a dense factor is made in any case
_POWER_STEPS = 4
_INVERSE_STEPS = 2
_INVERSE_SHARE = 0.1  # of an entry of the right side, that an inverse step may leave of it


def build(problem: Problem, workspace: Workspace) -> IterativeFactor | None:
    system = shared_system(problem, workspace)
    schur = system.schur
    dense_seconds = min(reduced.seconds_of(system), workspace.plan.sparse.dense_seconds)
    if dense_seconds < _QUICK_SECONDS:
        return None
    steps_for_a_solve = dense_seconds / _SOLVES / schur.step_seconds
    if steps_for_a_solve < _FEWEST_STEPS and 2 * schur.factor_seconds > dense_seconds:
        return None

    most_steps = int(min(max(steps_for_a_solve, _FEWEST_STEPS), MAX_STEPS))
    polish = partial(polished, Passes.of(problem, system, in_double=True), _straying_solver(problem, system))
    null_space = null_space_of(problem, system, most_steps=most_steps, polish=polish)
    if null_space is None:
        return None
    solve = by_elimination(problem, system, null_space)
    largest, condition = _largest_eigenvalue_and_condition(problem, system, solve)
    if not clear_of_cutoff(problem, condition):
        return None
    rank = int(system.is_live.sum()) - null_space.dimension
    if null_space.dimension:
        shortened = checked_shortening(problem, system, null_space, largest)
        if shortened is None:
            return None
        solve = shortening_solver(solve, shortened)
    return IterativeFactor(system=system, solver=solve, rank=rank, condition=condition, stands_in_for_dense=True)


def _straying_solver(problem: Problem, system: System) -> Solver:
    """A solver for use before the null space is known. Its solutions may have any component in the null space."""
    schur = system.schur

    def solver(right_side: Array, enough: Array, budget: Count) -> LinearSolution:
        found = solve_on_schur(problem.backend, schur, schur.reduced(right_side), enough, budget, ROUGH_ZERO)
        return found._replace(y=schur.expanded(found.y, right_side))

    return solver


def _largest_eigenvalue_and_condition(problem: Problem, system: System, solve: Solver) -> tuple[float, float]:
    """By power steps on G, and on its pseudoinverse by rough solves."""
    backend = problem.backend
    d = len(system.column_norms)
    start = normal(backend, DEFAULT_KEY, backend.xp.arange(d), 1, backend.float_dtype) * system.is_live[:, None]
    start = backend.cast(start, system.schur.gram.dtype)

    def times_pseudoinverse(vector: Array) -> Array:
        return solve(vector, _INVERSE_SHARE**2 * abs(vector).max(axis=0) ** 2, MAX_STEPS).y

    largest = float(top_eigenpair(backend, lambda vector: system.schur.gram @ vector, start, _POWER_STEPS).value)
    inverse_of_smallest = float(top_eigenpair(backend, times_pseudoinverse, start, _INVERSE_STEPS).value)
    return largest, max(largest * inverse_of_smallest, 1) ** 0.5

"""The first rung of the ladder for a wide, sparse matrix: conjugate gradients in its rows, with no n x n factor.

It is the solve of `transposed.py` with an iteration in place of the whitener. It passes the problem on if that factor
would take less time. It does so too for rows that depend on each other, if the rank is owed and no ridge holds them.
"""

import math
from dataclasses import dataclass, replace

from ..._backends import Array, Count, Flag, OutOfRangeError
from ..conjugate_gradients import MAX_STEPS
from ..convergence import Watch
from ..guards import in_safe_range, reciprocal
from ..norm_estimate import top_eigenpair
from ..null_space.round_trip import Spectrum, round_trip
from ..plan import SparsePlan, Workspace
from ..problem import Problem
from .iterative import Passes, digits_of_a_solve
from .protocol import Assessment, Description, Goal, History, Iterate
from .rank import clear_of_cutoff
from .sparse import Solver, System, system_of
from .transposed import InRows, column_squares_of_wide, tall_problem

_POWER_STEPS = 2
_MOST_DOUBT = 50  # the ratio of two bounds on the condition, up to which their geometric mean is reported


@dataclass(frozen=True)
class RowIteration(InRows):
    tall: Problem
    column_squares: Array
    system: System  # of T, whose columns are the rows of M
    solver: Solver
    rank: int | None = None
    condition: float = math.nan
    column_weights: Array | None = None  # (d,): x = diag(column_weights) T u. None stands for ones
    first_change: Array | None = None  # of u, if the round trip has found it
    first_steps: Count = 0  # that it took

    default_max_iterations = MAX_STEPS
    is_differentiable = False

    @property
    def is_reliable(self) -> Flag:
        return True

    def describe(self, problem: Problem) -> Description:
        return Description(rank=self.rank, condition=self.condition)

    def assess(self, problem: Problem, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        assessment = super().assess(problem, iterate, goal, history)
        return assessment if history.rounds else assessment._replace(iterations=self.first_steps)

    def _first_change(self, targets: Array) -> Array:
        return self.tall.backend.xp.zeros_like(targets) if self.first_change is None else self.first_change

    def _change_of_x(self, image: Array) -> Array:
        return image if self.column_weights is None else self.column_weights[:, None] * image

    def _removable(self, mismatch: Array) -> Array:
        return mismatch * self.system.is_live[:, None]

    def _energy(self, removable: Array) -> Array:
        return self.tall.backend.squares(removable)

    def _change(self, removable: Array, goal: Goal, budget: Count) -> tuple[Array, Count]:
        norms = self.system.column_norms[:, None]
        found = self.solver(removable / norms, _enough(self.system, goal.tol, goal.yardstick.b_squares), budget)
        return found.y / norms, found.steps


def _enough(system: System, tol: Array | float, b_squares: Array) -> Array:
    """The squared residuals, with unit rows, that are within the tolerance beside b."""
    return (tol / 2 / system.column_norms.max()) ** 2 * b_squares


def build(problem: Problem, workspace: Workspace) -> RowIteration | None:
    try:
        return _build(problem, workspace.plan.sparse)
    except OutOfRangeError:  # the transpose is never scaled
        return None


def _build(problem: Problem, plan: SparsePlan) -> RowIteration | None:
    backend = problem.backend
    tall = tall_problem(problem)
    column_squares = column_squares_of_wide(tall)
    ridge = 0.0 if tall.sqrt_ridge is None else float(tall.sqrt_ridge) ** 2
    squares = column_squares + ridge
    if not backend.certainly(in_safe_range(squares, problem.rows.dtype) | (squares == 0)):
        return None
    watch = Watch(digits=digits_of_a_solve(problem), affordable_steps=plan.steps_for_next_rung)

    # Where no rank is owed, x is the shortest with unit columns, as that of an iteration in the columns is.
    if not (plan.owes_rank or ridge):
        weights = reciprocal(backend, squares, squares > 0)
        passes = _with_unit_columns(tall, weights)
        return RowIteration(
            tall=tall,
            column_squares=column_squares,
            system=passes.system,
            solver=passes.solver(watch),
            column_weights=weights,
        )

    passes = Passes.of(tall, system_of(tall, eliminate=False), in_double=True)
    if not ridge:
        return _with_rank(problem, passes, column_squares, watch)
    condition = _condition_with_ridge(tall, squares, ridge)
    if not (clear_of_cutoff(problem, condition) or _has_independent_rows(problem, passes, watch)):
        return None
    factor = RowIteration(tall=tall, column_squares=column_squares, system=passes.system, solver=passes.solver(watch))
    return replace(factor, rank=len(squares), condition=condition) if plan.owes_rank else factor


def _has_independent_rows(problem: Problem, passes: Passes, watch: Watch) -> bool:
    """A ridge that is lost in the rounding of the data is harmless only then."""
    spectrum = _spectrum_at_full_rank(passes, watch)
    return spectrum is not None and bool(clear_of_cutoff(problem, spectrum.condition * _spread_of_rows(passes.system)))


def _spectrum_at_full_rank(passes: Passes, like: Watch) -> Spectrum | None:
    """From a round trip of its own, which is given as many steps as that watch allows."""
    xp = passes.problem.backend.xp
    no_sides = xp.zeros((len(passes.system.is_live), 0))
    trip = round_trip(passes, Watch(like.digits, like.affordable_steps), no_sides, xp.zeros(0))
    return None if trip is None or trip.probes is not None else trip.spectrum


def _with_unit_columns(tall: Problem, inverse_squares: Array) -> Passes:
    """The passes over the transpose of M with unit columns, and without any ridge."""
    unit = replace(tall, rows=replace(tall.rows, weights=tall.rows.storage.align(inverse_squares)), sqrt_ridge=None)
    return Passes.of(unit, system_of(unit, eliminate=False), in_double=True)


def _with_rank(problem: Problem, passes: Passes, column_squares: Array, watch: Watch) -> RowIteration | None:
    """For a problem without a ridge. None unless the rows that are not zero are clearly independent."""
    backend = problem.backend
    tall, system, _ = passes
    norms = system.column_norms[:, None]
    targets = backend.upcast(problem.rows.weighted_b()).conj() * system.is_live[:, None]
    trip = round_trip(passes, watch, targets / norms, _enough(system, problem.eps, backend.squares(targets)))
    if trip is None or trip.probes is not None:
        return None
    condition = _condition(passes, trip.spectrum, column_squares, watch)
    if not clear_of_cutoff(problem, condition):
        return None
    return RowIteration(
        tall=replace(tall, rows=replace(tall.rows, dtype=problem.rows.dtype)),
        column_squares=column_squares,
        system=system,
        solver=passes.solver(),
        rank=trip.spectrum.rank,
        condition=condition,
        first_change=trip.solutions / norms,
        first_steps=trip.steps,
    )


def _condition(passes: Passes, with_unit_rows: Spectrum, column_squares: Array, watch: Watch) -> float:
    """That of M with unit columns, from bounds that a second trip may narrow. NaN if they stay too far apart."""
    backend = passes.problem.backend
    inverse_squares = reciprocal(backend, column_squares, column_squares > 0)
    unit = _with_unit_columns(passes.problem, inverse_squares)
    spread = _spread_of_rows(unit.system)
    least = spread

    # Unit columns divide no singular value by more than the norm of the longest column.
    shortest_row = float(passes.system.column_norms[passes.system.is_live].min())
    smallest = with_unit_rows.smallest * shortest_row**2 / float(column_squares.max())
    most = (_largest_eigenvalue(unit) / smallest) ** 0.5
    if most > _MOST_DOUBT * least:
        spectrum = _spectrum_at_full_rank(unit, watch)
        if spectrum is None:
            return math.nan
        # The trip has scaled the rows too, which changes the condition by no more than their spread.
        most = spectrum.condition * spread
        least = max(spread, spectrum.condition / spread)
        if most > _MOST_DOUBT * least:
            return math.nan
    return max((least * most) ** 0.5, 1.0)


def _spread_of_rows(system: System) -> float:
    """The largest norm of a row of M over the smallest that is not zero, which is a lower bound on the condition."""
    norms = system.column_norms[system.is_live]
    return float(norms.max() / norms.min())


def _largest_eigenvalue(passes: Passes) -> float:
    """Of M M^H, without the scaling of the rows."""
    backend = passes.problem.backend
    norms = passes.system.column_norms[:, None]
    start = norms * backend.scattered(len(norms), backend.upcast_dtype(passes.problem.rows.dtype))
    top = top_eigenpair(backend, lambda vector: norms * passes.times(norms * vector).image, start, _POWER_STEPS)
    return float(backend.xp.fmax(top.value, (norms * passes.system.is_live[:, None]).max() ** 2))


def _condition_with_ridge(tall: Problem, squares: Array, ridge: float) -> float:
    """An estimate of the condition with unit columns, from below.

    Along a null vector v of the data, only the ridge is left, and the eigenvalue is ridge |v|^2 / sum(squares |v_j|^2).
    Any n + 1 columns are dependent, so some v lies on the n + 1 longest, and the least of their squares is a bound. The
    part of one long column outside the row space is a null vector too, which gives an estimate from a typical one.
    """
    backend = tall.backend
    n = tall.rows.shape[1]
    longest = squares[backend.largest(squares, n + 1)]
    outside = 1 - n / len(squares)  # the mean share of a column that lies outside the row space
    held_by_ridge = max(float(longest[-1]), outside * float(longest[n // 2]))
    largest = max(_largest_eigenvalue(_with_unit_columns(tall, 1 / squares)), 1)
    return (largest * held_by_ridge / ridge) ** 0.5

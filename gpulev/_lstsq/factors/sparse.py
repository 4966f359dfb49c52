"""How a solver of the normal equations assesses and corrects x, for a sparse matrix that gets no d x d factor.

The solvers work in the coordinates where columns have unit norm. G is the Gram matrix there, with the penalty.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ..._backends import Array, Count, Flag, Scalar, epsilon
from .. import backward_error
from ..conjugate_gradients import LinearSolution
from ..equations import Gradient
from ..guards import safe_norms
from ..light_columns import hides_a_light_coefficient
from ..plan import Workspace
from ..problem import Problem
from .protocol import Assessment, Correction, Description, Factor, Goal, History, Iterate, Start

if TYPE_CHECKING:
    from ..._backends.numpy.schur import Schur

# A solver of G y = g takes g, the squared norms that its residual may keep, and the most steps that it may take.
Solver = Callable[[Array, Array, Count], LinearSolution]

AIMED_COLUMNS = 16  # x gets the accuracy that the tolerance gives a matrix of so many columns


class System(NamedTuple):
    """Pickled results hold these fields by position."""

    column_norms: Array  # with 1 in place of 0
    is_live: Array  # which columns are not zero
    eliminated: "Schur | None" = None

    @property
    def column_squares(self) -> Array:
        return self.is_live * self.column_norms**2

    @property
    def schur(self) -> "Schur":
        """G as a sparse matrix, with the Schur complement that eliminating columns of disjoint supports leaves."""
        assert self.eliminated is not None
        return self.eliminated


def system_of(problem: Problem, eliminate: bool, long_sums: bool = False) -> System:
    """One pass. The errors of `long_sums` are no harm to an iteration, but a test of the rank would trip over them."""
    backend = problem.backend
    rows = problem.rows
    penalty = None if problem.penalty is None else problem.penalty[:, 0]
    gram = rows.sparse_gram(long_sums) if eliminate else None
    squares = rows.without_b().column_squares() if gram is None else gram.diagonal().real
    if penalty is not None:
        squares = squares + penalty
    b_placeholders = backend.xp.ones(rows.targets, squares.dtype)  # b is checked by the first gradient
    problem.check_range(backend.xp.concatenate([squares, b_placeholders]))
    norms = safe_norms(backend, squares)
    schur = None if gram is None else rows.storage.kernels.schur(gram, penalty, norms)
    return System(column_norms=norms, is_live=squares > 0, eliminated=schur)


def shared_system(problem: Problem, workspace: Workspace) -> System:
    """The system for a solve, which the reduced factor and the iteration both start from."""
    system = workspace.recall(problem, "system")
    if system is None:
        sparse = workspace.plan.sparse
        system = system_of(problem, sparse.eliminates, long_sums=sparse.expects_to_iterate)
        workspace.remember(problem, "system", system)
    return system


def gradient_at_zero(problem: Problem, system: System) -> Gradient:
    """One pass, which also checks the range of b."""
    backend = problem.backend
    rows = problem.rows
    at_zero = problem.gradient(backend.xp.zeros((rows.shape[1], rows.targets), backend.upcast_dtype(rows.dtype)))
    problem.check_range(backend.xp.concatenate([system.column_squares, at_zero.residual_squares]))
    return at_zero


def shortening_solver(solve: Solver, shortened: Callable[[Array], Array] | None) -> Solver:
    """The solver with its results moved along the null space, which leaves their residuals as they are."""
    if shortened is None:
        return solve

    def solver(right_side: Array, enough: Array, budget: Count) -> LinearSolution:
        found = solve(right_side, enough, budget)
        return found._replace(y=shortened(found.y))

    return solver


class FirstSolution(NamedTuple):
    """An x that was found while the factor was built."""

    y: Array  # for unit columns
    b_squares: Array
    steps: Count


@dataclass(frozen=True)
class SparseFactor(Factor[Problem]):
    """Unless it has a `first` solution, it starts from x = 0, and its iterates carry the gradient there.

    The step certifies the x that it starts from: any y with g = G y + e splits the gradient, with the energy y^H G y.
    """

    system: System
    solver: Solver
    rank: int | None = None
    condition: float = math.nan
    first: FirstSolution | None = None
    stands_in_for_dense: bool = False  # whether x is owed the accuracy that a dense factor would give it
    is_differentiable = False

    @property
    def is_reliable(self) -> Flag:
        return True

    def describe(self, problem: Problem) -> Description:
        return Description(rank=self.rank, condition=self.condition)

    def start(self, problem: Problem) -> Start:
        backend = problem.backend
        if self.first is None:
            descent, b_squares, _ = gradient_at_zero(problem, self.system)
            iterate = Iterate(x=backend.xp.zeros_like(descent), carried=(descent,))
        else:
            b_squares = self.first.b_squares
            iterate = Iterate(x=self.first.y / self.system.column_norms[:, None])
        yardstick = backward_error.yardstick_of(backend, self.system.column_squares, b_squares, problem.rows.scale)
        return Start(iterate=iterate, yardstick=yardstick)

    def assess(self, problem: Problem, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        backend = problem.backend
        xp = backend.xp
        yardstick = goal.yardstick
        norms = self.system.column_norms[:, None]
        is_first_round = backend.certainly(history.rounds == 0)
        if is_first_round and self.first is None:
            b_squares = yardstick.b_squares
            gradient = Gradient(descent=iterate.carried[0], residual_squares=b_squares, objective=b_squares)
        else:
            gradient = problem.gradient(iterate.x)

        def bound(energy: Array, leftover: Array) -> Array:
            return backward_error.from_split(backend, yardstick, iterate.x, gradient.objective, energy, leftover)

        aim = goal.tol * self._aimed_share(yardstick.columns)
        # An x that is certified with y = 0 needs no solve. Otherwise the leftover gets a quarter of the tolerance.
        error_without_step = bound(xp.zeros_like(gradient.objective), gradient.descent)
        leftover_squares = (aim / 4 / backward_error.skew(backend, yardstick)) ** 2 * yardstick.columns
        enough = xp.where(error_without_step <= aim, math.inf, leftover_squares * gradient.objective)
        unit_descent = gradient.descent / norms
        found = self.solver(unit_descent, enough, goal.max_iterations - history.iterations)
        energy = abs(backend.inner(found.y, unit_descent - found.residual))
        error = xp.minimum(error_without_step, bound(energy, found.residual * norms))

        # A huge x has a small backward error whatever its residual, so one that fits worse than zero is not certified.
        is_worse_than_zero = gradient.objective > yardstick.b_squares * (1 + problem.eps**0.5)
        is_refused = is_worse_than_zero
        if self.stands_in_for_dense:
            is_refused = is_refused | self._hides_a_light_coefficient(problem, iterate.x)
        iterations = found.steps
        if is_first_round and self.first is not None:
            iterations = iterations + self.first.steps
        return Assessment(
            iterate=iterate,
            backward_error=xp.where(is_refused, 1, error),
            residual_squares=gradient.residual_squares,
            objective=gradient.objective,
            energy=energy,
            iterations=iterations,
            is_inaccurate=error > aim if self.stands_in_for_dense else False,
            for_correction=(found.y / norms,),
        )

    def _hides_a_light_coefficient(self, problem: Problem, x: Array) -> Array:
        backend = problem.backend
        norms = self.system.column_norms[:, None]
        given_norms = problem.unscale_column_norms(self.system.column_norms) * self.system.is_live
        return hides_a_light_coefficient(backend, abs(x) * norms, given_norms[:, None], epsilon(backend.float_dtype))

    def _aimed_share(self, columns: Scalar) -> float:
        """Of the tolerance. That is relative to the Frobenius norm, which exceeds the spectral one by up to sqrt(d)."""
        return min(1.0, math.sqrt(AIMED_COLUMNS / float(columns))) if self.stands_in_for_dense else 1.0

    def correct(self, problem: Problem, assessment: Assessment, wanted: Array, goal: Goal, budget: Count) -> Correction:
        (step,) = assessment.for_correction
        x = assessment.iterate.x
        moved = problem.backend.xp.where(wanted[None, :], x + step, x)
        return Correction(iterate=assessment.iterate._replace(x=moved), iterations=0)

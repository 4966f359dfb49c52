"""Scores of a sparse matrix with very many columns.

The solver eliminates a set of columns that share no row, and so are orthogonal already. A row's score is its score
among those, plus its score in what they leave of the other columns. The second part is exact if that remainder has a
dense factor, and is estimated by iterations if not.
"""

from collections.abc import Iterable
from dataclasses import replace

from .._backends import Array, Key, Scalar, adjoint, epsilon, real_dtype
from .._lstsq.conjugate_gradients import MAX_STEPS
from .._lstsq.factors.iterative import Passes, on_schur_complement
from .._lstsq.factors.reduced import Reduced, reduce_if_worthwhile
from .._lstsq.factors.sparse import System, system_of
from .._lstsq.plan import SparsePlan
from .._lstsq.problem import Problem, in_range
from .._rows import Rows
from .estimated import gaussian_projection
from .kinds import Scored
from .row_scores import SCORE_ERROR

_PANEL_ENTRIES = 1 << 24  # of a panel, which is a dense operand with d rows and a few of the whitener's columns
_PANELS_OF_AN_ITERATION = 4  # that it holds at once
_REORTHOGONALIZING_BYTES = 32  # for each entry of the whole whitener: four copies in double precision
_ITERATION_TOLERANCE = 1e-6  # the share of a right-hand side that an iteration may leave, for estimates of one digit
_HARMLESS_DISTORTION = 5e-10  # scores are promised to 1e-9
_LEAST_SUM_ERROR = 1e-8  # for each unit of rank


def exact_sparse(rows: Rows, ridge: Scalar | None, rcond: Scalar | None, *, plan: SparsePlan) -> Array | None:
    """Exact scores, or None if elimination does not lead to a quick and accurate factor."""

    def scores_of(problem: Problem) -> Array | None:
        system = system_of(problem, plan.eliminates, long_sums=plan.expects_to_iterate)
        return _by_elimination(problem, system, plan)

    return in_range(scores_of, Problem.of(rows, ridge, rcond))


def estimate_sparse(rows: Rows, ridge: Scalar | None, key: Key, *, plan: SparsePlan, columns: int) -> Scored:
    """Estimates from a projection with so many columns, or exact scores where those are quick."""

    def scores_of(problem: Problem) -> Scored:
        system = system_of(problem, plan.eliminates, long_sums=plan.expects_to_iterate)
        scores = _by_elimination(problem, system, plan)
        if scores is None:
            return by_projection(problem, system, key, columns)
        return Scored(scores=scores, sound=True)

    return in_range(scores_of, rows.backend.detach(Problem.of(rows, ridge)))


def _by_elimination(problem: Problem, system: System, plan: SparsePlan) -> Array | None:
    reduced = reduce_if_worthwhile(problem, system, plan, shortest=False)
    return None if reduced is None else by_reduced_factor(problem, reduced)


def by_reduced_factor(problem: Problem, reduced: Reduced) -> Array | None:
    """Exact scores, or None if the factor is too inaccurate for them, as their sum may show."""
    backend = problem.backend
    system = reduced.system
    whitener = reduced.whitener
    d = len(system.column_norms)
    directions = whitener.shape[1]

    # The factor comes from a Gram matrix. If that has cost too many digits, a pass of Cholesky QR restores them.
    distortion = 4 * epsilon(backend.float_dtype) * reduced.condition**2
    if directions and distortion > max(_HARMLESS_DISTORTION, problem.eps):
        if not backend.has_room(_REORTHOGONALIZING_BYTES * d * directions):
            return None
        whole_whitener = system.schur.expanded(whitener) / system.column_norms[:, None]
        gram = problem.without_b().preconditioned_gram(whole_whitener).matrix
        whitener = whitener @ backend.invert_upper(backend.cholesky(gram))

    width = max(1, _PANEL_ENTRIES // d)
    panels = (system.schur.expanded(whitener[:, first : first + width]) for first in range(0, directions, width))
    scores = _sum_of_parts(problem, system, panels)

    # The scores sum to the rank, or under a ridge to less.
    excess = scores.sum(dtype=backend.float_dtype) - reduced.rank
    tolerance = max(_LEAST_SUM_ERROR, SCORE_ERROR * problem.eps * reduced.condition) * reduced.rank
    has_ridge = problem.sqrt_ridge is not None
    has_right_sum = excess <= tolerance and (has_ridge or excess >= -tolerance)
    return scores if has_right_sum else None


def by_projection(problem: Problem, system: System, key: Key, columns: int) -> Scored:
    """Estimates as the mean squared fitted values for so many Gaussian right-hand sides.

    The fit to a right-hand side g is H g, for the hat matrix H. As H is a projector, |(H g)_i|^2 has the mean H_ii.
    """
    backend = problem.backend
    schur = system.eliminated
    if schur is None:
        solver = Passes.of(problem, system).solver()
        tolerance = max(_ITERATION_TOLERANCE, problem.eps**0.5)
    else:
        solver = on_schur_complement(problem, system)
        tolerance = _ITERATION_TOLERANCE
    widest = _PANEL_ENTRIES // (_PANELS_OF_AN_ITERATION * len(system.column_norms))
    width = max(1, min(columns, widest))
    convergence_flags = []

    def solved_panel(first: int) -> Array:
        count = min(width, columns - first)
        cross = _random_cross(problem, key, first, count)
        cross = cross * (count / columns) ** 0.5 / system.column_norms[:, None]
        if schur is not None:
            cross = schur.reduced(cross)
        target_squares = tolerance**2 * backend.squares(cross)
        solution = solver(cross, target_squares, MAX_STEPS)
        # A residual within twice the tolerance passes.
        convergence_flags.append((backend.squares(solution.residual) <= 4 * target_squares).all())
        return solution.y if schur is None else schur.expanded(solution.y)

    scores = _sum_of_parts(problem, system, map(solved_panel, range(0, columns, width)))
    return Scored(scores=scores, sound=backend.xp.stack(convergence_flags).all())


def _random_cross(problem: Problem, key: Key, first: int, count: int) -> Array:
    """M^H g, of shape (d, count), for Gaussian g of variance 1 / count. `first` tells the panels' streams apart."""
    data_branch = 2 * first
    penalty_branch = 2 * first + 1
    cross = adjoint(problem.rows.sketch(key.branch(data_branch), count, None))
    sqrt_penalty = problem.sqrt_penalty
    if sqrt_penalty is None:
        return cross
    return cross + sqrt_penalty[:, None] * gaussian_projection(problem, key.branch(penalty_branch), count)


def _sum_of_parts(problem: Problem, system: System, panels: Iterable[Array]) -> Array:
    """The scores among the eliminated columns, plus the squared row norms of the matrix times each panel.

    The panels are for unit columns, and their products with the matrix are orthogonal to the eliminated columns.
    """
    backend = problem.backend
    rows = problem.rows
    total: Scalar = 0
    if system.eliminated is not None:
        # The panels' entries grow with the condition and cancel in the product, which single precision cannot afford.
        rows = replace(rows, dtype=backend.upcast_dtype(rows.dtype))
        is_eliminated = system.schur.chosen & system.is_live
        column_factors = backend.cast(is_eliminated / system.column_norms, real_dtype(rows.dtype))
        total = backend.upcast(replace(rows, column_factors=column_factors).row_norms())
    for panel in panels:
        whitener = problem.nan_if_invalid(panel / system.column_norms[:, None])
        total = total + backend.upcast(rows.row_norms(whitener))
    return backend.cast(backend.xp.minimum(total, 1), real_dtype(problem.rows.dtype))

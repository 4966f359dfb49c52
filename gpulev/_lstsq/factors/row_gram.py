"""The Cholesky factor of M M^H + ridge I, for a wide matrix that fits in the cache.

x = M^H u for (M M^H + ridge I) u = b is the shortest solution, so no null space is needed. `transposed.py` does the
same by passes over a large matrix, with any factor of its transpose. Leading axes are a batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ..._backends import Array, Count, Flag, Scalar, adjoint, epsilon
from ..._backends.kernels import Gram
from ..._rows.whole import Whole
from .. import backward_error
from ..backward_error import Yardstick
from ..equations import PlainProblem
from ..guards import columns_are_in_range
from ..norm_estimate import FEW_COLUMNS, scattered_start, squared_condition, top_eigenpair
from . import cholesky
from .householder import all_directions
from .plain_step import SAFETY
from .protocol import Assessment, Correction, Description, Factor, Goal, History, Iterate, Start, one_step
from .rank import CLEAR_MARGIN
from .wide_range import EVEN, Range, column_blocks, gram_with_unit_columns, turned_with_unit_columns

WideProblem = PlainProblem[Whole]


@dataclass(slots=True)
class RowGramFactor(Factor[WideProblem]):
    """Its iterates carry u. Each change is added to x itself, so that its rounding errors are in proportion to it."""

    whitener: Array  # (n, rank): W, with W W^H the pseudoinverse of M M^H + ridge I
    column_squares: Array  # (d,), with the ridge
    rank: Count
    condition: Scalar
    distortion: Scalar  # the likely relative error of W W^H
    is_trusted: Flag
    # Multiplies by Q = M^H W, if that is known from reflections. Its errors do not grow with the condition.
    times_q: Callable[[Array], Array] | None = None
    deficient_range: Range | None = None  # if the rows depend on each other

    @property
    def is_reliable(self) -> Flag:
        return self.is_trusted

    @property
    def is_from_reflections(self) -> bool:
        return self.times_q is not None

    def describe(self, problem: WideProblem) -> Description:
        return Description(rank=self.rank, condition=self.condition)

    def start(self, problem: WideProblem) -> Start:
        """The first x has errors of an epsilon times the squared condition, so it gets one step at once."""
        backend = problem.backend
        rows = problem.rows
        first = self._solved(problem, rows.b)
        _, mismatch = _residuals(problem, first)

        squares = self.column_squares[..., None]
        columns = (squares > 0).sum(axis=-2, keepdims=True)
        yardstick = Yardstick(
            unit_columns=columns * squares,
            as_given=squares.sum(axis=-2, keepdims=True),
            b_squares=backend.squares(rows.b),
            columns=columns[..., 0],
        )
        return Start(iterate=self._stepped(problem, first, mismatch), yardstick=yardstick)

    def _solved(self, problem: WideProblem, right_side: Array) -> Iterate:
        product = problem.backend.product
        whitened = product(adjoint(self.whitener), right_side)
        u = product(self.whitener, whitened)
        x = problem.rows.adjoint_times(u) if self.times_q is None else self.times_q(whitened)
        return Iterate(x=x, carried=(u,))

    def _stepped(self, problem: WideProblem, iterate: Iterate, mismatch: Array) -> Iterate:
        change = self._solved(problem, mismatch)
        return Iterate(x=iterate.x + change.x, carried=(iterate.carried[0] + change.carried[0],))

    def assess(self, problem: WideProblem, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        """The gradient is M^H times the mismatch. That is a split as in "The certificate" of docs/theory.md."""
        backend = problem.backend
        rows = problem.rows
        residual, mismatch = _residuals(problem, iterate)
        residual_squares = backend.squares(residual)
        energy = objective = residual_squares
        if problem.penalty is not None:
            energy = backend.squares(mismatch)
            objective = residual_squares + backend.inner(iterate.x, problem.penalty * iterate.x)

        truncation_error: Scalar = 0.0
        if self.deficient_range is not None:
            basis, _, dropped_norm = self.deficient_range
            assert basis is not None
            energy = backend.squares(adjoint(basis) @ residual)
            # The rest of the residual meets only what was dropped. No error exceeds that of taking all of it away.
            longest_share = (self.column_squares.max() / self.column_squares.sum()) ** 0.5
            for_residual = backward_error.from_energy(backend, goal.yardstick, iterate.x, objective)
            truncation_error = backend.xp.minimum(dropped_norm * longest_share, for_residual)

        # Rounding in the measured residual may hide an epsilon.
        error = backward_error.from_energy(backend, goal.yardstick, iterate.x, energy) + epsilon(rows.dtype)
        is_in_range = columns_are_in_range(backend, rows.b, goal.yardstick.b_squares, rows.dtype)
        if is_in_range is not True:
            error = backend.xp.where(backend.per_member(is_in_range), error, math.nan)
        return Assessment(
            iterate=iterate,
            backward_error=error,
            residual_squares=residual_squares,
            objective=objective,
            energy=energy,
            truncation_error=truncation_error,
            for_correction=(mismatch,),
        )

    def correct(
        self, problem: WideProblem, assessment: Assessment, wanted: Array, goal: Goal, budget: Count
    ) -> Correction:
        backend = problem.backend
        (mismatch,) = assessment.for_correction
        iterate = self._stepped(problem, assessment.iterate, backend.xp.where(wanted[..., None, :], mismatch, 0))
        return one_step(backend, iterate, wanted)


def _residuals(problem: WideProblem, iterate: Iterate) -> tuple[Array, Array]:
    """r = b - M x, and the mismatch r - ridge u of the equations for u."""
    residual = problem.rows.residual(iterate.x)
    if problem.penalty is None:
        return residual, residual
    return residual, residual - problem.penalty * iterate.carried[0]


def build(problem: WideProblem) -> RowGramFactor:
    rows = problem.rows
    backend = rows.backend
    n = rows.shape[-2]
    turned = adjoint(rows.a)

    # The transpose is a tall problem without right-hand sides.
    no_targets = turned[..., :0, :0]
    gram = Gram(matrix=backend.gram(turned), cross=no_targets, b_squares=no_targets.diagonal(0, -2, -1))
    found = cholesky.from_gram(problem, gram)

    column_squares = backend.squares(rows.a)
    is_trusted = found.is_trusted & columns_are_in_range(backend, rows.a, column_squares, rows.dtype)
    if problem.penalty is not None:
        column_squares = column_squares + problem.penalty[..., 0]
    factor = RowGramFactor(
        whitener=found.whitener,
        column_squares=column_squares,
        rank=n,
        condition=found.condition,
        distortion=found.distortion(rows.precision),
        is_trusted=is_trusted,
    )
    if not backend.any(is_trusted):
        return factor
    squares = backend.summary(column_squares) if n > FEW_COLUMNS and problem.penalty is None else None
    if squares is not None and backend.certainly(squares.most <= EVEN**2 * squares.least):
        return _described_as_given(problem, factor, found.r_factor)
    return _described_with_unit_columns(problem, factor)


def _described_as_given(problem: WideProblem, factor: RowGramFactor, r_factor: Array) -> RowGramFactor:
    """For columns whose norms are so alike that scaling them would change the condition but little."""
    condition = squared_condition(problem.backend, r_factor, factor.whitener) ** 0.5
    is_rank_certain = EVEN * CLEAR_MARGIN * problem.rcond * condition < 1
    return replace(factor, condition=condition, is_trusted=factor.is_trusted & is_rank_certain)


def _described_with_unit_columns(problem: WideProblem, factor: RowGramFactor) -> RowGramFactor:
    """The Cholesky factor has told the condition with unit rows. That with unit columns takes a second Gram matrix."""
    rows = problem.rows
    backend = rows.backend
    xp = backend.xp
    n, d = rows.shape[-2:]
    unit_gram = gram_with_unit_columns(rows, factor.column_squares)
    squared, is_rank_certain = _squared_condition_by_gram(problem, unit_gram)

    rank: Count = n
    if problem.penalty is not None:
        has_ridge = problem.penalty[..., 0, 0] > 0
        squared = xp.where(has_ridge, _squared_condition_with_ridge(problem, factor, unit_gram), squared)
        is_rank_certain = is_rank_certain | has_ridge
        rank = xp.where(has_ridge, d, n)  # the rows of the penalty count
    condition = xp.sqrt(xp.maximum(squared, 1))
    return replace(factor, rank=rank, condition=condition, is_trusted=factor.is_trusted & is_rank_certain)


def _squared_condition_by_gram(problem: WideProblem, unit_gram: Array) -> tuple[Array, Array]:
    """With it comes whether the rows are certainly independent."""
    backend = problem.backend
    r_factor = backend.cholesky(unit_gram)
    squared = backend.xp.asarray(squared_condition(backend, r_factor, backend.invert_upper(r_factor)))
    resolved = cholesky.TRUSTED_EIGENVALUE * epsilon(problem.rows.precision)
    return squared, squared * max(resolved, (CLEAR_MARGIN * problem.rcond) ** 2) < 1


def has_independent_rows(problem: WideProblem) -> bool:
    """Whether every member clearly has, which is all that its leverage scores depend on if there is no ridge."""
    rows = problem.rows
    backend = rows.backend
    column_squares = backend.squares(rows.a)
    if not backend.certainly(columns_are_in_range(backend, rows.a, column_squares, rows.precision)):
        return False
    _, is_certain = _squared_condition_by_gram(problem, gram_with_unit_columns(rows, column_squares))
    if backend.certainly(is_certain):
        return True
    if len(rows.shape) == 2:
        return False  # for one matrix, the caller goes on to `range_with_unit_columns`, which tells more
    turned = turned_with_unit_columns(rows, column_squares, slice(None))
    ones = backend.xp.ones(rows.shape[:-1])
    reduced = backend.unpivoted_qr(turned, ones, turned[..., :0])
    return reduced is not None and all_directions(problem, reduced) is not None


def _squared_condition_with_ridge(problem: WideProblem, factor: RowGramFactor, unit_gram: Array) -> Array:
    """With unit columns: the largest eigenvalue of the Gram matrix G, times the largest diagonal entry of its inverse.

    That entry of (M^H M + ridge I)^-1 is (1 - |W^H column|^2) / ridge, and scaling multiplies it by the squared norm.
    """
    rows = problem.rows
    backend = rows.backend
    xp = backend.xp
    n = rows.shape[-2]
    column_squares = factor.column_squares
    assert problem.penalty is not None
    turned_whitener = adjoint(factor.whitener)
    inside = [backend.squares(backend.product(turned_whitener, rows.a[..., block])) for block in column_blocks(rows)]
    outside = 1 - xp.concatenate(inside, axis=-1)
    # Rounding can hide that part. But any n + 1 columns are dependent, so the least of the largest n + 1 is a bound.
    is_measured = outside > SAFETY * backend.per_member(factor.distortion)
    least_of_largest = xp.sort(column_squares, axis=-1)[..., -(n + 1)]
    held_by_ridge = xp.maximum((outside * is_measured * column_squares).max(axis=-1), least_of_largest)
    start = backend.product(unit_gram, scattered_start(backend, unit_gram))
    largest = xp.fmax(top_eigenpair(backend, partial(backend.product, unit_gram), start).value, 1)
    return largest * held_by_ridge / problem.penalty[..., 0, 0]

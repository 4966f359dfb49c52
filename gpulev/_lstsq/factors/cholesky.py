"""The Cholesky factor of the Gram matrix, for data that is in range, of full rank and not too ill-conditioned.

Most problems need no other. It takes one pass for the factor, and usually one more for a step and its certificate. It
decides no rank and scales nothing: where either would be needed it reports itself unreliable, and the next route gets
its Gram matrix. Every operation counts on a small matrix and in a compiled program. So the records that every small
solve makes are built by position, here and in the refinement: keywords would add a tenth to its time. Leading axes are
a batch.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from ..._backends import Array, Backend, DType, Flag, Scalar, Summary, adjoint, epsilon, tree
from ..._backends.derivatives import Whitening
from ..._backends.kernels import Gram
from ..backward_error import Yardstick
from ..equations import Equations, gradient_at
from ..guards import in_safe_range, safe_range
from ..norm_estimate import FEW_COLUMNS, bounds_from_traces, extreme_eigenvalues
from ..plan import Workspace
from ..problem import Problem
from .plain_step import SAFETY, after_plain_step
from .protocol import Assessment, Description, Factor, Goal, History, Iterate, Start
from .rank import CLEAR_MARGIN

# How far above rounding the smallest eigenvalue of the Gram matrix has to be, in epsilons times the largest. Rounding
# usually moves eigenvalues by 1 of these, and by up to 64 where all terms of a sum round the same way. The rest is for
# an estimate of the condition that is too low.
TRUSTED_EIGENVALUE = 1024
_PROVEN_EIGENVALUE = 32  # the same for a ridge, which bounds the smallest eigenvalue with no estimate
_DEAR_INVERSE = 128  # columns from which the inverse of a factor takes far longer than a look at its diagonal


@tree("r_factor", "whitener", "column_squares", "total_squares", "condition", "cross", "b_squares", "is_trusted")
@dataclass(slots=True)
class CholeskyFactor(Factor[Equations]):
    """G = R^H R."""

    r_factor: Array  # (d, d)
    whitener: Array  # its inverse
    column_squares: Array  # (d,): the diagonal of G
    total_squares: Scalar  # their sum
    condition: Scalar  # of M with unit columns
    cross: Array  # (d, k): M^H b
    b_squares: Array  # (k,)
    is_trusted: Flag

    is_from_reflections: ClassVar[bool] = False

    @property
    def is_reliable(self) -> Flag:
        return self.is_trusted

    def distortion(self, precision: DType) -> Scalar:
        """The likely norm of W^H G W - I for the whitener W, where the Gram matrix was summed in that precision."""
        return 4 * epsilon(precision) * self.condition * self.condition

    def describe(self, problem: Equations) -> Description:
        return Description(self.r_factor.shape[-1], self.condition)

    def with_targets(self, problem: Equations, cross: Array, b_squares: Array) -> "CholeskyFactor":
        """The same factor for other right-hand sides."""
        is_trusted = self.is_trusted & _targets_are_in_range(problem, b_squares)
        return replace(self, cross=cross, b_squares=b_squares, is_trusted=is_trusted)

    def start(self, problem: Equations) -> Start:
        d = self.r_factor.shape[-1]
        backend = problem.backend
        unit_columns = self.column_squares[..., None] * float(d)
        as_given = backend.per_member(backend.per_member(self.total_squares))
        yardstick = Yardstick(unit_columns, as_given, self.b_squares, d)
        projected_b = backend.product(adjoint(self.whitener), self.cross)
        x = backend.product(self.whitener, projected_b)
        return Start(Iterate(x), yardstick)

    def assess(self, problem: Equations, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        backend = problem.backend
        gradient = gradient_at(problem, iterate.x)
        whitened = backend.product(adjoint(self.whitener), gradient.descent)
        # The step leaves delta / sqrt(1 - delta) for the true distortion delta, and 2 delta covers that up to 3/4. A
        # trusted factor stays below that, so the denominator levels the bound off where the safety margin exceeds 1.
        worst_distortion = SAFETY * self.distortion(problem.rows.precision)
        contraction = 2 * worst_distortion / (1 + worst_distortion * worst_distortion) ** 0.5
        return after_plain_step(
            problem,
            goal.yardstick,
            iterate.x,
            gradient,
            step=backend.product(self.whitener, whitened),
            energy=backend.squares(whitened),
            contraction=backend.per_member(contraction),
        )

    def whitening(self, problem: Equations) -> Whitening:
        backend = problem.backend
        return Whitening(
            whitener=backend.cast(self.whitener, problem.rows.dtype),
            r_factor=backend.cast(self.r_factor, problem.rows.dtype),
            is_deficient=backend.xp.zeros((), bool),
            distortion=backend.xp.asarray(self.distortion(problem.rows.precision)),
            condition=backend.xp.asarray(self.condition),
        )


def build(problem: Problem, workspace: Workspace) -> CholeskyFactor:
    gram = problem.rows.gram()
    workspace.remember(problem, "gram", gram)
    return from_gram(problem, gram)


def from_gram(problem: Equations, gram: Gram) -> CholeskyFactor:
    """`gram` is that of the rows, without the penalty."""
    backend = problem.backend
    dtype = problem.rows.dtype
    eps = epsilon(problem.rows.precision)
    penalty = problem.penalty
    matrix = gram.matrix
    if penalty is not None:
        matrix = backend.plus_diagonal(matrix, penalty[..., 0])
    column_squares = matrix.diagonal(0, -2, -1).real
    r_factor = backend.cholesky(matrix)
    may_spare_inverse = len(matrix) >= _DEAR_INVERSE and matrix.ndim == 2
    if (
        may_spare_inverse
        and penalty is None
        and backend.certainly(_has_a_hopeless_pivot(r_factor, column_squares, eps))
    ):
        r_factor = r_factor * math.nan  # which spares the inverse and the estimates
    whitener = backend.invert_upper(r_factor)

    # A factorization that failed has left NaN, which fails each of these tests.
    largest, inverse_of_smallest = _extreme_eigenvalues(backend, r_factor, whitener, column_squares)
    squared_condition = largest * inverse_of_smallest
    is_resolved = squared_condition < 1 / (TRUSTED_EIGENVALUE * eps)
    if penalty is not None:
        least_eigenvalue = backend.summary(penalty[..., 0] / column_squares).least
        is_resolved = is_resolved | (least_eigenvalue > _PROVEN_EIGENVALUE * eps * largest)
    has_full_rank = squared_condition * problem.rcond * problem.rcond < CLEAR_MARGIN**-2
    sizes = backend.summary(column_squares)
    is_in_range = _is_in_range(sizes, dtype) & _targets_are_in_range(problem, gram.b_squares)
    condition = (squared_condition + eps) ** 0.5
    is_trusted = is_resolved & has_full_rank & is_in_range
    return CholeskyFactor(
        r_factor, whitener, column_squares, sizes.total, condition, gram.cross, gram.b_squares, is_trusted
    )


def _has_a_hopeless_pivot(r_factor: Array, column_squares: Array, eps: float) -> Array:
    """Whether a pivot is too small to be trusted. The smallest eigenvalue is no larger."""
    pivots = r_factor.diagonal().real ** 2
    return (pivots < TRUSTED_EIGENVALUE * eps * column_squares).any()


def _extreme_eigenvalues(
    backend: Backend, r_factor: Array, whitener: Array, column_squares: Array
) -> tuple[Scalar, Scalar]:
    """Estimates for the Gram matrix with unit columns: its largest eigenvalue, and that of its inverse."""
    d = r_factor.shape[-1]
    if d <= FEW_COLUMNS:
        trace_of_inverse = backend.total_weighted_squares(whitener, column_squares[..., None])
        return bounds_from_traces(d, d, trace_of_inverse)
    last_pivot = r_factor[..., -1, -1].real
    if backend.certainly(last_pivot != last_pivot):  # NaN, which no iteration would change
        return last_pivot, last_pivot
    norms = backend.xp.sqrt(column_squares)
    # With unit columns, only a factor that is not trusted anyway can overflow in the power steps.
    return extreme_eigenvalues(backend, r_factor / norms[..., None, :], whitener * norms[..., None], rescales=False)


def _is_in_range(squares: Summary, dtype: DType) -> Flag:
    least, most = safe_range(dtype)
    return (squares.least >= least) & (squares.most <= most)


def _targets_are_in_range(problem: Equations, b_squares: Array) -> Flag:
    """A right-hand side that is exactly zero is in range too, unlike one whose square has underflowed."""
    backend = problem.backend
    dtype = problem.rows.dtype
    if b_squares.size == 0 or backend.certainly(_is_in_range(backend.summary(b_squares), dtype)):
        return True
    return backend.xp.asarray(in_safe_range(b_squares, dtype) | problem.rows.zero_targets()).all(axis=-1)

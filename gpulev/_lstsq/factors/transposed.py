"""A wide matrix M as the tall T = M^T, whose factor is only n x n: conj(x) = T u, where (T^H T + ridge I) u = conj(b).

Any x of that form is the shortest for its fit, so no null space is needed. The factor of T has unit rows of M, while
the rank is defined with unit columns. So it is reliable only where the two are certain to agree. The rest, and data
that needs scaling, is left to the QR factorization of M itself.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

from ..._backends import Array, Backend, Count, Flag, Scalar, adjoint, tree
from ..._backends.derivatives import Whitening
from .. import backward_error
from ..costs import SKETCH_NONZEROS
from ..equations import default_rcond
from ..guards import in_safe_range, reciprocal, safe_norms
from ..norm_estimate import spectral_norm
from ..plan import DEFAULT_KEY
from ..problem import Problem
from ..results import Factored
from . import cholesky
from .plain_step import SAFETY
from .preconditioner import Preconditioner
from .protocol import Assessment, Correction, Description, Factor, Goal, History, Iterate, Start, one_step
from .wide_range import ALIKE

_EVEN = 8  # columns whose norms are within this factor change the condition by no more


class InRows(Factor[Problem]):
    """The refinement of a wide problem, for any way of solving with T^H T + ridge I.

    The mathematics differs from that of a tall factor in what a pass measures: the residual of the n equations, and not
    the gradient in the d unknowns. Each change is added to x itself, so its rounding errors are in proportion to it.
    Those grow with the condition and cannot be predicted from the factor, so every x is measured, the last one too.

    The iterates carry u, and the change to u that is still to be made.
    """

    tall: Problem  # of T
    column_squares: Array  # (d,), of M without the ridge

    @abstractmethod
    def _removable(self, mismatch: Array) -> Array:
        """The part of a mismatch of the n equations that a change of u can remove, in any coordinates."""

    @abstractmethod
    def _energy(self, removable: Array) -> Array:
        """The squared norms of that part."""

    @abstractmethod
    def _change(self, removable: Array, goal: Goal, budget: Count) -> tuple[Array, Count]:
        """The change of u that removes it, and the iterations that this took."""

    def _dropped_share(self) -> Scalar:
        return 0.0

    @property
    def _ridge(self) -> Array:
        sqrt_ridge = self.tall.sqrt_ridge
        return self.tall.backend.xp.zeros((), self.column_squares.dtype) if sqrt_ridge is None else sqrt_ridge**2

    def _targets(self, problem: Problem) -> Array:
        """conj(b), weighted."""
        return problem.backend.upcast(problem.rows.weighted_b()).conj()

    @abstractmethod
    def _first_change(self, targets: Array) -> Array:
        """The first u, which may be zero."""

    def _change_of_x(self, image: Array) -> Array:
        """For the image of a change of u under T."""
        return image

    def start(self, problem: Problem) -> Start:
        backend = problem.backend
        xp = backend.xp
        targets = self._targets(problem)
        first_change = self._first_change(targets)
        x = xp.zeros((len(self.column_squares), targets.shape[1]), first_change.dtype)
        return Start(
            iterate=Iterate(x=x, carried=(xp.zeros_like(first_change), first_change)),
            yardstick=backward_error.yardstick_of(backend, self.column_squares + self._ridge, backend.squares(targets)),
        )

    def assess(self, problem: Problem, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        backend = problem.backend
        dtype = problem.rows.dtype
        tall_rows = replace(self.tall.rows, dtype=dtype)
        u, change = iterate.carried
        u = u + change
        x = iterate.x + self._change_of_x(tall_rows.storage.collected(tall_rows.times(change)).conj())
        x = backend.upcast(backend.cast(x, dtype))

        targets = self._targets(problem)
        residual = targets - tall_rows.adjoint_times(x.conj())
        removable = self._removable(residual - self._ridge * u)
        energy = self._energy(removable)
        # Rounding in the measured residual may hide an epsilon.
        error = backward_error.from_energy(backend, goal.yardstick, x, energy) + problem.eps
        is_in_range = in_safe_range(goal.yardstick.b_squares, dtype) | (targets == 0).all(axis=0)
        residual_squares = backend.squares(residual)
        objective = residual_squares + self._ridge * backend.squares(x)
        # No backward error exceeds the change that takes the whole residual away.
        for_residual = backward_error.from_energy(backend, goal.yardstick, x, objective)
        return Assessment(
            iterate=Iterate(x=x, carried=(u, change)),
            backward_error=backend.xp.where(is_in_range, error, math.nan),
            residual_squares=residual_squares,
            objective=objective,
            energy=energy,
            truncation_error=backend.xp.minimum(self._dropped_share(), for_residual),
            for_correction=(removable,),
        )

    def correct(self, problem: Problem, assessment: Assessment, wanted: Array, goal: Goal, budget: Count) -> Correction:
        backend = problem.backend
        (removable,) = assessment.for_correction
        u, _ = assessment.iterate.carried
        change, steps = self._change(backend.xp.where(wanted[None, :], removable, 0), goal, budget)
        correction = one_step(backend, Iterate(x=assessment.iterate.x, carried=(u, change)), wanted)
        return correction._replace(iterations=correction.iterations * steps)


@tree(
    "tall",
    "whitener",
    "r_factor",
    "tall_rank",
    "distortion",
    "column_squares",
    "route",
    "is_trusted",
    "factored",
    "dropped_unit_share",
)
@dataclass(frozen=True)
class TransposedFactor(InRows):
    """With a dense factor of T."""

    tall: Problem  # of T
    whitener: Array  # (n, n): W, with W W^H the pseudoinverse of T^H T + ridge I
    r_factor: Array  # the inverse of W over the directions kept
    tall_rank: Count  # of T with its ridge
    distortion: Array
    column_squares: Array  # (d,), of M without the ridge
    route: Count  # that factored T
    is_trusted: Flag
    factored: Factored | None = None  # all that is known of T, unless that is only a Cholesky factor
    dropped_unit_share: Scalar = 0.0  # the share of M with unit columns that the cutoff removed, if that was measured

    @property
    def is_reliable(self) -> Flag:
        return self.is_trusted

    def _removable(self, mismatch: Array) -> Array:
        return adjoint(self.whitener) @ mismatch

    def _energy(self, removable: Array) -> Array:
        return self.tall.backend.squares(adjoint(self.r_factor) @ removable)

    def _change(self, removable: Array, goal: Goal, budget: Count) -> tuple[Array, Count]:
        return self.whitener @ removable, 1

    def _first_change(self, targets: Array) -> Array:
        return self.whitener @ self._removable(targets)

    def _dropped_share(self) -> Scalar:
        """The norm of what the rank's cutoff removed from M, over that of M, in the worse of the two scalings."""
        if self.factored is None:
            return 0.0
        backend = self.tall.backend
        longest_column = backend.xp.sqrt(backend.squares(self.r_factor).max())
        dropped_norm = self.factored.preconditioner.dropped_norm * longest_column
        as_given = dropped_norm / safe_norms(backend, self.column_squares.sum())
        return backend.xp.maximum(as_given, self.dropped_unit_share)

    @property
    def column_spread(self) -> Array:
        """The largest norm of a column of M over the smallest that is not zero."""
        return _spread(self.tall.backend, self.column_squares)

    def describe(self, problem: Problem) -> Description:
        backend = problem.backend
        xp = backend.xp
        squares = self.column_squares + self._ridge
        is_even = _spread(backend, squares) <= _EVEN
        condition = backend.cond(is_even, self._condition_as_given, lambda: self._condition_with_unit_columns(squares))
        rank = xp.where(self._ridge > 0, len(squares), self.tall_rank)
        return Description(
            rank=backend.cast(rank, backend.index_dtype), condition=xp.fmax(condition, 1), route=self.route
        )

    def _condition_as_given(self) -> Array:
        backend = self.tall.backend
        xp = backend.xp
        # Along the null space of M only the ridge holds x.
        inverse_of_smallest = xp.where(self._ridge > 0, 1 / xp.sqrt(self._ridge), spectral_norm(backend, self.whitener))
        return spectral_norm(backend, self.r_factor) * inverse_of_smallest

    def _condition_with_unit_columns(self, squares: Array) -> Array:
        """A sketch of T with unit rows tells what scaling the columns of M changes."""
        backend = self.tall.backend
        xp = backend.xp
        rows = self.tall.rows
        d, n = rows.shape
        unit_rows = replace(rows, weights=rows.storage.align(reciprocal(backend, squares, squares > 0)))
        sketch_size = 4 * n + 64
        sketch = (
            unit_rows.sketch(DEFAULT_KEY, sketch_size, SKETCH_NONZEROS) if d > 2 * sketch_size else unit_rows.triangle()
        )

        def without_ridge() -> Array:
            is_dropped = xp.diag(backend.cast(xp.arange(n) >= self.tall_rank, backend.float_dtype))
            second = backend.triangle(xp.concatenate([sketch @ self.whitener, is_dropped]))
            return spectral_norm(backend, self.whitener @ backend.invert_upper(second))

        def with_ridge() -> Array:
            # Only the ridge holds what is left of a column outside the row space, and n + 1 columns leave something.
            outside = 1 - rows.storage.collected(rows.row_norms(self.whitener)) - SAFETY * self.tall.eps
            least_of_largest = squares[backend.largest(squares, n + 1)[-1]]
            return xp.sqrt(xp.maximum((outside * squares).max(), least_of_largest) / self._ridge)

        inverse_of_smallest = backend.cond(self._ridge > 0, with_ridge, without_ridge)
        return xp.maximum(spectral_norm(backend, sketch), 1) * inverse_of_smallest

    def whitening(self, problem: Problem) -> Whitening:
        """That of T, which is what the derivative of a wide solution takes."""
        backend = problem.backend
        return Whitening(
            whitener=backend.cast(self.whitener, problem.rows.dtype),
            r_factor=backend.cast(self.r_factor, problem.rows.dtype),
            is_deficient=backend.xp.asarray(self.tall_rank < len(self.whitener)),
            distortion=self.distortion,
            condition=backend.xp.sqrt(self.distortion / (4 * problem.eps)),
        )


def tall_problem(wide: Problem) -> Problem:
    """The problem of T, without right-hand sides. The weights of M become factors on its columns."""
    rows = replace(wide.rows.transposed(), column_factors=wide.rows.sqrt_weights())
    return Problem(rows=rows, sqrt_ridge=wide.sqrt_ridge, metric=rows.metric(), rcond=wide.rcond)


def by_cholesky(tall: Problem) -> TransposedFactor:
    found = cholesky.from_gram(tall, tall.rows.gram())
    factor = TransposedFactor(
        tall=tall,
        whitener=found.whitener,
        r_factor=found.r_factor,
        tall_rank=tall.rows.shape[1],
        distortion=tall.backend.xp.asarray(found.distortion(tall.rows.precision)),
        column_squares=column_squares_of_wide(tall),
        route=0,
        is_trusted=found.is_reliable,
    )
    return _with_rank_checked(factor)


def from_factored(factored: Factored) -> TransposedFactor:
    """From a preconditioner of T of any rank."""
    tall = factored.problem
    preconditioner = factored.preconditioner
    shortest = factored.minimum_norm
    d, n = tall.rows.shape
    # A larger `rcond` would drop true directions of T, which are not those that it drops of M with unit columns.
    drops_only_noise = preconditioner.dropped_norm <= default_rcond(tall.rows.dtype, d) * n
    factor = TransposedFactor(
        tall=tall,
        whitener=shortest.whitener,
        r_factor=shortest.r_factor * shortest.column_norms[None, :],
        tall_rank=preconditioner.rank,
        distortion=shortest.distortion,
        column_squares=column_squares_of_wide(tall),
        route=factored.route,
        is_trusted=preconditioner.rank_is_reliable & drops_only_noise,
        factored=factored,
    )
    factor = _with_rank_checked(factor)
    may_hide_a_direction = factor.is_trusted & (preconditioner.rank < n) & (factor.column_spread > ALIKE)
    return _with_dropped_measured(factor, preconditioner) if tall.backend.any(may_hide_a_direction) else factor


def _with_dropped_measured(factor: TransposedFactor, preconditioner: Preconditioner) -> TransposedFactor:
    """Rows of M that differ only in a short column look dependent to T. A pass measures them with unit columns."""
    tall = factor.tall
    backend = tall.backend
    xp = backend.xp
    null_basis, _ = backend.qr(preconditioner.null_basis / preconditioner.column_norms[:, None])
    is_live = factor.column_squares > 0
    image_squares = backend.upcast(tall.rows.storage.collected(tall.rows.row_norms(null_basis)))
    dropped_squares = (image_squares * reciprocal(backend, factor.column_squares, is_live)).sum()
    # The squared singular values with unit columns sum to the number of columns, so the largest is at least their mean.
    columns = is_live.sum()
    is_below_cutoff = dropped_squares * factor.tall_rank <= tall.rcond**2 * columns
    return replace(
        factor, is_trusted=factor.is_trusted & is_below_cutoff, dropped_unit_share=xp.sqrt(dropped_squares / columns)
    )


def column_squares_of_wide(tall: Problem) -> Array:
    return tall.backend.upcast(tall.rows.storage.collected(tall.rows.row_norms()))


def _with_rank_checked(factor: TransposedFactor) -> TransposedFactor:
    """The directions that T keeps have to be above the cutoff of M with unit columns too.

    That scaling divides no singular value by more than the norm of the longest column, and leaves none above sqrt(d).
    """
    tall = factor.tall
    backend = tall.backend
    longest_squared = factor.column_squares.max()
    columns = (factor.column_squares > 0).sum(dtype=longest_squared.dtype)
    most_condition = (columns * (longest_squared * backend.squares(factor.whitener).sum())) ** 0.5
    ranks_agree = most_condition * tall.rcond < 1
    if tall.sqrt_ridge is not None:
        ranks_agree = ranks_agree | ((tall.sqrt_ridge > 0) & (factor.tall_rank == tall.rows.shape[1]))
    return replace(factor, is_trusted=factor.is_trusted & ranks_agree)


def _spread(backend: Backend, squares: Array) -> Array:
    """The largest norm over the smallest that is not zero."""
    return backend.xp.sqrt(squares.max() / backend.xp.where(squares > 0, squares, math.inf).min())

"""How the factor of `householder.py` gives x, and certifies it. Leading axes are a batch."""

import math
from dataclasses import dataclass, replace

from ..._backends import Array, Backend, Count, Flag, Scalar, adjoint, epsilon, float_range
from .. import backward_error
from ..backward_error import Sizes, Yardstick
from ..equations import Equations, Gradient, gradient_at
from ..guards import in_safe_range
from ..light_columns import hides_a_light_coefficient
from ..null_space.echelon import RowSpace
from .plain_step import after_plain_step
from .protocol import Assessment, Correction, Description, Factor, Goal, History, Iterate, Start, one_step

# sqrt(1 + distortion), by which the factor may understate a whitened gradient. The rank's cutoff keeps that below 1/8.
_MARGIN = 1.07
_MOST_FIRST_STEPS = 12


@dataclass(slots=True)
class HouseholderFactor(Factor[Equations]):
    """M is about Q r_factor, for Q = M whitener. Both are in the caller's units, and zero in dropped directions.

    The whitener combines the pivot columns alone. That suits the certificate and leverage scores. A solution is then
    projected on the row space, which makes it the shortest.
    """

    r_factor: Array  # (m, d)
    whitener: Array  # (d, m)
    row_space: RowSpace | None  # None if the rank is d
    column_squares: Array  # (d,)
    rank: Array
    condition: Array  # of the kept part of M with unit columns
    is_uneven: Flag  # whether the columns' norms are far apart
    is_trusted: Flag  # for the rank and the whitener
    projected_b: Array  # (m, k): Q^H b
    b_squares: Array  # (k,)
    first_steps: int  # that are taken before x is first assessed
    is_from_reflections: bool  # False if `gram_pivots.py` has made the factor
    # For such a factor, a bound on the distortion if that is small. A step then needs no pass to confirm it.
    step_distortion: float | None = None

    @property
    def is_reliable(self) -> Flag:
        return self.is_trusted if self.row_space is None else self.is_trusted & self.row_space.is_accurate

    def describe(self, problem: Equations) -> Description:
        return Description(rank=self.rank, condition=self.condition)

    def shortest(self, backend: Backend, x: Array) -> Array:
        """The shortest vectors that M maps to the same as these."""
        return x if self.row_space is None else self.row_space.project(backend, x)

    def with_targets(self, problem: Equations, cross: Array, b_squares: Array) -> "HouseholderFactor":
        """The same factor for other right-hand sides, from their M^H b.

        Q^H b then has errors of the distortion times b, which the condition magnifies in x. Each step shrinks them by
        the distortion, so steps are taken until they are as small as those of a QR factorization of [M b].

        A factor from the Gram matrix has a larger distortion, but one so small that a single step is enough.
        """
        backend = problem.backend
        precision = problem.rows.precision
        worst_condition = float(backend.xp.where(self.is_trusted, self.condition, 1).max())
        distortion = min(4 * epsilon(precision) * worst_condition, 1 / 2)
        steps = math.ceil(math.log(worst_condition) / -math.log(distortion))
        is_in_range = backend.xp.asarray(in_safe_range(b_squares, precision) | problem.rows.zero_targets())
        return replace(
            self,
            projected_b=backend.product(adjoint(self.whitener), cross),
            b_squares=b_squares,
            is_trusted=self.is_trusted & is_in_range.all(axis=-1),
            first_steps=min(max(steps, 1), _MOST_FIRST_STEPS) if self.step_distortion is None else 0,
        )

    def start(self, problem: Equations) -> Start:
        backend = problem.backend
        x = self._unwhitened(backend, self.projected_b)
        for _ in range(self.first_steps):
            whitened = backend.product(adjoint(self.whitener), gradient_at(problem, x).descent)
            x = x + self._unwhitened(backend, whitened)

        squares = self.column_squares[..., None]
        is_live = squares > 0
        columns = is_live.sum(axis=-2, keepdims=True)
        yardstick = Yardstick(
            unit_columns=columns * squares,
            as_given=squares.sum(axis=-2, keepdims=True) * is_live,
            b_squares=self.b_squares,
            columns=columns[..., 0],
        )
        return Start(iterate=Iterate(x=x), yardstick=yardstick)

    def _unwhitened(self, backend: Backend, whitened: Array) -> Array:
        return self.shortest(backend, backend.product(self.whitener, whitened))

    def assess(self, problem: Equations, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        backend = problem.backend
        xp = backend.xp
        x = iterate.x
        gradient = gradient_at(problem, x)
        whitened = backend.product(adjoint(self.whitener), gradient.descent)
        energy = backend.squares(whitened)

        sizes = backward_error.sizes_of(backend, goal.yardstick, x)
        if self.step_distortion is None:
            assessment = self._of_this_x(problem, x, gradient, whitened, energy, sizes, goal)
        else:
            step = self._unwhitened(backend, whitened)
            assessment = after_plain_step(problem, goal.yardstick, x, gradient, step, energy, 2 * self.step_distortion)

        error = assessment.backward_error
        truncation_error: Scalar = 0.0
        if self.row_space is not None:
            truncation_error = self._truncation_error(backend, goal.yardstick, gradient, whitened)
            error = xp.where(self._swamps_the_fit(problem, goal.yardstick, sizes), math.inf, error)
        if backend.any(self.is_uneven):
            error = xp.where(self._hides_a_light_coefficient(problem, assessment.iterate.x), math.inf, error)
        return assessment._replace(backward_error=error, truncation_error=truncation_error)

    def _of_this_x(
        self, problem: Equations, x: Array, gradient: Gradient, whitened: Array, energy: Array, sizes: Sizes, goal: Goal
    ) -> Assessment:
        """The cheapest bound is usually enough. It is not where the condition magnifies the gradient's rounding."""
        backend = problem.backend
        error = _MARGIN * backend.xp.sqrt(energy / sizes.size_squared)
        if backend.any((error > goal.tol) & backend.per_member(self.is_reliable)):
            error = _MARGIN * backward_error.by_directions(
                backend, goal.yardstick, x, gradient.objective, self.r_factor, whitened, rotate=False
            )
        return Assessment(
            iterate=Iterate(x=x),
            backward_error=error,
            residual_squares=gradient.residual_squares,
            objective=gradient.objective,
            energy=energy,
            for_correction=(whitened,),
        )

    def correct(
        self, problem: Equations, assessment: Assessment, wanted: Array, goal: Goal, budget: Count
    ) -> Correction:
        if self.step_distortion is not None:  # the assessment has taken the step
            return Correction(iterate=assessment.iterate, iterations=0)
        backend = problem.backend
        (whitened,) = assessment.for_correction
        x = assessment.iterate.x
        moved = backend.xp.where(wanted[..., None, :], x + self._unwhitened(backend, whitened), x)
        return one_step(backend, Iterate(x=moved), wanted)

    def _truncation_error(self, backend: Backend, yardstick: Yardstick, gradient: Gradient, whitened: Array) -> Array:
        """The bound |e| / (|M|_F |r|) for the part e of the gradient that no kept direction accounts for."""
        leftover = gradient.descent - backend.product(adjoint(self.r_factor), whitened)
        # The lesser weight of each column makes this a bound for both scalings.
        weights = backend.xp.minimum(yardstick.unit_columns, yardstick.as_given)
        tiny = float_range(leftover.dtype)[0]
        return backend.xp.sqrt(backend.weighted_squares(leftover, 1 / (weights + tiny)) / (gradient.objective + tiny))

    def _swamps_the_fit(self, problem: Equations, yardstick: Yardstick, sizes: Sizes) -> Array:
        backend = problem.backend
        eps = epsilon(problem.rows.dtype)
        # This is NaN for a matrix or a b of zeros, which swamps nothing.
        rounding = eps * backend.xp.sqrt(sizes.with_unit_columns / (yardstick.columns * self.b_squares))
        return backward_error.swamps_the_fit(backend, rounding, eps, backend.per_member(self.condition))

    def _hides_a_light_coefficient(self, problem: Equations, x: Array) -> Array:
        backend = problem.backend
        eps = epsilon(problem.rows.precision)
        if self.row_space is None:
            norms = backend.xp.sqrt(self.column_squares)[..., None]
            unit_sizes = abs(x) * norms
        else:  # only the pivots have coefficients of their own
            pivots = self.row_space.pivots
            norms = pivots.column_norms[..., None]
            unit_sizes = abs(backend.product(pivots.inverse, backend.product(self.r_factor, x)))
        return hides_a_light_coefficient(backend, unit_sizes, norms, eps)

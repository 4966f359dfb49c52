"""How a `Preconditioner` assesses and corrects x, whichever route has made it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._backends import Array, Backend, Count, Flag, adjoint, column_squares, tree
from ..._backends.derivatives import Whitening
from .. import backward_error
from ..backward_error import Yardstick, swamps_the_fit
from ..conjugate_gradients import Product, conjugate_gradients
from ..equations import Gradient
from ..guards import reciprocal
from ..light_columns import with_light_coefficients
from ..null_space.minimum_norm import minimum_norm
from ..problem import Problem
from .plain_step import SAFETY, after_plain_step
from .preconditioner import Preconditioner
from .protocol import Assessment, Correction, Description, Factor, Goal, History, Iterate, Start
from .reorthogonalize import reorthogonalize

_PLAIN_STEP_UP_TO = 0.25  # the distortion from which conjugate gradients beat repeated plain steps
_STABLE = 8  # x within this many times the tolerance and the condition needs no further pass
_ROUGHEST = 1 / 4  # the share of x by which it may be off at any condition
_NULL_NOISE = 32  # epsilons that rounding may leave of the gradient along a null direction
_WORST_DISTORTION = 8  # of a factor that is used at all; that of the smallest sketch is about 2
_REFINABLE = 1 / 16  # the distortion up to which the plain steps of a derivative gain a digit each


class _Split(NamedTuple):
    """The gradient with unit columns, as R^H whitened plus a leftover along the dropped directions."""

    whitened: Array  # (m, k)
    energy: Array  # (k,): its squared norms
    unit_step: Array  # (d, k): R^-1 whitened
    leftover: Array  # (d, k)


@tree("preconditioner")
@dataclass(frozen=True)
class DenseFactor(Factor[Problem]):
    """Its iterates carry the drift: how far the factor's distortion can have left x from the solution."""

    preconditioner: Preconditioner
    # For a factor from QR and an SVD, which needs none of the branches below. Each would have to be compiled.
    branch_free: bool = False
    # Whether Q^H b has come from M^H b. That squares the condition in the error of the first x.
    is_seminormal: bool = False

    @property
    def is_reliable(self) -> Flag:
        return self.preconditioner.rank_is_reliable

    def describe(self, problem: Problem) -> Description:
        return Description(rank=self.preconditioner.rank, condition=self.preconditioner.condition)

    def for_minimum_norm(self, problem: Problem, wanted: Flag) -> "DenseFactor":
        return replace(self, preconditioner=minimum_norm(problem, self.preconditioner, wanted))

    def start(self, problem: Problem) -> Start:
        backend = problem.backend
        preconditioner = self.preconditioner
        norms = preconditioner.column_norms
        unit_x = preconditioner.r_inverse @ preconditioner.projected_b
        drift = preconditioner.distortion * backend.xp.sqrt(column_squares(unit_x))
        if self.is_seminormal:
            drift = backend.xp.full_like(drift, math.inf)
        yardstick = backward_error.yardstick_of(
            backend,
            column_squares=column_squares(preconditioner.r_factor) * norms * norms,
            b_squares=preconditioner.b_norms**2,
            scale=problem.rows.scale,
        )
        return Start(iterate=Iterate(x=unit_x / norms[:, None], carried=(drift,)), yardstick=yardstick)

    def assess(self, problem: Problem, iterate: Iterate, goal: Goal, history: History) -> Assessment:
        backend = problem.backend
        xp = backend.xp
        preconditioner = self.preconditioner
        gradient = problem.gradient(iterate.x)
        split = self._split(backend, gradient)
        step_norms = xp.sqrt(column_squares(split.unit_step))
        drift = xp.minimum(iterate.carried[0], step_norms)
        step = split.unit_step / preconditioner.column_norms[:, None]

        def completed(assessment: Assessment) -> Assessment:
            return self._with_length_and_truncation(problem, assessment, goal, split)._replace(
                iterate=Iterate(x=assessment.iterate.x, carried=(drift * preconditioner.distortion,)),
                for_correction=(split.whitened, step),
            )

        def of_this_x() -> Assessment:
            error = self._bound(problem, iterate.x, gradient.objective, split, goal, history)
            # A rough factor's x may be certified, yet far less accurate than that of a stable solver.
            x_norms = self._unit_norms(backend, iterate.x)
            share = xp.minimum(_STABLE * xp.maximum(goal.tol, 4 * problem.eps) * preconditioner.condition, _ROUGHEST)
            is_inaccurate = (drift > share * x_norms) & (preconditioner.distortion <= _PLAIN_STEP_UP_TO)
            if self.is_seminormal:  # then x can be mostly error, and a long x has a small backward error whatever it is
                sensitivity = x_norms + preconditioner.condition * xp.sqrt(gradient.objective)
                error = xp.where(step_norms > share * sensitivity, xp.maximum(error, share), error)
            measured = Assessment(
                iterate=iterate,
                backward_error=error,
                residual_squares=gradient.residual_squares,
                objective=gradient.objective,
                energy=split.energy,
                is_inaccurate=is_inaccurate,
            )
            return completed(measured)

        if self.branch_free:
            return of_this_x()

        # If one plain step is certain to be enough, no pass has to confirm it.
        worst_distortion = SAFETY * preconditioner.distortion
        contraction = worst_distortion * self._margin(problem)
        stepped = after_plain_step(problem, goal.yardstick, iterate.x, gradient, step, split.energy, contraction)
        stepped = completed(stepped._replace(is_inaccurate=xp.zeros(drift.shape, bool)))
        has_budget = history.iterations < goal.max_iterations
        step_is_enough = (stepped.backward_error <= goal.tol).all() & (worst_distortion < 1) & has_budget
        return backend.cond(step_is_enough, lambda: stepped, of_this_x)

    def _split(self, backend: Backend, gradient: Gradient) -> _Split:
        preconditioner = self.preconditioner
        unit_descent = gradient.descent / preconditioner.column_norms[:, None]
        # The shortest directions lean along the null space, and would magnify the gradient's rounding errors there.
        # Conjugate gradients need the gradient of exactly those directions, so for them that part stays in.
        along_null = preconditioner.null_basis @ (adjoint(preconditioner.null_basis) @ unit_descent)
        kept_descent = unit_descent - backend.xp.where(preconditioner.distortion <= _PLAIN_STEP_UP_TO, along_null, 0)
        whitened = adjoint(preconditioner.r_inverse) @ kept_descent
        return _Split(
            whitened=whitened,
            energy=column_squares(whitened),
            unit_step=preconditioner.r_inverse @ whitened,
            leftover=unit_descent - adjoint(preconditioner.r_factor) @ whitened,
        )

    def _unit_norms(self, backend: Backend, x: Array) -> Array:
        """The norms of the columns of x, where M has unit columns."""
        return backend.xp.sqrt(column_squares(x * self.preconditioner.column_norms[:, None]))

    def _margin(self, problem: Problem) -> Array:
        """The factor stands in for M in the certificate, and may understate a whitened gradient by this much."""
        xp = problem.backend.xp
        return xp.sqrt(1 + xp.minimum(self.preconditioner.distortion, _WORST_DISTORTION))

    def _bound(
        self, problem: Problem, x: Array, objective: Array, split: _Split, goal: Goal, history: History
    ) -> Array:
        """The backward error of x. The dearer, exact form is for a refinement that has stalled above the tolerance."""
        backend = problem.backend
        r_factor = self.preconditioner.r_factor * self.preconditioner.column_norms[None, :]

        def bound(rotate: bool) -> Array:
            whitened = split.whitened
            found = backward_error.by_directions(backend, goal.yardstick, x, objective, r_factor, whitened, rotate)
            return found * self._margin(problem)

        if self.branch_free:
            return bound(rotate=True)
        error = bound(rotate=False)
        has_stalled = (history.stalls > 0) | ~history.shows_progress(error > goal.tol, error, split.energy)
        is_doubtful = has_stalled & (error > goal.tol).any() & backend.xp.isfinite(error).all()
        return backend.cond(is_doubtful, lambda: backend.xp.fmin(error, bound(rotate=True)), lambda: error)

    def _with_length_and_truncation(
        self, problem: Problem, assessment: Assessment, goal: Goal, split: _Split
    ) -> Assessment:
        """The assessment with the two errors that the kept directions do not show. See "The rank" in docs/theory.md."""
        backend = problem.backend
        xp = backend.xp
        preconditioner = self.preconditioner
        yardstick = goal.yardstick
        x = assessment.iterate.x

        # The gradient that no kept direction accounts for takes a change to M, unless taking all of r away is less.
        to_relative = backward_error.skew(backend, yardstick) / xp.sqrt(yardstick.columns)
        change_for_leftover = xp.sqrt(column_squares(split.leftover) / assessment.objective)
        for_leftover = change_for_leftover * to_relative
        for_residual = backward_error.from_energy(backend, yardstick, x, assessment.objective)
        truncation = xp.where(preconditioner.dropped_norm > 0, xp.fmin(for_leftover, for_residual), 0)
        # If that is far more than the cutoff removed, a dropped direction has displaced a kept one.
        removed = 4 * preconditioner.dropped_norm + _NULL_NOISE * problem.eps * xp.sqrt(yardstick.columns)
        b_norms = preconditioner.b_norms
        x_norms = self._unit_norms(backend, x)
        explains_residual = xp.sqrt(assessment.objective) <= removed * xp.hypot(x_norms, b_norms * to_relative)
        is_displaced = (truncation > 0) & (change_for_leftover > removed) & ~explains_residual
        if preconditioner.is_thin and problem.penalty is not None:
            truncation = xp.fmax(truncation, self._outside_row_space(problem, assessment, yardstick, split))

        rounding = problem.eps * x_norms * reciprocal(backend, b_norms, b_norms > 0)
        is_swamped = swamps_the_fit(backend, rounding, problem.eps, preconditioner.condition)
        error = xp.where(is_swamped, rounding, assessment.backward_error)
        return assessment._replace(
            backward_error=error + xp.where(is_displaced, truncation, 0),
            truncation_error=xp.where(is_displaced, 0, truncation),
        )

    def _outside_row_space(
        self, problem: Problem, assessment: Assessment, yardstick: Yardstick, split: _Split
    ) -> Array:
        """The error that is left because a wide matrix's ridge solution is sought in a row space with rounding errors.

        The thin factor knows the penalty only within that space, so the sizes of the columns get it here.
        """
        backend = problem.backend
        xp = backend.xp
        penalty = problem.penalty
        assert penalty is not None
        x = assessment.iterate.x
        leftover = split.leftover * self.preconditioner.column_norms[:, None]
        added = len(penalty) * penalty
        whole = replace(yardstick, unit_columns=yardstick.unit_columns + added, as_given=yardstick.as_given + added)
        by_matrix = backward_error.from_split(backend, whole, x, assessment.objective, 0.0, leftover)
        # G is at least the penalty, which bounds the energy too. Beside an intercept that bound is infinite or NaN.
        by_penalty = backward_error.from_energy(backend, whole, x, column_squares(leftover / xp.sqrt(penalty)))
        return xp.where(penalty.max() > 0, xp.fmin(by_matrix, by_penalty), 0)

    def correct(self, problem: Problem, assessment: Assessment, wanted: Array, goal: Goal, budget: Count) -> Correction:
        backend = problem.backend
        x = assessment.iterate.x
        whitened, plain_step = assessment.for_correction

        def by_plain_step() -> tuple[Array, Count]:
            return plain_step, backend.cast(wanted.any(), backend.index_dtype)

        def by_conjugate_gradients() -> tuple[Array, Count]:
            return self._iterated_step(problem, x, backend.xp.where(wanted[None, :], whitened, 0), goal, budget)

        if self.branch_free:
            step, iterations = by_plain_step()
        else:
            is_rough = wanted.any() & ~(self.preconditioner.distortion <= _PLAIN_STEP_UP_TO)
            step, iterations = backend.cond(is_rough, by_conjugate_gradients, by_plain_step)
        moved = backend.xp.where(wanted[None, :], x + step, x)
        return Correction(iterate=assessment.iterate._replace(x=moved), iterations=iterations)

    def _iterated_step(
        self, problem: Problem, x: Array, whitened: Array, goal: Goal, budget: Count
    ) -> tuple[Array, Count]:
        """Solve Q^H Q y = Q^H r for the step, until it would certify x or rounding would stall it.

        Working on the step alone keeps rounding errors in proportion to it. The next round restarts from the true
        residual, which is what makes the method backward stable (Epperly, Meier and Nakatsukasa, 2024).
        """
        backend = problem.backend
        xp = backend.xp
        preconditioner = self.preconditioner
        norms = preconditioner.column_norms[:, None]
        homogeneous = problem.without_b()

        def step_of(y: Array) -> Array:
            return preconditioner.r_inverse @ y / norms

        def times(direction: Array) -> Product:
            gradient = homogeneous.gradient(step_of(direction))
            image = adjoint(preconditioner.r_inverse) @ (-gradient.descent / norms)
            return Product(image=image, curvature=gradient.objective)

        def certifying_squares(y: Array) -> Array:
            size_squared = backward_error.sizes_of(backend, goal.yardstick, x + step_of(y)).size_squared
            return (goal.tol / 2 / self._margin(problem)) ** 2 * size_squared

        attainable_share = xp.minimum(problem.eps * xp.maximum(preconditioner.condition / 8, 4), 0.01)
        found = conjugate_gradients(
            backend,
            times,
            right_side=whitened,
            enough=certifying_squares,
            budget=budget,
            eps=problem.eps,
            attainable_share=attainable_share,
        )
        return step_of(found.y), backend.xp.asarray(found.steps, backend.index_dtype)

    def finish(self, problem: Problem, x: Array, is_certified: Flag) -> Array:
        return with_light_coefficients(problem, self.preconditioner, x, is_certified)

    def whitening(self, problem: Problem) -> Whitening | None:
        preconditioner = self.preconditioner
        if preconditioner.is_thin:
            return None
        if not self.branch_free:
            # A derivative refines its own solves, but takes the projector on the null space as it is.
            tolerable = _REFINABLE * (preconditioner.rank == problem.rows.shape[1])
            preconditioner = reorthogonalize(problem, preconditioner, tolerable)
        return whitening_in_callers_units(problem, preconditioner)


def whitening_in_callers_units(problem: Problem, preconditioner: Preconditioner) -> Whitening:
    backend = problem.backend
    dtype = problem.rows.dtype
    whitener = problem.nan_if_invalid(problem.unscale_coefficients(preconditioner.whitener))
    r_factor = preconditioner.r_factor * problem.unscale_column_norms(preconditioner.column_norms)
    return Whitening(
        whitener=backend.cast(whitener, dtype),
        r_factor=backend.cast(r_factor, dtype),
        is_deficient=preconditioner.rank < problem.rows.shape[1],
        distortion=preconditioner.distortion,
        condition=preconditioner.condition,
    )

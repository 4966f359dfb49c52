"""A fit's coefficients as the caller knows them, and which of them the data determine.

The fitted matrix has scaled columns. With an intercept they are also centred, and the column of ones is last.
"""

from dataclasses import replace
from typing import NamedTuple

from .._backends import Array, Backend, Block, Kernels, Scalar, abs2, adjoint
from .._rows import Rows
from .fit import LARGEST_NULL_NOISE, Fitted


class Reported(NamedTuple):
    """In the caller's units and order."""

    x: Array  # (d, 1)
    whitener: Array  # (d, d)
    is_estimable: Array  # (d,)


def reported(rows: Rows, fitted: Fitted) -> Reported:
    return Reported(
        x=to_callers(fitted, fitted.reported_x),
        whitener=to_callers(fitted, fitted.whitener),
        is_estimable=estimable(rows, fitted),
    )


def to_callers(fitted: Fitted, vectors: Array) -> Array:
    """Columns of coefficients, or of changes to them, for the matrix as given. An intercept comes first."""
    rows = fitted.problem.rows
    backend = fitted.problem.backend
    vectors = fitted.problem.unscale_solution(vectors)
    if not rows.has_intercept:
        return vectors

    slopes = vectors[:-1]
    intercept = vectors[-1:]
    if rows.shift is not None:
        centres = backend.upcast(rows.for_algebra(rows.shift))
        intercept = intercept - centres[None, :] @ slopes
    return backend.xp.concatenate([intercept, slopes])


def estimable(rows: Rows, fitted: Fitted) -> Array:
    """A flag for each of the caller's coefficients: whether no null vector changes it."""
    problem = fitted.problem
    preconditioner = fitted.preconditioner
    backend = problem.backend
    xp = backend.xp

    # Clear the entries of the null vectors that rounding errors explain.
    noise = null_noise(backend, problem.eps, preconditioner.condition)
    conditions = coefficient_conditions(
        backend, preconditioner.r_inverse, preconditioner.null_basis, preconditioner.condition
    )
    entry_noise = null_noise(backend, problem.eps, conditions)
    cleared = xp.where(abs(preconditioner.null_basis) > entry_noise, preconditioner.null_basis, 0)
    null_vectors = cleared / preconditioner.column_norms[:, None]
    changes = abs(to_callers(fitted, null_vectors))
    if problem.rows.shift is None:
        return ~(changes > 0).any(axis=1)

    # The intercept's change is a sum that may cancel, so it counts only above the noise of its terms.
    sizes = abs(problem.unscale_solution(null_vectors))
    centres = backend.upcast(problem.rows.for_algebra(problem.rows.shift))
    intercept_terms = sizes[-1] + abs(centres) @ sizes[:-1]
    is_intercept = xp.arange(len(changes)) == 0
    thresholds = is_intercept[:, None] * noise * intercept_terms[None, :]
    return ~(changes > thresholds).any(axis=1)


def coefficient_conditions(backend: Backend, r_inverse: Array, null_basis: Array, condition: Scalar) -> Array:
    """(d, 1): by how much errors in the matrix grow in each entry of a null vector. The largest is the condition.

    Errors E change a null vector v by about pinv(M) E v, so these follow the norms of the rows of pinv(M).
    `r_inverse` is any whitener for unit columns.
    """
    xp = backend.xp
    pseudoinverse = r_inverse - null_basis @ (adjoint(null_basis) @ r_inverse)
    row_norms = xp.sqrt(abs2(pseudoinverse).sum(axis=1, keepdims=True))
    return condition * xp.fmin(row_norms / row_norms.max(), 1)  # fmin is for the 0 / 0 of rank zero


def null_noise(backend: Backend, eps: float, condition: Scalar) -> Array:
    """What rounding errors can make of a zero in a unit null vector."""
    return backend.xp.clip(backend.xp.asarray(64 * eps * condition), eps**0.5, LARGEST_NULL_NOISE)


def spans_constant(rows: Rows, fitted: Fitted) -> Array:
    """Whether some combination of the columns is constant. The right-hand side b of `rows` must be ones.

    That is so if the projection U^H b is as long as b.
    """

    def sums(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        assert block.b is not None
        cross = kernels.backend.upcast(kernels.adjoint_times(block, block.b))
        return cross, kernels.squares_of(block.b)

    against_ones = replace(fitted.problem.rows, b=rows.b, b_scale=None)
    cross, b_squares = against_ones.summed("constant", sums, 1)
    projected_squares = abs2(adjoint(fitted.whitener) @ cross).sum()
    return projected_squares > b_squares[0] * (1 - fitted.leverage_error)

"""A second solution for a fit of deficient rank, from which residuals can be computed without cancellation.

The minimum-norm solution may spare a column in tiny units by means of large ones that cancel, and residuals that are
computed from it lose those digits. The balanced solution is the one that is shortest for unit columns, so its terms
cancel least. See "The shortest solution" in docs/theory.md.
"""

from .._backends import Array
from .._lstsq.factors.dense import DenseFactor
from .._lstsq.factors.preconditioner import Preconditioner
from .._lstsq.factors.reorthogonalize import reorthogonalize
from .._lstsq.null_space.plain_whitener import with_plain_whitener
from .._lstsq.problem import Problem
from .._lstsq.refinement import Refined, refine
from .._rows import Rows
from .coefficients import coefficient_conditions
from .fit import LARGEST_NULL_NOISE, TARGET_DISTORTION, Fitted

# A distortion so large that refinement measures the result of each step, and does not predict it.
_UNTRUSTED_DISTORTION = 0.1


def balanced(rows: Rows, fitted: Fitted) -> Fitted:
    """The fit with the balanced solution as its `refined`. The minimum-norm solution is kept for the report."""
    problem = fitted.problem
    backend = problem.backend
    plain = with_plain_whitener(problem, fitted.preconditioner)
    untrusted = plain._replace(distortion=backend.xp.maximum(plain.distortion, _UNTRUSTED_DISTORTION))
    refined = refine(problem, DenseFactor(untrusted))
    shortest_x = _checked_shortest(problem, plain, fitted.refined.x, refined)

    # Where the move along the null space is given up, the whitener has followed the same rounding errors.
    is_given_up = (shortest_x == refined.x).all()
    preconditioner = backend.cond(
        is_given_up, lambda: reorthogonalize(problem, untrusted, TARGET_DISTORTION), lambda: fitted.preconditioner
    )
    return fitted._replace(preconditioner=preconditioner, refined=refined, shortest_x=shortest_x)


def _checked_shortest(problem: Problem, preconditioner: Preconditioner, shortest_x: Array, balanced: Refined) -> Array:
    """`shortest_x`, unless it has followed rounding errors in the null space to other values of estimable coefficients.

    It then takes those values from the `balanced` solution. If that mixture is no solution, or is no shorter than the
    balanced one, the balanced one is returned whole. All solutions have shape (d, 1).
    """
    xp = problem.backend.xp
    norms = preconditioner.column_norms[:, None]
    condition = preconditioner.condition

    # Mix the two solutions. What the rank's cutoff dropped perturbs the matrix as rounding does.
    matrix_error = 64 * xp.maximum(problem.eps, preconditioner.dropped_norm)
    null_noise = xp.minimum(matrix_error * condition, LARGEST_NULL_NOISE)
    conditions = coefficient_conditions(problem.backend, preconditioner.r_inverse, preconditioner.null_basis, condition)
    entry_noise = xp.minimum(matrix_error * conditions, null_noise)
    is_estimable = ~(abs(preconditioner.null_basis) > entry_noise).any(axis=1, keepdims=True)
    mixed_x = xp.where(is_estimable, balanced.x, shortest_x)

    # Do the estimable coefficients differ by more than that perturbation explains?
    sensitivity = abs(balanced.x * norms).max() + condition * xp.sqrt(balanced.residual_squares[0])
    has_strayed = abs((mixed_x - shortest_x) * norms).max() > null_noise * sensitivity

    # Does the mixture give the same fitted values?
    change_of_fit = preconditioner.r_factor @ ((mixed_x - balanced.x) * norms)
    is_solution = abs(change_of_fit).max() <= matrix_error * abs(mixed_x * norms).max()

    # Is it shorter? Only the other coefficients differ. They are scaled so that no square overflows.
    sizes = abs(xp.concatenate([mixed_x, balanced.x], axis=1)) * problem.metric[:, None] * ~is_estimable
    largest = sizes.max()
    squares = ((sizes / xp.where(largest > 0, largest, 1)) ** 2).sum(axis=0)
    is_shorter = squares[0] <= squares[1]

    replacement = xp.where(is_solution & is_shorter, mixed_x, balanced.x)
    return xp.where(has_strayed, replacement, shortest_x)

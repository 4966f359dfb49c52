"""Coefficients that only rows of very little weight determine, as those of old data are after forgetting.

With unit columns such a coefficient is far below the rounding errors of the others. A Cholesky factor keeps it apart
from them. A QR factorization, a sketch or an SVD mixes a little of those errors into it, which the certificate cannot
see, and which becomes huge in the caller's units. But its column is all but orthogonal to the heavy ones, so it can be
solved for by itself, from the residual that they leave.
"""

from .._backends import Array, Backend, Flag, adjoint
from .factors.preconditioner import Preconditioner
from .guards import reciprocal
from .null_space.graded_basis import weighted_orthonormal
from .null_space.lengths import coordinate_lengths
from .problem import Problem

_NULL_EIGENVALUE = 256  # epsilons that rounding may leave of a zero eigenvalue of a Gram matrix with unit columns
_VISIBLE = 1e4  # epsilons of the largest coefficient, from which the noise in another is visible to the caller
_SHIFTED_SOLVES = 3  # each shrinks the error that the shift causes by the square root of an epsilon
_MOST_GROWTH = 4  # a coefficient that comes out larger than this many times its noise was not hidden by it


def hides_a_light_coefficient(backend: Backend, unit_sizes: Array, norms: Array, eps: float) -> Array:
    """Whether a coefficient is near the noise of the others with unit columns, and yet that noise is visible.

    With unit columns, every coefficient has noise of an epsilon times the largest. In the caller's units that is
    divided by its column's norm, and for a very short column it can exceed the true coefficients. A factor that cannot
    mend that asks here, and then refuses the certificate.

    `unit_sizes` (..., d, k) are the magnitudes of x for unit columns, and `norms` (..., d, 1) are those of the columns.
    """
    largest = unit_sizes.max(axis=-2, keepdims=True)
    is_tiny = unit_sizes <= eps**0.5 * largest
    scales = reciprocal(backend, norms, norms > 0)
    largest_of_others = (unit_sizes * scales * ~is_tiny).max(axis=-2, keepdims=True)
    return (is_tiny & (largest * scales > _VISIBLE * largest_of_others)).any(axis=-2)


def with_light_coefficients(problem: Problem, preconditioner: Preconditioner, x: Array, wanted: Flag) -> Array:
    """x with any such coefficients solved for again, which takes two passes. There are usually none."""
    if preconditioner.is_thin:  # the basis of a wide matrix is graded, and has no such errors
        return x
    backend = problem.backend
    xp = backend.xp
    small = problem.eps**0.5

    # A candidate is tiny with unit columns, and yet large enough to be seen in the caller's x.
    unit_x = x * preconditioner.column_norms[:, None]
    largest = xp.abs(unit_x).max(axis=0)[None, :]
    is_tiny = (xp.abs(unit_x) <= small * largest).all(axis=1)
    # Noise can cancel to exactly zero, and hides a coefficient no less for that. It then counts at its usual size.
    is_live = (preconditioner.r_factor != 0).any(axis=0)[:, None]
    usual_noise = problem.eps * largest * reciprocal(backend, preconditioner.column_norms[:, None], is_live)
    callers_x = problem.unscale_coefficients(xp.where(x == 0, usual_noise, xp.abs(x)))
    largest_of_others = xp.where(is_tiny[:, None], 0, callers_x).max(axis=0)[None, :]
    is_visible = (callers_x > small * largest_of_others).any(axis=1)
    # As far as the factor tells, its column is also orthogonal to the fit of the others.
    heavy_fit = preconditioner.r_factor @ xp.where(is_tiny[:, None], 0, unit_x)
    overlap = xp.abs(adjoint(preconditioner.r_factor) @ heavy_fit)
    looks_orthogonal = (overlap <= xp.maximum(small, preconditioner.distortion) * largest).all(axis=1)

    has_candidate = (is_tiny & is_visible & looks_orthogonal).any()
    return backend.cond(
        wanted & has_candidate,
        lambda: _solved_again(problem, preconditioner.column_norms, x, is_tiny, callers_x),
        lambda: x,
    )


def _solved_again(problem: Problem, column_norms: Array, x: Array, is_tiny: Array, old_sizes: Array) -> Array:
    """One step of block Gauss-Seidel, for those of the tiny coefficients whose columns are orthogonal to the others.

    `old_sizes` are the magnitudes of x in the caller's units.
    """
    backend = problem.backend
    xp = backend.xp
    small = problem.eps**0.5
    norms = column_norms[:, None]
    gram = problem.without_b().gram().matrix / norms / norms.T
    overlap_with_heavy = xp.where(is_tiny[None, :], 0, xp.abs(gram)).max(axis=1)
    is_light = (is_tiny & (overlap_with_heavy <= small))[:, None]

    # The normal equations of the light columns, for the residual that the others leave.
    light_gram = xp.where(is_light & is_light.T, gram, 0)
    descent = problem.gradient(xp.where(is_light, 0, x)).descent / norms
    light_descent = xp.where(is_light, descent, 0)
    # The shift allows for light columns that depend on each other.
    whitener = backend.invert_upper(backend.cholesky(light_gram + small * xp.eye(len(x), dtype=backend.float_dtype)))
    unit_x = xp.zeros_like(light_descent)
    for _ in range(_SHIFTED_SOLVES):
        unit_x = unit_x + whitener @ (adjoint(whitener) @ (light_descent - light_gram @ unit_x))

    new_x = _shortest(problem, column_norms, light_gram, is_light[:, 0], unit_x) / norms
    old_size = xp.where(is_light, old_sizes, 0).max(axis=0)
    new_size = xp.abs(problem.unscale_coefficients(new_x)).max(axis=0)
    is_taken = is_light & (new_size <= _MOST_GROWTH * old_size)[None, :]
    return xp.where(is_taken, new_x, x)


def _shortest(problem: Problem, column_norms: Array, light_gram: Array, is_light: Array, unit_x: Array) -> Array:
    """Where light columns depend on each other, move their coefficients to the shortest in the caller's units.

    `unit_x` is the shortest for unit columns, which would give the smaller of two parallel columns the larger share.
    """
    backend = problem.backend
    xp = backend.xp
    is_live = is_light & (light_gram.diagonal().real > 0)
    values, vectors = backend.eigh(light_gram + xp.diag(backend.cast(~is_live, backend.float_dtype)))
    is_null = values < _NULL_EIGENVALUE * problem.eps  # the values rise, so these come first
    null_basis = xp.where(is_null[None, :] & is_live[:, None], vectors, 0)
    lengths = xp.where(is_live, coordinate_lengths(problem, column_norms, is_live), 0)
    basis, _ = weighted_orthonormal(backend, null_basis, lengths, is_null)
    weights = lengths[:, None]
    move = basis @ (adjoint(weights * basis) @ (weights * unit_x))
    return xp.where(xp.isfinite(move).all(), unit_x - move, unit_x)

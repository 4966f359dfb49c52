"""The one certificate: upper bounds on the backward error of x. "The certificate" in docs/theory.md derives them.

With the gradient g = M^H r, the Karlson-Walden estimate of the relative backward error is

    |(M^H M + mu^2)^(-1/2) g| / size,   where size^2 = |M|_F^2 |x|^2 + |b|^2 and mu = |M|_F |r| / size.

Let F^H F = M^H M. For any split g = F^H u + e, the estimate is at most

    sqrt(|u|^2 / size^2 + |e|^2 / (|M|_F^2 |r|^2)).

So a factor only has to offer a split. |u|^2 is called the energy: it is what a step takes off the squared residual.

The error is wanted small twice: with unit columns, so that units do not matter, and for the matrix as given.
"""

from dataclasses import dataclass

from .._backends import Array, Backend, Scalar, abs2, adjoint, float_range, tree
from .guards import reciprocal, safe_norms

TOLERANCE = 4  # the default, in machine epsilons; rounding x alone leaves up to one
_MOST_ROUNDING = 1 / 8  # the share of b that the rounding errors of M x may reach at any condition


@tree("unit_columns", "as_given", "b_squares", "columns")
@dataclass(slots=True)
class Yardstick:
    """The sizes of the data that errors are relative to.

    Scaling the columns of M, and x inversely, changes |M|_F^2 |x|^2 to sum(w |x|^2) for some weights w. It changes
    |e|^2 / |M|_F^2 to sum(|e|^2 / w). These are the weights of the two scalings, with x and e in the units of M.
    """

    unit_columns: Array  # (d, 1): each column's squared norm, times the number of columns
    as_given: Scalar  # the same shape, or one number for all columns
    b_squares: Array  # (k,)
    columns: Scalar  # that are not zero


def yardstick_of(backend: Backend, column_squares: Array, b_squares: Array, scale: Array | None = None) -> Yardstick:
    """From the squared norms (d,) of the columns of M, which are the caller's times `scale`."""
    xp = backend.xp
    is_live = column_squares > 0
    columns = xp.maximum(is_live.sum(dtype=column_squares.dtype), 1)
    given_norms = xp.sqrt(column_squares)
    if scale is not None:
        given_norms = given_norms * (scale.min() / backend.upcast(scale))
    relative_squares = (given_norms * reciprocal(backend, given_norms.max(), given_norms.max() > 0)) ** 2
    # A weight that is capped is too low, which can only overstate the error.
    least = float_range(column_squares.dtype)[0] ** (1 / 4)
    as_given = column_squares * xp.maximum(relative_squares.sum(), 1) / xp.maximum(relative_squares, least)
    return Yardstick(
        unit_columns=(columns * column_squares)[:, None],
        as_given=as_given[:, None],
        b_squares=b_squares,
        columns=columns,
    )


@dataclass(slots=True)
class Sizes:
    """For each column of an x, as `Backend.per_target` holds such numbers."""

    size_squared: Array  # |M|_F^2 |x|^2 + |b|^2 in the scaling where it is smaller, and never quite zero
    with_unit_columns: Array  # |M|_F^2 |x|^2 alone, with unit columns


def sizes_of(backend: Backend, yardstick: Yardstick, x: Array) -> Sizes:
    """Leading axes are a batch."""
    with_unit_columns = backend.weighted_squares(x, yardstick.unit_columns)
    as_given = backend.weighted_squares(x, yardstick.as_given)
    b_squares = backend.per_target(yardstick.b_squares)
    size_squared = backend.lesser(with_unit_columns, as_given) + b_squares + float_range(x.dtype)[0]
    return Sizes(size_squared, with_unit_columns)


def skew(backend: Backend, yardstick: Yardstick) -> Array:
    """By how much a relative change to the matrix with unit columns can be larger for the matrix as given."""
    as_given = backend.xp.asarray(yardstick.as_given)
    ratios = yardstick.unit_columns * reciprocal(backend, as_given, as_given > 0)
    return backend.xp.sqrt(backend.xp.maximum(ratios.max(axis=(-2, -1)), 1))


def from_energy(backend: Backend, yardstick: Yardstick, x: Array, energy: Array) -> Array:
    """The bound for a split with e = 0."""
    return backend.xp.sqrt(energy / sizes_of(backend, yardstick, x).size_squared)


def from_split(
    backend: Backend, yardstick: Yardstick, x: Array, objective: Array, energy: Scalar, leftover: Array
) -> Array:
    """The bound for a split with e = `leftover`, where `objective` is |r|^2."""
    xp = backend.xp
    weights = _both_weights(backend, yardstick)
    sizes = safe_norms(backend, backend.inner(x, weights * x) + yardstick.b_squares)
    leftover_squares = backend.inner(leftover, leftover * reciprocal(backend, weights, weights > 0))
    bounds = xp.hypot(xp.sqrt(abs(energy)) / sizes, xp.sqrt(leftover_squares) / safe_norms(backend, objective))
    # The residual itself gives a split, with F = M and u = r.
    return xp.minimum(bounds, xp.sqrt(objective) / sizes).max(axis=0)


def by_directions(
    backend: Backend, yardstick: Yardstick, x: Array, objective: Array, r_factor: Array, whitened: Array, rotate: bool
) -> Array:
    """The bound for g = F^H whitened with F = `r_factor`, where each coordinate of `whitened` is split by itself.

    A direction that is much weaker than mu is best left to e, and a strong one to u. That costs d^2, and gives the
    estimate itself if the rows of F are orthogonal. With `rotate` they are made so, at the cost of two SVDs. Without
    it, leading axes are a batch.
    """
    xp = backend.xp
    weights = _both_weights(backend, yardstick)
    sizes = safe_norms(backend, backend.inner(x, weights * x) + yardstick.b_squares)
    # F in each of the two scalings, with a Frobenius norm of 1.
    factors = r_factor * adjoint(reciprocal(backend, xp.sqrt(weights), weights > 0))
    if rotate:
        rotations = adjoint(xp.stack([backend.svd(factors[0])[0], backend.svd(factors[1])[0]]))
        factors = rotations @ factors
        whitened = rotations @ whitened

    strengths = abs2(factors).sum(axis=-1)[..., None]
    mu = (xp.sqrt(objective) / sizes)[..., None, :]
    damped = whitened / xp.where(strengths > 0, strengths + mu * mu, 1)
    u_squares = backend.squares(damped * strengths)
    e_over_mu_squares = backend.squares(backend.product(adjoint(factors), damped * mu))
    bounds = xp.sqrt(xp.fmin(u_squares + e_over_mu_squares, backend.squares(whitened))) / sizes
    as_given = xp.fmin(bounds[1], backend.per_member(skew(backend, yardstick)) * bounds[0])
    return xp.maximum(bounds[0], as_given)


def swamps_the_fit(backend: Backend, rounding: Array, eps: float, condition: Scalar) -> Array:
    """Whether the rounding errors of M x, given as shares of b, are more than the condition of M explains.

    The shortest x in the caller's units can be very long with unit columns, and a long x has a small backward error
    whatever its residual. No certificate is given for such an x.
    """
    return rounding > backend.xp.maximum(_MOST_ROUNDING, 4 * eps * condition)


def _both_weights(backend: Backend, yardstick: Yardstick) -> Array:
    """Of shape (2, ..., d, 1)."""
    return backend.xp.stack([yardstick.unit_columns, yardstick.as_given])

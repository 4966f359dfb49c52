"""The one estimate of a spectral norm: a few steps of the power method. Its values are never too high.

For the condition of a factor with few columns, bounds from traces are cheaper. Those are never too low.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array, Backend, Scalar, abs2, adjoint

_STEPS = 2  # started from the longest row, two steps come within a few tens of percent
_STACKED_UP_TO = 1 << 14  # entries up to which two iterations run as one batch, which costs a copy and halves the calls
FEW_COLUMNS = 16  # up to which traces serve for the extreme eigenvalues


class Eigenpair(NamedTuple):
    value: Array
    vector: Array  # (d, 1), with a largest entry of magnitude 1


def top_eigenpair(
    backend: Backend, times: Callable[[Array], Array], start: Array, steps: int = _STEPS, rescales: bool = True
) -> Eigenpair:
    """Of a positive semidefinite matrix G that `times` applies to a column. Leading axes are a batch.

    The estimate is |G v|^2 / v^H G v for the last v, which lies between v's Rayleigh quotient and the largest
    eigenvalue. It is NaN if G is zero or its products overflow. Unless it `rescales` v after each step, they do so far
    sooner, and the vector has any length.
    """
    vector = start
    for _ in range(steps):
        previous = vector
        vector = times(previous)
        if rescales:
            peak = backend.xp.abs(vector).max(axis=-2, keepdims=True)
            vector = vector / peak
    value = backend.squares(vector) / backend.inner(previous, vector)
    if rescales:
        value = peak[..., 0] * value
    return Eigenpair(value=value[..., 0], vector=vector)


def scattered_start(backend: Backend, like: Array) -> Array:
    """A fixed column with no pattern, and with one entry for each row of the matrix `like`."""
    return backend.scattered(like.shape[-2], like.dtype)


def start_at_largest(backend: Backend, sizes: Array) -> Array:
    """The coordinate of the largest size, as a column, with a little of the others in case it is cut off from them."""
    is_largest = backend.xp.arange(len(sizes)) == sizes.argmax()
    return scattered_start(backend, sizes[:, None]) * (0.5 / len(sizes) ** 0.5) + is_largest[:, None]


def top_singular_pair(backend: Backend, matrix: Array) -> Eigenpair:
    """The square of a matrix's largest singular value, and its right singular vector."""
    turned = adjoint(matrix)
    longest_row = turned @ backend.cast(start_at_largest(backend, abs2(matrix).sum(axis=1)), matrix.dtype)
    start = longest_row / backend.xp.abs(longest_row).max()
    return top_eigenpair(backend, lambda vector: turned @ (matrix @ vector), start)


def spectral_norm(backend: Backend, matrix: Array) -> Array:
    return backend.xp.sqrt(top_singular_pair(backend, matrix).value)


def extreme_eigenvalues(
    backend: Backend, r_factor: Array, inverse: Array, rescales: bool = True
) -> tuple[Scalar, Scalar]:
    """Estimates of the largest eigenvalues of R^H R and of its inverse. Leading axes are a batch."""
    d = r_factor.shape[-1]
    if d <= FEW_COLUMNS:
        trace = backend.summary(backend.squares(r_factor)).total
        return bounds_from_traces(d, trace, backend.summary(backend.squares(inverse)).total)
    if r_factor.size > _STACKED_UP_TO:
        return _largest_eigenvalue(backend, r_factor, rescales), _largest_eigenvalue(backend, inverse, rescales)
    values = _largest_eigenvalue(backend, backend.pair(r_factor, inverse), rescales)
    return values[0], values[1]


def _largest_eigenvalue(backend: Backend, factor: Array, rescales: bool) -> Array:
    """Of F^H F."""
    turned = adjoint(factor)
    start = backend.product(turned, scattered_start(backend, factor))
    return top_eigenpair(
        backend, lambda vector: backend.product(turned, backend.product(factor, vector)), start, rescales=rescales
    ).value


def bounds_from_traces(d: int, trace: Scalar, trace_of_inverse: Scalar) -> tuple[Scalar, Scalar]:
    """Upper bounds on those two eigenvalues.

    The d - 1 largest eigenvalues sum to less than the trace, so their reciprocals sum to more than (d - 1)^2 / trace.
    """
    return trace, trace_of_inverse - (d - 1) ** 2 / trace


def squared_condition(backend: Backend, r_factor: Array, inverse: Array) -> Scalar:
    largest, inverse_of_smallest = extreme_eigenvalues(backend, r_factor, inverse)
    return largest * inverse_of_smallest

"""The least that the Cholesky factor and the refinement need of a problem. Leading axes of the arrays are a batch."""

import functools
import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from .._backends import Array, Backend, DType, Flag, Scalar, epsilon
from .._backends.kernels import Gram


class Passes(Protocol):
    """Weighted rows with their right-hand sides. `Rows` has this, as have a small host problem and a batch."""

    @property
    def dtype(self) -> DType:
        """Of the data, and so of x."""

    @property
    def precision(self) -> DType:
        """Of the products in a pass, which may be higher."""

    def gram(self) -> Gram: ...

    def gradient(self, x: Array) -> tuple[Array, Array]: ...

    def zero_targets(self) -> Flag: ...


class Equations(Protocol):
    """Minimise |rows x - b|^2 + sum(penalty |x|^2). `Problem` and `PlainProblem` have this."""

    @property
    def backend(self) -> Backend: ...

    @property
    def rows(self) -> Passes: ...

    @property
    def penalty(self) -> Array | None:
        """What the ridge adds to the diagonal of the Gram matrix, as a column. One entry may stand for all."""

    @property
    def rcond(self) -> Scalar:
        """With unit columns, singular values below this share of the largest count as zero."""


R = TypeVar("R", bound=Passes, covariant=True)


@dataclass(slots=True)
class PlainProblem(Generic[R]):
    """A problem that is never scaled: one that fits in the cache, or the members of a batch."""

    backend: Backend
    rows: R
    penalty: Array | None
    rcond: float
    gram: Gram | None = None  # of the rows, once a factor has made it


class Gradient(NamedTuple):
    """What one pass tells about x, where r = b - M x."""

    descent: Array  # (d, k): M^H r, with the pull of the penalty
    residual_squares: Array  # (k,): |r|^2 without the penalty
    objective: Array  # (k,): the same with it


def gradient_at(problem: Equations, x: Array) -> Gradient:
    """One pass over the rows. Without right-hand sides, r = -M x."""
    descent, residual_squares = problem.rows.gradient(x)
    penalty = problem.penalty
    if penalty is None:
        return Gradient(descent, residual_squares, residual_squares)
    pull = penalty * x
    return Gradient(
        descent=descent - pull,
        residual_squares=residual_squares,
        objective=residual_squares + problem.backend.inner(x, pull),
    )


@functools.lru_cache
def default_rcond(dtype: DType, columns: int) -> float:
    """Just above the singular values that rounding gives a null direction. See "The rank" in docs/theory.md."""
    return epsilon(dtype) * max(32, 2 * math.sqrt(columns))

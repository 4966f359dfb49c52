"""What a solve takes and gives. Pickled results hold the fields of `Solved` and `Factored` by position."""

from typing import NamedTuple

from .._backends import Array, Count, Flag, Scalar
from .factors.preconditioner import Preconditioner
from .problem import Problem


class Options(NamedTuple):
    """The caller's numbers, which may be traced. None stands for the default, and for no ridge."""

    ridge: Scalar | None = None
    rcond: Scalar | None = None
    tol: Scalar | None = None
    max_iterations: Count | None = None


class Solved(NamedTuple):
    """In the caller's units and precision."""

    x: Array  # (d, k)
    residual_norms: Array  # (k,)
    rank: Count | None
    backward_errors: Array  # (k,); infinite for an x that is beyond the range of its dtype
    iterations: Count
    converged: Flag
    route: Count  # the `number` of the route that gave x
    condition: Scalar


class Factored(NamedTuple):
    """A matrix that has been factored for later solves and scores."""

    problem: Problem
    preconditioner: Preconditioner
    minimum_norm: Preconditioner  # the same, for minimum-norm solutions
    route: Count

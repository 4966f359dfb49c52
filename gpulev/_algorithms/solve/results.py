"""What a solve takes and gives."""

from typing import Any, NamedTuple

from ..._backends import Array
from .preconditioner import Factor
from .scaling import Problem

TOLERANCE = 4  # machine epsilons; rounding x alone leaves up to one
MAX_ITERATIONS, MAX_STEPS = 200, 20_000


class Settings(NamedTuple):
    ridge: Any = None
    rcond: Any = None
    tol: Any = None
    max_iterations: Any = MAX_ITERATIONS
    max_steps: Any = MAX_STEPS  # the same for the method "iterative"


class Solved(NamedTuple):
    x: Array
    residual_norms: Array
    rank: Array
    errors: Array
    iterations: Array
    converged: Array
    route: Array
    condition: Array


class Factored(NamedTuple):
    problem: Problem
    factor: Factor
    shortest: Factor  # the same, for minimum-norm solutions
    route: Array

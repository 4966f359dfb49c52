"""The QR route: right at any condition, and with the fewest steps on a small problem."""

import math
from dataclasses import replace

from ..._backends import Array, adjoint, column_squares
from .null_space import confirmed_null
from .preconditioner import Factor, Part, from_triangle, truncated
from .scaling import Problem

# In epsilons. With constant columns or repeated rows, all terms of a Householder sum round the same way, and a null
# direction gets a singular value of up to 60.
_NOISE = 256


def by_qr(problem: Problem, thin: bool, lean: bool = False) -> Factor:
    if not thin:
        return from_triangle(problem, problem.triangle(), _by_svd_and_pass, lean)
    problem.backend.require_memory(48 * math.prod(problem.rows.shape), f"factoring a {problem.rows.shape} matrix by QR")
    triangle = problem.rows.triangle()  # the penalty's d rows would not fit; `minimum_norm` adds it
    problem.check_range(column_squares(triangle))
    return from_triangle(replace(problem, damping=None), triangle, _by_svd_and_pass)


def _by_svd_and_pass(problem: Problem, root: Array, projection: Array, norms: Array) -> Part:
    """Directions between the cutoff and the noise are dropped if a pass shows them all to be null."""
    bk = problem.backend
    left, values, right = bk.svd(root)
    kept = values > problem.rcond * values[0]
    certain = kept & (values > _NOISE * problem.eps * values[0])
    plain, fewer = (
        truncated(bk, values, adjoint(right), mask, adjoint(left) @ projection, (root != 0).any(axis=0))
        for mask in (kept, certain)
    )

    def checked() -> Part:
        part, null = confirmed_null(problem, fewer, norms, values[0] ** 2, _NOISE * problem.eps * fewer.condition)
        return bk.cond(null, lambda: part, lambda: plain)

    return bk.cond(fewer.rank < plain.rank, checked, lambda: plain)

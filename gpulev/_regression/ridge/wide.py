"""The path of a wide matrix, all of whose rows are held as a dense system."""

import math
from dataclasses import replace

from ..._backends import Array, adjoint, epsilon
from ..._lstsq.factors.preconditioner import Preconditioner
from ..._lstsq.null_space.minimum_norm import minimum_norm
from ..._lstsq.plan import Plan
from ..._lstsq.problem import Problem
from .bands import solutions
from .by_svd import CentredSvd
from .factor import stable_factor, system_of, unscaled_columns
from .held_rows import all_rows
from .refits import refit_residuals
from .results import LeastSquares, LeftOut, ScaledPath, Wanted, joined
from .systems import DenseSystem, compressed, compressed_system, with_intercept, without_intercept
from .zero_ridge import with_least_squares

# An SVD alone gives the path while its error is below this, or below so many roundings of the data.
_PLAIN_SVD_ERROR = 2.5e-13
_PLAIN_SVD_ROUNDINGS = 16
_NOISE_MARGIN = 256  # epsilons of the largest column, below which a ridge or a direction does not outweigh its errors


def wide_path(given: Problem, plan: Plan, sqrt_ridges: Array, wanted: Wanted, fixed_shapes: bool) -> ScaledPath:
    """Every row may have a high leverage. One SVD gives the whole path if the penalised matrix is well conditioned."""
    problem = given.rescaled()
    backend = problem.backend
    xp = backend.xp
    rows = problem.rows
    assert rows.scale is not None
    scale = backend.upcast(rows.scale)[:, None]
    held, indices = all_rows(rows, fixed_shapes)
    narrow, basis = compressed_system(backend, held, rows.has_intercept)
    svd = CentredSvd.of(backend, narrow, rows.has_intercept)

    def completed(system: DenseSystem, slopes: Array) -> Array:
        """All coefficients, in the units of `problem`."""
        x = with_intercept(backend, system, slopes) if rows.has_intercept else slopes
        return x / scale

    def by_svd() -> tuple[Array, LeastSquares]:
        slopes = _each_times(basis, svd.slopes(backend, narrow.b, sqrt_ridges))
        return completed(held, slopes), LeastSquares.not_needed(backend, rows.targets)

    def by_factor() -> tuple[Array, LeastSquares]:
        preconditioner = stable_factor(problem, plan)
        system = unscaled_columns(problem, system_of(preconditioner))
        x = completed(system, _wide_slopes(problem, system, sqrt_ridges))
        x = _where_noise_outweighs_ridge(problem, preconditioner, sqrt_ridges, x)
        return with_least_squares(problem, lambda: minimum_norm(problem, preconditioner), sqrt_ridges, x)

    conditions = svd.conditions(backend, sqrt_ridges)
    svd_error = conditions * epsilon(backend.float_dtype)
    svd_suffices = (svd_error <= max(_PLAIN_SVD_ERROR, _PLAIN_SVD_ROUNDINGS * problem.eps)) & (
        conditions * problem.eps**0.5 < 1
    )
    x, least_squares = backend.cond(svd_suffices.all(), by_svd, by_factor)

    left_out = LeftOut.certain(rows, sqrt_ridges, xp.zeros((len(sqrt_ridges), rows.targets), backend.float_dtype))
    if wanted != "nothing":
        no_rows = DenseSystem(a=held.a[:0], b=held.b[:0])
        refits = refit_residuals(problem, no_rows, no_rows, held, sqrt_ridges, shortcut=(narrow, svd))
        left_out = joined(rows, None, indices, refits, wanted)
    return ScaledPath(problem=problem, x=x, left_out=left_out, least_squares=least_squares)


def _where_noise_outweighs_ridge(problem: Problem, thin: Preconditioner, sqrt_ridges: Array, x: Array) -> Array:
    """The path, with the solution of `lstsq` for each ridge that is lost in the rounding errors of the largest column.

    Two large columns that depend on each other could then stand in for a small one, by the difference of their errors.
    The graded basis of `minimum_norm` rules that out, at the cost of a factorization for each such ridge.
    """
    backend = problem.backend
    xp = backend.xp
    is_live = (thin.r_factor != 0).any(axis=0) & (problem.metric > 0)
    norms = problem.unscale_column_norms(thin.column_norms)
    noise = _NOISE_MARGIN * problem.eps * xp.where(is_live, norms, 0).max()
    weakest = xp.where(is_live, norms, math.inf).min() / thin.condition
    is_lost = (sqrt_ridges > 0) & (sqrt_ridges < noise) & (weakest < noise)

    def for_ridge(index: Array) -> Array:
        def by_graded_basis() -> Array:
            shortest = minimum_norm(replace(problem, sqrt_ridge=sqrt_ridges[index]), thin)
            return shortest.whitener @ shortest.projected_b

        return backend.cond(is_lost[index], by_graded_basis, lambda: x[index])

    return backend.cond(is_lost.any(), lambda: backend.mapped(for_ridge, xp.arange(len(sqrt_ridges))), lambda: x)


def _wide_slopes(problem: Problem, system: DenseSystem, sqrt_ridges: Array) -> Array:
    """The penalised coefficients, from a wide factor whose rows are independent or zero, in the caller's units."""
    backend = problem.backend
    xp = backend.xp
    if problem.rows.has_intercept:
        system = without_intercept(backend, system)
    # A rotation gathers the largest columns in the first rows, where compressing cannot spread their rounding errors.
    largest_first = xp.argsort(-abs(system.a).max(axis=0))
    rotation, staircase = backend.qr(system.a[:, largest_first])
    square, basis = compressed(backend, staircase)
    narrow = DenseSystem(a=square, b=adjoint(rotation) @ system.b)
    coefficients = solutions(backend, narrow, xp.ones(len(square), backend.float_dtype), sqrt_ridges)
    return _each_times(basis[xp.argsort(largest_first)], coefficients)


def _each_times(matrix: Array, stack: Array) -> Array:
    """matrix @ stack for a stack of shape (ridges, columns, k), as one product."""
    count, columns, k = stack.shape
    side_by_side = stack.transpose(1, 0, 2).reshape(columns, count * k)
    return (matrix @ side_by_side).reshape(-1, count, k).transpose(1, 0, 2)

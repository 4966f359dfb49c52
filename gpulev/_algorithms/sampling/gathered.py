"""What is computed from the drawn rows."""

from ..._backends import Array, adjoint, real_dtype
from ..._rows import Rows
from ..solve.fallback import exact_factor
from ..solve.plan import Plan
from ..solve.preconditioner import kept_directions
from ..solve.scaling import Problem, in_range


def gather(rows: Rows, indices: Array, weights: Array) -> Array:
    return rows.backend.guarded(rows.gather(indices, weights))[0]


def extent(rows: Rows) -> Array:
    """A pass whose only purpose is to meet bad values."""
    return rows.backend.guarded(rows.backend.detach(rows).extent())[0]


def inner_products(left: Array, right: Array) -> Array:
    return adjoint(left) @ right


def relative_row_norms(rows: Rows) -> Array:
    """Row norms, times a common factor that keeps their squares in range."""
    return rows.backend.detach(Problem.of(rows)).rescaled(alike=True).rows.row_norms() ** 0.5


def distortion(rows: Rows, indices: Array, weights: Array, *, plan: Plan) -> Array:
    """|(S U)^H (S U) - I|_2 for an orthonormal basis U of the matrix."""
    bk, xp = rows.backend, rows.backend.xp

    def run(problem: Problem) -> Array:
        factor, sampled = exact_factor(problem, plan), bk.widen(problem.rows.gather(indices, bk.detach(weights)))
        if problem.rows.scale is not None:
            sampled = sampled * problem.rows.scale[None, :]
        basis = sampled @ factor.whitener
        deviation = adjoint(basis) @ basis - xp.diag(bk.cast(kept_directions(bk, factor), bk.float_dtype))
        return bk.cast(problem.spoiled(xp.abs(bk.eigh(deviation)[0]).max()), real_dtype(rows.dtype))

    return in_range(run, bk.detach(Problem.of(rows)))

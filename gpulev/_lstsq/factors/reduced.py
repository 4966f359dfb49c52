"""A dense factor of what is left of a sparse matrix once the columns of its largest factor are eliminated.

It is a Cholesky factor with pivots of the Schur complement, and gives the exact rank and the shortest x. Results call
this route "gram". It needs an array library with sparse elimination, and is never traced.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._backends import Array, Backend, Count, Scalar, adjoint, epsilon
from ..._backends.hashing import normal
from ..conjugate_gradients import LinearSolution
from ..norm_estimate import top_eigenpair
from ..null_space.projection import shortening
from ..plan import DEFAULT_KEY, SparsePlan, Workspace
from ..problem import Problem
from .cholesky import TRUSTED_EIGENVALUE
from .pivoted_cholesky import pivoted_cholesky
from .rank import clear_of_cutoff
from .sparse import SparseFactor, System, shared_system, system_of

_POWER_STEPS = 4
_MIXTURES = 3  # random combinations of the null vectors that stand for all of them in a pass
_ACCURATE = 1e-11  # the error of null vectors, eps condition^2, up to which they need no refining
_MOST_LEFT = 0.85  # the share of the columns that may be left, for elimination to beat a d x d factor
_FLOPS = 4e10  # a second, as in the cost model of one core
_ENTRY_SECONDS = 3e-8  # for the copies and the power steps
_PRODUCT_SECONDS = 1e-8  # in forming the Schur complement
_QUICK_COLUMNS = 1500  # whose factor takes a fifth of a second
_QUICK_FLOPS = 3e3  # for each entry of the sparse Gram matrix: what some hundred iterations cost


class Reduced(NamedTuple):
    """Pickled results hold these fields by position."""

    system: System
    whitener: Array  # of the Schur complement
    shortened: Callable[[Array], Array] | None  # takes solutions off the null space, where the shortest is wanted
    rank: int
    condition: float

    def some_solution(self, right_side: Array) -> Array:
        """Of G y = right_side."""
        schur = self.system.schur
        return schur.expanded(self.whitener @ (adjoint(self.whitener) @ schur.reduced(right_side)), right_side)

    def as_factor(self) -> SparseFactor:
        return SparseFactor(system=self.system, solver=self._solve, rank=self.rank, condition=self.condition)

    def _solve(self, right_side: Array, enough: Array, budget: Count) -> LinearSolution:
        """One step solves, however little would be enough."""
        steps = int(budget > 0)
        y = self.some_solution(right_side) * steps
        if self.shortened is not None:
            y = self.shortened(y)
        return LinearSolution(y=y, residual=right_side - self.system.schur.gram @ y, steps=steps)


def build(problem: Problem, workspace: Workspace) -> SparseFactor | None:
    reduced = reduce_if_worthwhile(problem, shared_system(problem, workspace), workspace.plan.sparse)
    return None if reduced is None else reduced.as_factor()


def seconds_of(system: System) -> float:
    """The estimated time of a reduced factor."""
    size = system.schur.size
    return size**3 / _FLOPS + size**2 * _ENTRY_SECONDS + system.schur.products * _PRODUCT_SECONDS


def most_quick_columns(gram_entries: float) -> float:
    """The size up to which a reduced factor takes no longer than iterating would."""
    return max(_QUICK_COLUMNS, (_QUICK_FLOPS * gram_entries) ** (1 / 3))


def is_quick(system: System) -> bool:
    return system.schur.size <= most_quick_columns(system.schur.gram.nnz)


def reduce_if_worthwhile(problem: Problem, system: System, plan: SparsePlan, shortest: bool = True) -> Reduced | None:
    """A reduced factor, if the plan allows one and that beats the alternative.

    The system has long sums if the plan expects to iterate, and is then made again.
    """
    if not plan.eliminates:
        return None
    if plan.expects_to_iterate:
        return reduce(problem, system_of(problem, eliminate=True), shortest) if is_quick(system) else None
    if not plan.must_iterate and system.schur.size > _MOST_LEFT * len(system.column_norms):
        return None
    return reduce(problem, system, shortest)


def reduce(problem: Problem, system: System, shortest: bool = True) -> Reduced | None:
    """None if the factor cannot fit, or cannot tell the rank for certain.

    Fits and scores are the same for every solution. They can do without the `shortest`, which takes a dense basis of
    the null space in all d columns.
    """
    backend = problem.backend
    schur = system.schur
    eps = epsilon(backend.float_dtype)
    if not backend.has_room(5 * schur.gram.dtype.itemsize * schur.size**2):
        return None
    pivoted = pivoted_cholesky(backend, schur.dense(), eps)
    if pivoted is None:
        return None

    # Null vectors of the Schur complement whose expansions to all columns are orthonormal. The pivoted basis holds an
    # identity matrix, so its Gram matrix is safely positive definite.
    null_basis = pivoted.null_basis
    nullity = null_basis.shape[1]
    if nullity:
        null_basis = null_basis @ backend.invert_upper(backend.cholesky(schur.expanded_gram(null_basis)))
    reduced = Reduced(
        system=system,
        whitener=pivoted.r_inverse,
        shortened=None,
        rank=int(system.is_live.sum()) - nullity,
        condition=1.0,
    )

    def within_row_space(vectors: Array) -> Array:
        along_null = schur.expanded(null_basis @ (adjoint(null_basis) @ schur.reduced(vectors)))
        return (vectors - along_null) * system.is_live[:, None]

    def times_pseudoinverse(vectors: Array) -> Array:
        return within_row_space(reduced.some_solution(within_row_space(vectors)))

    largest = _top_eigenvalue(backend, lambda vectors: schur.gram @ vectors, system)
    condition = max(largest * _top_eigenvalue(backend, times_pseudoinverse, system), 1) ** 0.5
    if not (eps * condition**2 * TRUSTED_EIGENVALUE < 1 and clear_of_cutoff(problem, condition)):
        return None
    reduced = reduced._replace(condition=condition)
    return _with_null_space(problem, reduced, null_basis, largest, shortest) if nullity else reduced


def _with_null_space(
    problem: Problem, reduced: Reduced, null_basis: Array, largest_eigenvalue: float, shortest: bool
) -> Reduced | None:
    """The factor once a pass has shown its dropped directions to be null, or None if they may not be."""
    backend = problem.backend
    schur = reduced.system.schur
    norms = reduced.system.column_norms
    nullity = null_basis.shape[1]
    in_double = problem.without_b().in_double()
    cutoff = problem.rcond**2 * largest_eigenvalue

    is_confirmed = False
    needs_refining = shortest and epsilon(backend.float_dtype) * reduced.condition**2 >= _ACCURATE
    if nullity > _MIXTURES and not needs_refining:
        mixtures = null_basis @ normal(backend, DEFAULT_KEY, backend.xp.arange(nullity), _MIXTURES, backend.float_dtype)
        is_confirmed = _refined_null(in_double, reduced, schur.expanded(mixtures), cutoff) is not None
    if is_confirmed and not shortest:
        return reduced

    if not backend.has_room(8 * schur.gram.dtype.itemsize * len(norms) * nullity):
        return None
    expanded = schur.expanded(null_basis)
    basis = expanded if is_confirmed else _refined_null(in_double, reduced, expanded, cutoff)
    if basis is None:
        return None
    if not shortest:
        return reduced
    return reduced._replace(shortened=shortening(in_double, basis, norms, reduced.condition))


def _refined_null(problem: Problem, reduced: Reduced, vectors: Array, cutoff: Scalar) -> Array | None:
    """The vectors v after one step towards M v = 0, or None if |M v|^2 may then still be above the cutoff."""
    backend = problem.backend
    norms = reduced.system.column_norms[:, None]
    gradient = problem.gradient(vectors / norms)
    step = reduced.some_solution(gradient.descent / norms)
    # The step takes this much off |M v|^2, give or take the error of the factor. That spares a pass to measure it.
    energy = backend.inner(step, gradient.descent / norms)
    doubt = 4 * epsilon(backend.float_dtype) * reduced.condition**2 * energy
    return None if (abs(gradient.residual_squares - energy) + doubt > cutoff).any() else vectors + step


def _top_eigenvalue(backend: Backend, times: Callable[[Array], Array], system: System) -> float:
    start = normal(backend, DEFAULT_KEY, backend.xp.arange(len(system.column_norms)), 1, backend.float_dtype)
    return float(backend.xp.fmax(top_eigenpair(backend, times, start, _POWER_STEPS).value, 0))

"""A null space that probes have found, held to what a dense factor would give: the cutoff, and the shortest x."""

from collections.abc import Callable

from ..._backends import Array
from ..conjugate_gradients import MAX_STEPS
from ..factors.sparse import Solver, System
from ..problem import Problem
from .lengths import coordinate_lengths
from .sparse_basis import NullSpace

Shortening = Callable[[Array], Array]  # moves solutions for unit columns to the shortest in the caller's units

_MIXTURES = 2  # random combinations of the null vectors that stand for all of them in a pass
_MIXTURE_SHARE = 1e-5  # of its gradient that the step of a mixture may leave
_INVOLVED = 1e-9  # the entry of a mixture from which a column counts as part of a dependency
_MOST_SPREAD = 1e4  # of the norms of those columns, which magnifies the errors of the null space
_INTERCEPT_LENGTH = 1e-6  # beside the others. Its square is the bias of x, and its reciprocal magnifies rounding


def checked_shortening(
    problem: Problem, system: System, null_space: NullSpace, solve: Solver, largest_eigenvalue: float
) -> Shortening | None:
    """None if a direction of the null space may be above the cutoff, or if its columns' norms are too far apart."""
    if null_space.dimension == 0:
        return None
    dtype = problem.backend.upcast_dtype(problem.rows.dtype)
    mixtures = null_space.mixtures(len(system.column_norms), _MIXTURES, dtype)
    if not _are_below_cutoff(problem, system, solve, mixtures, largest_eigenvalue):
        return None
    return _shortening(problem, system, null_space, mixtures)


def _are_below_cutoff(problem: Problem, system: System, solve: Solver, mixtures: Array, largest: float) -> bool:
    """Whether passes show that M maps the null vectors to less than the cutoff, if need be after one step."""
    backend = problem.backend
    norms = system.column_norms[:, None]
    homogeneous = problem.without_b().in_double()
    cutoff = problem.rcond**2 * largest
    gradient = homogeneous.gradient(mixtures / norms)
    if (gradient.objective <= cutoff).all():
        return True
    descent = gradient.descent / norms
    step = solve(descent, _MIXTURE_SHARE**2 * backend.squares(descent), MAX_STEPS).y
    return bool((homogeneous.gradient((mixtures + step) / norms).objective <= cutoff).all())


def _shortening(problem: Problem, system: System, null_space: NullSpace, mixtures: Array) -> Shortening | None:
    xp = problem.backend.xp
    is_involved = abs(mixtures).max(axis=1) > _INVOLVED
    lengths = coordinate_lengths(problem, system.column_norms, system.is_live)
    counted = lengths[is_involved & (problem.metric > 0)]
    if not counted.max() <= _MOST_SPREAD * counted.min():
        return None

    # The other columns hold only noise in the null vectors, which their units might magnify. They get no weight.
    weights = (xp.maximum(lengths / counted.min(), _INTERCEPT_LENGTH) * is_involved)[:, None]
    weighted_space = null_space.reweighted(weights[:, 0])

    def shortened(vectors: Array) -> Array:
        weighted = weights * vectors
        move = (weighted - weighted_space.removed(weighted)) / xp.where(weights > 0, weights, 1)
        return vectors - (move - null_space.removed(move))  # so that rounding cannot take the move off the null space

    return shortened

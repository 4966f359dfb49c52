"""A null space that probes have found, held to what a dense factor would give: the cutoff, and the shortest x."""

from collections.abc import Callable

from ..._backends import Array
from ..conjugate_gradients import MAX_STEPS
from ..factors.iterative import Passes
from ..factors.sparse import Solver, System
from ..problem import Problem
from .lengths import coordinate_lengths
from .sparse_basis import NullSpace

Shortening = Callable[[Array], Array]  # moves solutions for unit columns to the shortest in the caller's units

_MIXTURES = 2  # random combinations of the null vectors that stand for all of them in a pass
_POLISHED_SHARE = 1e-3  # of its gradient that the step of a probe may leave
_LEAST_NOISE = 1e-9
_NOISE_EPSILONS = 16  # of the data, since a dependency may hold only up to its rounding
_MOST_SPREAD = 1e4  # of the norms of those columns, which magnifies the errors of the null space
_INTERCEPT_LENGTH = 1e-6  # beside the others. Its square is the bias of x, and its reciprocal magnifies rounding


def checked_shortening(
    problem: Problem, system: System, null_space: NullSpace, largest_eigenvalue: float
) -> Shortening | None:
    """None if the probes have found no null space that a dense factor would drop as well.

    That is so if it is empty, if there is a ridge, or if a random mixture of it is above the cutoff. It is also None if
    the norms of the columns that take part are too far apart for an accurate projection.
    """
    has_ridge = problem.sqrt_ridge is not None and problem.sqrt_ridge > 0  # which has to give full rank
    if null_space.dimension == 0 or has_ridge:
        return None
    dtype = problem.backend.upcast_dtype(problem.rows.dtype)
    mixtures = null_space.mixtures(len(system.column_norms), _MIXTURES, dtype)
    if not _are_below_cutoff(problem, system, mixtures, largest_eigenvalue):
        return None
    return _shortening(problem, system, null_space, mixtures)


def probe_noise(problem: Problem) -> float:
    """The entry of a random null vector up to which its column has no part in a dependency."""
    return max(_LEAST_NOISE, _NOISE_EPSILONS * problem.eps)


def polished(passes: Passes, solve: Solver, probes: Array) -> Array:
    """The probes after a step towards M v = 0 from the rows themselves.

    A solve with G leaves them errors of an epsilon times the squared condition. This takes the square off.
    """
    images = passes.times(probes).image
    return probes - solve(images, _POLISHED_SHARE**2 * passes.problem.backend.squares(images), MAX_STEPS).y


def _are_below_cutoff(problem: Problem, system: System, mixtures: Array, largest_eigenvalue: float) -> bool:
    """Whether a pass shows that M maps the null vectors to less than the cutoff."""
    image_squares = problem.without_b().in_double().gradient(mixtures / system.column_norms[:, None]).objective
    return bool((image_squares <= problem.rcond**2 * largest_eigenvalue).all())


def _shortening(problem: Problem, system: System, null_space: NullSpace, mixtures: Array) -> Shortening | None:
    xp = problem.backend.xp
    is_involved = abs(mixtures).max(axis=1) > probe_noise(problem)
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

"""The rank and the condition of a sparse matrix by iteration on its passes, where few directions are null.

For a random z, solve G y = G z. The steps stay in the range of G, so z - y ends as the part of z in the null space,
which is called a probe. See "The ladder" in docs/theory.md. There are three outcomes:

- The probe is zero, and the rank is full.
- It is nonzero on a few columns only. Those hold every dependency, and a dense factor of them gives the null space.
- Otherwise more probes are drawn, until they span fewer dimensions than there are of them.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._backends import Array, Count, epsilon
from ..._backends.hashing import normal
from ..._rows.memory import Memory
from ..conjugate_gradients import MAX_STEPS, LinearSolution, conjugate_gradients
from ..convergence import Watch
from ..factors import gram
from ..factors.iterative import FLOOR_EPSILONS, Passes
from ..factors.rank import clear_of_cutoff
from ..plan import DEFAULT_KEY, Plan, Workspace
from .exact_nullity import Shortening, checked_shortening, polished, probe_noise
from .projection import shortening
from .sparse_basis import orthonormalized, split_by_level

# z has a standard normal component along each direction. So this is about the chance that a null one goes unnoticed.
_RETURNED = 1e-6
_QUICK_COLUMNS = 400  # whose dense factor takes no longer than another probe
_MOST_INVOLVED_SHARE = 1 / 2  # of the columns, beyond which their factor saves too little
_MORE_PROBES = 4  # at a time
_MOST_PROBES = 9  # beyond which elimination finds the null space sooner, if there is one to be had


class Spectrum(NamedTuple):
    """Of G with unit columns, apart from its null space."""

    rank: int
    smallest: float
    largest: float
    shortened: Shortening | None = None  # takes solutions off the null space, if there is one

    @property
    def condition(self) -> float:
        return max(self.largest / self.smallest, 1) ** 0.5


class Trip(NamedTuple):
    spectrum: Spectrum  # as if the rank were full
    probes: Array | None  # (d, count), or None if z has come back
    solutions: Array  # (d, k), for the right sides that came along
    steps: Count


def round_trip(passes: Passes, watch: Watch, right_sides: Array, enough: Array, count: int = 1) -> Trip | None:
    """With `count` probes. None if the watch gives up, or if the condition is near the cutoff.

    A pass for four vectors costs little more than for one. So the caller's `right_sides` are solved for in the same
    run, each until its squared residual is `enough`.
    """
    z = _random_vectors(passes, first=0, count=count)
    found, is_back = _solved_beside(passes, z, right_sides, enough, watch)
    smallest, largest = watch.extreme_eigenvalues()
    spectrum = Spectrum(rank=int(passes.system.is_live.sum()), smallest=smallest, largest=largest)
    if watch.has_given_up or not (smallest > 0 and clear_of_cutoff(passes.problem, spectrum.condition)):
        return None
    probes = None if is_back else z - found.y[:, :count]
    return Trip(spectrum=spectrum, probes=probes, solutions=found.y[:, count:], steps=found.steps)


def _random_vectors(passes: Passes, first: int, count: int) -> Array:
    backend = passes.problem.backend
    is_live = passes.system.is_live
    z = normal(backend, DEFAULT_KEY.branch(first), backend.xp.arange(len(is_live)), count, backend.float_dtype)
    return backend.cast(z * is_live[:, None], backend.upcast_dtype(passes.problem.rows.dtype))


def _solved_beside(
    passes: Passes, z: Array, right_sides: Array, enough: Array, watch: Watch | None
) -> tuple[LinearSolution, bool]:
    """The solution for [G z, right_sides], and whether all of z came back, at which its columns stop.

    Any step that comes close to z shows the rank to be full. The solution cannot tell, since it is the step of the
    smallest residual, which may be an earlier one.
    """
    backend = passes.problem.backend
    xp = backend.xp
    eps = epsilon(backend.float_dtype)
    count = z.shape[1]
    is_back = False

    def is_enough(y: Array) -> Array:
        nonlocal is_back
        is_back = is_back or backend.certainly(backend.squares(z - y[:, :count]) <= _RETURNED**2)
        return xp.concatenate([xp.full(count, math.inf if is_back else 0.0), enough])

    found = conjugate_gradients(
        backend,
        passes.times,
        right_side=backend.by_columns(xp.concatenate([passes.times(z).image, right_sides], axis=1)),
        enough=is_enough,
        budget=MAX_STEPS,
        eps=eps,
        floor=FLOOR_EPSILONS * eps,
        watch=watch,
    )
    return found, is_back


def with_null_space(passes: Passes, trip: Trip, affordable_steps: float) -> Spectrum | None:
    """The spectrum with the true rank. None if that is not certain, or would take too many steps."""
    if trip.probes is None:
        return trip.spectrum
    involved = passes.problem.backend.xp.flatnonzero(abs(trip.probes).max(axis=1) > probe_noise(passes.problem))
    is_few = len(involved) <= _MOST_INVOLVED_SHARE * len(trip.probes)
    found = None
    if not (is_few and len(involved) <= _QUICK_COLUMNS):
        found = _by_more_probes(passes, trip, affordable_steps)
    if found is None and is_few:
        found = _by_factor_of_columns(passes, trip.probes, involved)
    if found is None:
        return None
    nullity, shortened = found
    return trip.spectrum._replace(rank=trip.spectrum.rank - nullity, shortened=shortened)


def _by_more_probes(passes: Passes, trip: Trip, affordable_steps: float) -> tuple[int, Shortening] | None:
    """The dimension of the null space, and the function that takes solutions off it."""
    backend = passes.problem.backend
    xp = backend.xp
    assert trip.probes is not None
    polish = partial(polished, passes, passes.solver())
    probes = polish(trip.probes)
    d = len(probes)
    one_component = [xp.zeros(d, int)]
    steps = 0
    while (basis := split_by_level(backend, probes, one_component)) is None:
        steps += int(trip.steps)
        if probes.shape[1] >= _MOST_PROBES or steps > affordable_steps:
            return None
        z = _random_vectors(passes, first=probes.shape[1], count=_MORE_PROBES)
        found, _ = _solved_beside(passes, z, z[:, :0], xp.zeros(0), watch=None)
        probes = xp.concatenate([probes, polish(z - found.y)], axis=1)

    null_space = orthonormalized(backend, basis, xp.ones(d))
    shortened = checked_shortening(passes.problem, passes.system, null_space, trip.spectrum.largest)
    return None if shortened is None else (null_space.dimension, shortened)


def _by_factor_of_columns(passes: Passes, probes: Array, involved: Array) -> tuple[int, Shortening] | None:
    """The same from the null space of the involved columns, which is the whole one if it explains the probes."""
    problem = passes.problem
    backend = problem.backend
    rows = problem.rows
    if rows.has_intercept or not rows.storage.kernels.eliminates:
        return None

    few_rows = replace(
        rows.without_b(),
        storage=Memory.of(backend, rows.storage.kernels.columns(rows.storage.a, involved)),
        scale=None if rows.scale is None else rows.scale[involved],
    )
    few = replace(problem, rows=few_rows, metric=problem.metric[involved])
    factored = gram.build(few, Workspace(plan=Plan(routes=()), key=DEFAULT_KEY))
    null_basis = factored.null_basis
    if not (factored.rank_is_reliable and null_basis.shape[1]):
        return None

    orthonormal, _ = backend.qr(null_basis)
    unexplained = probes.copy()
    unexplained[involved] -= orthonormal @ (orthonormal.conj().T @ probes[involved])
    if not (backend.squares(unexplained) <= max(_RETURNED, probe_noise(problem)) ** 2).all():
        return None
    shortened_there = shortening(few, null_basis, factored.column_norms, factored.condition)

    def shortened(vectors: Array) -> Array:
        moved = vectors.copy()
        moved[involved] = shortened_there(vectors[involved])
        return moved

    return null_basis.shape[1], shortened

"""The null space of a sparse matrix with unit columns, by iteration on the Schur complement S of its Gram matrix.

What a solve of S y = S z does not reproduce of a random z is a random null vector, here called a probe. Probes are
drawn until `sparse_basis` finds that they span the null space.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..._backends import Array, Backend, epsilon
from ..._backends.hashing import normal
from ..._backends.kernel_jobs.elimination import Eliminated
from ..conjugate_gradients import MAX_STEPS
from ..factors.sparse import System, system_of
from ..plan import DEFAULT_KEY
from ..problem import Problem
from ..schur_solve import solve_on_schur
from .sparse_basis import AMPLE_SPARES, Blocks, NullSpace, orthonormalized, split_by_level, split_some, width_of

_WORTHWHILE_PROBES = 170  # beyond which a solve is quicker without the null space
_PROBES_BEFORE_SEARCH = 3  # from which it pays to search the pattern for good levels
_PROBES_BEFORE_SUBMATRICES = 5  # from which it pays to look into submatrices, which get no more than that themselves
_FIRST_MIXTURES = 64  # of the null vectors of submatrices
_PROBE_GROWTH = 1.5
_PANEL = 16  # probes that are solved for together
_PROBE_COPIES = 6  # that splitting the probes holds at once
_MOST_SOLVES = 6  # for one probe. Two are the rule, since each gains ten digits

_AIMED_IMAGE = 64  # epsilons of a probe z that its solves may leave of S z
_SETTLED_IMAGE = 2e-11  # the share of z up to which S z needs no further solve
ROUGH_ZERO = 2e-12  # what the long sums of a rough Gram matrix can make of a zero eigenvalue
_NULL_ENTRY = 1e-9  # the largest entry of G v for a mixture v of the basis
_NULL_NORM = 1e-9  # the largest norm of M v, for data in double precision
_WIDE_WEIGHTS = 1e8  # the ratio of weights from which a light row can pass for a missing one


def null_space_of(
    problem: Problem,
    system: System,
    most_probes: float = _WORTHWHILE_PROBES,
    most_steps: int = MAX_STEPS,
    polish: Callable[[Array], Array] | None = None,
) -> NullSpace | None:
    """None if that takes more probes than are allowed or fit in memory, or if their solves do not converge.

    A solve may take `most_steps`. A caller that needs the shortest x in its own units gives a function to `polish`
    the probes with, and gets a result that can be `reweighted`.

    The system's Gram matrix may be rough, so its smallest eigenvalues are first all taken for zero. If a pass shows
    that one was not, the search is repeated on a matrix that tells them apart.
    """
    backend = problem.backend
    if not _has_wide_weights(problem):
        null = _by_probes(backend, system.schur, ROUGH_ZERO, most_probes, most_steps, polish=polish)
        if null is None or _confirmed_by_pass(problem, system, null):
            return null if null is None or polish else null._replace(by_level=())
    if polish:  # its caller has a dense factor to turn to
        return None
    clear = system_for_rank(problem)
    rounded_zero = (4 * problem.eps) ** 2  # what rounding the data makes of a zero eigenvalue
    units = system.column_norms / clear.column_norms
    null = _by_probes(backend, clear.schur, rounded_zero, most_probes, units=units)
    return None if null is None else null._replace(by_level=())


def system_for_rank(problem: Problem) -> System:
    """A system with the same null space, accurate sums, and 1 for every positive weight."""
    backend = problem.backend
    rows = problem.rows
    if _can_drop_weights(problem):
        present = backend.cast(rows.weights > 0, backend.float_dtype)
        problem = replace(problem, rows=replace(rows, weights=present, sqrt_weight_scale=None, sqrt_weight_gain=None))
    return system_of(problem, eliminate=True)


def _can_drop_weights(problem: Problem) -> bool:
    """A penalty counts relative to the weights, and so do the scales of data near the ends of the range."""
    rows = problem.rows
    return rows.weights is not None and rows.storage.in_memory and problem.sqrt_penalty is None and rows.scale is None


def _has_wide_weights(problem: Problem) -> bool:
    if not _can_drop_weights(problem):
        return False
    weights = problem.backend.cast(problem.rows.weights, problem.backend.float_dtype)
    return bool(((weights > 0) & (weights < weights.max() / _WIDE_WEIGHTS)).any())


def _by_probes(
    backend: Backend,
    schur: Eliminated,
    zero: float,
    most_probes: float,
    most_steps: int = MAX_STEPS,
    units: Array | None = None,
    polish: Callable[[Array], Array] | None = None,
) -> NullSpace | None:
    """Eigenvalues up to `zero` count as null. The basis is multiplied by the (d,) `units`, if there are any."""
    xp = backend.xp
    d = len(schur.chosen)
    probes = xp.zeros((d, 0), schur.gram.dtype)
    levels = schur.levels(search=False)
    has_searched = False
    known: list[list[Blocks]] | None = None
    fewest = 1 + len(levels)  # one for each level, and a spare
    limit = int(min(most_probes, schur.size + AMPLE_SPARES))

    while (drawn := probes.shape[1]) < limit:
        count = min(max(fewest, math.ceil(_PROBE_GROWTH * drawn)), limit)
        if not backend.has_room(_PROBE_COPIES * probes.itemsize * d * count):
            return None
        for first in range(drawn, count, _PANEL):
            panel = _probes(backend, schur, zero, most_steps, first, min(_PANEL, count - first))
            if panel is None:
                return None
            probes = xp.concatenate([probes, panel if polish is None else polish(panel)], axis=1)

        found = split_by_level(backend, probes, levels, known or ())
        if found is None and count >= _PROBES_BEFORE_SEARCH and not has_searched:
            levels = schur.levels(search=True)
            has_searched = True
            found = split_by_level(backend, probes, levels)
        if found is None and _PROBES_BEFORE_SUBMATRICES <= count < limit and known is None and len(levels) > 1:
            known = _from_submatrices(backend, schur, zero, levels)
            found = split_by_level(backend, probes, levels, known)
        if found is None:
            continue

        null = orthonormalized(backend, found, xp.ones(d))
        if abs(schur.gram @ null.mixtures(d, 1, probes.dtype)).max() <= _NULL_ENTRY:
            return null if units is None else orthonormalized(backend, found, units)
        if len(levels) == 1:
            return None
        # A null vector was so small on the columns taken out that it passed for zero there. Do without levels.
        levels = [xp.zeros(d, int)]
        has_searched = True
        known = []
    return None


def _probes(backend: Backend, schur: Eliminated, zero: float, most_steps: int, first: int, count: int) -> Array | None:
    """The probes from number `first` on, of shape (d, count), or None if the solves for them do not converge."""
    xp = backend.xp
    eps = epsilon(backend.float_dtype)
    probes = normal(backend, DEFAULT_KEY.branch(first + count), xp.arange(schur.size), count, backend.float_dtype)
    images = schur.times(probes)
    for solves in range(1, _MOST_SOLVES + 1):
        enough = (_AIMED_IMAGE * eps) ** 2 * xp.maximum(backend.squares(probes), 1)
        reproduced = solve_on_schur(backend, schur, images, enough, most_steps, least_curvature=zero)
        if reproduced.steps >= most_steps and most_steps < MAX_STEPS:
            return None
        probes = probes - reproduced.y
        images = schur.times(probes)
        settled = backend.squares(images) <= _SETTLED_IMAGE**2 * xp.maximum(backend.squares(probes), 1)
        if solves >= 2 and settled.all():
            return schur.expanded(probes)
    return None


def _from_submatrices(backend: Backend, schur: Eliminated, zero: float, levels: Sequence[Array]) -> list[list[Blocks]]:
    """Null vectors that the levels would need a probe each for, but that are local once a large factor is left out.

    Beside workers and firms, the effects of region by year add a null vector for each region. Workers who move join
    the regions, but these vectors involve no worker.
    """
    xp = backend.xp
    d = len(schur.chosen)
    dtype = schur.gram.dtype
    nulls = []
    for columns, submatrix in schur.submatrices():
        null = _by_probes(backend, submatrix, zero, _PROBES_BEFORE_SUBMATRICES)
        if null is not None and null.dimension > 0:
            nulls.append((columns, null))
    dimension = sum(null.dimension for _, null in nulls)

    known: list[list[Blocks]] = []
    count = min(_FIRST_MIXTURES, dimension + AMPLE_SPARES)
    while nulls and backend.has_room(_PROBE_COPIES * dtype.itemsize * d * count):
        mixtures = xp.zeros((d, count), dtype)
        for columns, null in nulls:
            mixtures[columns] += null.mixtures(len(columns), count, dtype)
        known = split_some(backend, mixtures, levels)
        if sum(map(width_of, known)) < count or count > dimension:
            break
        count = min(4 * count, dimension + AMPLE_SPARES)
    return known


def _confirmed_by_pass(problem: Problem, system: System, null: NullSpace) -> bool:
    """Whether the rows themselves, which lose no digits to squaring, map the basis to zero."""
    if null.dimension == 0:
        return True
    in_double = problem.without_b().in_double()
    mixture = null.mixtures(len(system.column_norms), 1, system.schur.gram.dtype)
    squares = in_double.gradient(mixture / system.column_norms[:, None]).objective
    return bool(squares[0] <= _NULL_NORM**2 + null.dimension * (4 * problem.eps) ** 2)

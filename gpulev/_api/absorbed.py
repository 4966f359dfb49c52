"""A regression with factors absorbed is one on what they leave of X and y (Frisch, Waugh and Lovell). On the host."""

from typing import NamedTuple

import numpy as np

from .._algorithms.inference.absorption import Absorber, absorber
from .._algorithms.solve.scaling import default_rcond
from .._backends import Array, Key, abs2, backend_named, epsilon
from .._inputs import admit_optional, opened
from .._inputs.groups import Groups, dummies
from .._inputs.precision import working_dtype
from .least_squares import checked

_PROJECTION = 128  # random right-hand sides for estimated leverage, which is then good to about an eighth
_MOST_DUMMIES = 3000  # that are carried as dense columns


class Absorbed(NamedTuple):
    x: Array
    y: Array
    rank: int
    rcond: float | None
    error: float
    converged: bool
    absorber: Absorber | None


def absorber_of(factors: list[Groups], weights: Array | None, used: Array) -> tuple[Absorber, int]:
    """With the rank of the factors' dummies."""
    finest: list[Groups] = []
    for factor in sorted(factors, key=lambda factor: -factor.size):  # one that merges another's levels adds nothing
        finest += [] if any(other.is_within(factor, used) for other in finest) else [factor]
    with opened(dummies(finest), name="absorb") as data:
        found = data.with_operands(weights=admit_optional(weights, "weights")).run(absorber)
    if found.rank is None:
        raise ValueError(
            "the absorbed factors have too many levels and depend on each other in too many ways to "
            "count their degrees of freedom; leave one out"
        )
    return found, found.rank


def absorbed(
    x: Array, y: Array, weights: Array | None, used: Array, factors: list[Groups], explicit: list[Groups]
) -> Absorbed:
    """The dummies of the `explicit` factors follow the columns of x."""
    (n, d), more = x.shape, sum(factor.size for factor in explicit)
    if more and (more > _MOST_DUMMIES or not backend_named("numpy").has_room(24 * n * (d + more))):
        raise ValueError(
            f"CR2 and CR3 need the exact leverage of each cluster, which is out of reach for absorbed factors of "
            f"{more} levels that cross the clusters; use CR1, or clusters that the factors are nested in"
        )
    table = np.empty((n, d + more + 1), np.result_type(x, y, float), order="F")
    table[:, :d], table[:, -1] = x, y
    if more:
        table[:, d:-1] = dummies(explicit).toarray()
    if not factors:
        return Absorbed(table[:, :-1], table[:, -1], 0, None, 0.0, True, None)
    found, rank = absorber_of(factors, weights, used)
    shares = used / used.sum() if weights is None else weights / weights.max()

    def sizes() -> Array:
        return np.sqrt([shares[used] @ abs2(column[used]) for column in table.T])

    peaks = np.array([abs(column[used]).max() or 1 for column in table.T])
    table /= (units := 2.0 ** np.floor(np.log2(peaks)))
    stored = sizes() * epsilon(working_dtype(backend_named("numpy"), [x.dtype]))  # rounding in the data itself
    table -= table[shares.argmax()].copy()  # which every factor absorbs
    before = sizes()
    with found.problem.rows.storage.computing():
        error, converged = found.remove_from(table)
    after, noise = sizes()[:-1], (found.noise * before + stored)[:-1]
    explained = after <= 4 * noise
    table *= units
    table[:, :-1][:, explained] = 0
    rcond = max(
        default_rcond(table.dtype, d + more), min(4 * (noise / np.where(explained, np.inf, after)).max(initial=0), 1e-3)
    )
    return Absorbed(table[:, :-1], table[:, -1], rank, rcond, error, converged, found.for_leverage())


def leverage_of(found: Absorber, key: Key) -> tuple[Array, bool]:
    """That of the factors alone, and whether it is exact."""
    with found.problem.rows.storage.computing():
        scored, exact = found.leverage(key, _PROJECTION)
    return checked(found.problem.backend, scored, "the iterations for the leverage did not converge"), exact

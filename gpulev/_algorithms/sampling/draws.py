"""Drawing rows in proportion to their scores, so that E[S^H S] is the identity on the rows of positive score.

Each step is a fold over blocks of scores, and only results of the sample's size are combined. So the scores may be
spread over devices or a cluster.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backends import Array, Backend, Kernels, Key, epsilon
from ..._backends.hashing import row_hashes, uniform, words
from ..._rows import Storage
from ..._rows.storage import Combine, Job, Stored, add, map_arrays


class Survey(NamedTuple):
    peak: Array
    positives: Array
    faults: Array  # scores that are negative or not finite


class Drawn(NamedTuple):
    indices: Array
    weights: Array
    p_det: Array
    possible: Array  # False if no unbiased sample of this kind exists


class _Draws(NamedTuple):
    """Independent draws from a run of rows."""

    mass: Array
    start: Array
    rows: Array
    values: Array


class _Scores(NamedTuple):
    """Scores as multiples of the largest, which keeps their sums in range."""

    storage: Storage
    peak: Array

    def fold(self, task: Callable[[Backend, Array, Any], Any], combine: Combine) -> Any:
        peak = self.peak

        def on_block(kernels: Kernels, stored: Stored) -> Any:
            bk = kernels.backend
            return task(bk, bk.cast(stored.a[:, 0], bk.float_dtype) / peak, stored.start)

        return self.storage.fold(Job(on_block, self.storage.shape[0], whole=True), combine)


def survey(storage: Storage) -> Survey:
    bk = storage.backend

    def task(kernels: Kernels, stored: Stored) -> Survey:
        bk, values = kernels.backend, stored.a[:, 0]
        faults = (~(bk.xp.isfinite(values) & (values >= 0))).sum(dtype=bk.index_dtype)
        return Survey(bk.cast(values.max(), bk.float_dtype), (values > 0).sum(dtype=bk.index_dtype), faults)

    def combine(left: Survey, right: Survey) -> Survey:
        return Survey(
            bk.xp.maximum(left.peak, right.peak), left.positives + right.positives, left.faults + right.faults
        )

    return bk.detach(storage).fold(Job(task, storage.shape[0], whole=True), combine)


def draw(storage: Storage, found: Survey, key: Key, *, size: int, method: str, top: int | None) -> Drawn:
    bk, xp = storage.backend, storage.backend.xp
    scores = _Scores(bk.detach(storage), xp.where(found.peak > 0, found.peak, 1))
    if method == "multinomial":
        mass, indices, values = _with_replacement(scores, key, size, None)
        drawn = Drawn(indices, xp.sqrt(mass / size) / xp.sqrt(values), 0 * mass, mass > 0)
    elif method == "hybrid":
        drawn = _hybrid(scores, key, size, top)
    else:
        drawn = _without_replacement(scores, key, size)
    possible = drawn.possible & (found.faults == 0) & (found.positives > 0)
    weights, p_det = (xp.where(possible, value, math.nan) for value in (drawn.weights, drawn.p_det))
    return Drawn(xp.where(possible, drawn.indices, 0), weights, p_det, possible)


def heavy_rows(storage: Storage, found: Survey, *, size: int) -> tuple[Array, Array]:
    """How many rows a multinomial sample of that size would draw at least once on average, and their probability."""
    scores = _Scores(storage.backend.detach(storage), found.peak)
    total = total_of(scores)

    def task(bk: Backend, values: Array, start: Any) -> tuple[Array, Array]:
        heavy = values * size >= total
        return heavy.sum(), (values * heavy).sum() / total

    return scores.fold(task, add)


def total_of(scores: _Scores) -> Array:
    return scores.fold(lambda bk, values, start: _levels(bk, values)[-1][0], add)


def score_sum(storage: Storage, found: Survey) -> Array:
    return total_of(_Scores(storage.backend.detach(storage), found.peak)) * found.peak


def _levels(bk: Backend, values: Array) -> list[Array]:
    """A binary tree of sums, leaves first. Unlike a running sum, it resolves any number of float32 scores."""
    levels = []
    while len(values) > 1:
        if len(values) % 2:
            values = bk.xp.concatenate([values, bk.xp.zeros(1, values.dtype)])
        levels.append(values)
        values = values[0::2] + values[1::2]
    return [*levels, values]


def _goes_right(bk: Backend, hashes: Array, slot: int, left: Array, right: Array) -> Array:
    """A weighted coin. It tests for the lighter side, so that a weight of zero never wins."""
    chance = uniform(words(bk, hashes, 1, slot)[:, 0], bk.float_dtype)
    return (chance * (left + right) < bk.xp.minimum(left, right)) == (right <= left)


def _with_replacement(scores: _Scores, key: Key, size: int, excluded: Array | None) -> tuple[Array, Array, Array]:
    """The total score, and the rows and scores of independent draws. Each block makes all draws; merging picks."""
    bk = scores.storage.backend

    def task(bk: Backend, values: Array, start: Any) -> _Draws:
        xp, n = bk.xp, len(values)
        if excluded is not None:
            values = bk.zero_at(values, xp.where((excluded >= start) & (excluded - start < n), excluded - start, n))
        levels, hashes = _levels(bk, values), row_hashes(key, xp.arange(size, dtype=bk.index_dtype))
        node = xp.zeros(size, bk.index_dtype)
        for slot, level in enumerate(reversed(levels[:-1])):
            left = xp.minimum(2 * node, len(level) - 2)
            node = left + _goes_right(bk, hashes, slot, level[left], level[left + 1])
        node = xp.minimum(node, n - 1)
        return _Draws(levels[-1][0], xp.full(1, start, bk.index_dtype), node + start, values[node])

    def combine(left: _Draws, right: _Draws) -> _Draws:
        hashes = row_hashes(key.branch(0), bk.xp.arange(size, dtype=bk.index_dtype))
        chosen = _goes_right(bk, hashes ^ row_hashes(key.branch(1), right.start), 0, left.mass, right.mass)
        rows, values = bk.xp.where(chosen, right.rows, left.rows), bk.xp.where(chosen, right.values, left.values)
        return _Draws(left.mass + right.mass, left.start, rows, values)

    mass, _, indices, values = scores.fold(task, combine)
    return mass, indices, values


def _best(scores: _Scores, count: int, priority: Callable[[Backend, Array, Array], Array]) -> tuple[Array, ...]:
    """Priorities, rows and scores of the `count` rows of highest priority, in that order, padded with zeros."""
    bk = scores.storage.backend

    def leaders(bk: Backend, columns: tuple[Array, ...]) -> tuple[Array, ...]:
        order = bk.largest(columns[0], min(count, len(columns[0])))
        return tuple(column[order] for column in columns)

    def task(bk: Backend, values: Array, start: Any) -> tuple[Array, ...]:
        rows = bk.xp.arange(len(values), dtype=bk.index_dtype) + start
        return leaders(bk, (priority(bk, values, rows), rows, values))

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return leaders(bk, map_arrays(lambda *parts: bk.xp.concatenate(parts), left, right))

    found = scores.fold(task, combine)
    return tuple(bk.xp.concatenate([column, bk.xp.zeros(count - len(column), column.dtype)]) for column in found)


def _hybrid(scores: _Scores, key: Key, size: int, top: int | None) -> Drawn:
    """Keep the heaviest rows with weight 1, and draw the others' places from the rest (Larsen and Kolda)."""
    bk, xp = scores.storage.backend, scores.storage.backend.xp
    _, rows, values = _best(scores, size, lambda bk, values, rows: values)
    slack = 1 + 8 * epsilon(bk.float_dtype)  # so that equal scores are kept whichever way their sum rounds
    kept = (values > 0) & (values * (size * slack) >= total_of(scores) if top is None else xp.arange(size) < top)
    rest, indices, drawn = _with_replacement(scores, key, size, xp.where(kept, rows, -1))
    places, held = bk.cast(size - kept.sum(), bk.float_dtype), (values * kept).sum()
    # If the kept rows hold everything, the other places repeat one of them with weight 0.
    weights = xp.sqrt(rest / xp.maximum(places, 1)) / xp.sqrt(xp.where(rest > 0, drawn, 1))
    indices = xp.where(kept, rows, xp.where(rest > 0, indices, rows[0]))
    return Drawn(indices, xp.where(kept, 1, weights), held / (held + rest), (places > 0) | (rest <= (slack - 1) * held))


def _without_replacement(scores: _Scores, key: Key, size: int) -> Drawn:
    """Successive sampling, by racing exponential clocks (Efraimidis and Spirakis).

    Given the first clock that lost, each row was in with a known probability, which makes the weights unbiased
    (Cohen and Kaplan).
    """
    xp = scores.storage.backend.xp

    def speed(bk: Backend, values: Array, rows: Array) -> Array:
        chance = uniform(row_hashes(key, rows), bk.float_dtype)
        return values / -bk.xp.log1p(-bk.xp.minimum(chance, 1 - epsilon(bk.float_dtype)))

    speeds, rows, values = _best(scores, size + 1, speed)
    loser = speeds[size]
    included = xp.where(loser > 0, -xp.expm1(-values[:size] / xp.where(loser > 0, loser, 1)), 1)
    return Drawn(rows[:size], 1 / xp.sqrt(included), 0 * loser, speeds[size - 1] > 0)

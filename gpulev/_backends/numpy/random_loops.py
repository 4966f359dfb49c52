"""Compiled loops that draw random numbers. They repeat the hash of hashing.py, in words that vectorise."""

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..hashing import GOLDEN, MIX_1, MIX_2
from .jit import helper, loop

_word, _at = np.uint32, np.uint64
_long: Any = np.int64
_ATANH = tuple(2 / (2 * k + 1) for k in range(11, -1, -1))
_SINE, _COSINE = (tuple((-1) ** k / math.factorial(2 * k + odd) for k in range(8, -1, -1)) for odd in (1, 0))
_SQRT_HALF = 0x3FE6A09E667F3BCD  # as bits


@helper(inline="always")
def _mix(h: Any) -> Any:
    h = _word(_word(h ^ (h >> _word(16))) * _word(MIX_1))
    h = _word(_word(h ^ (h >> _word(13))) * _word(MIX_2))
    return _word(h ^ (h >> _word(16)))


@helper(inline="always")
def row_hash(first: int, second: int, row: int) -> Any:
    return _mix(_word(_word(_mix(_word(row ^ first)) ^ _word(second)) + _word(_word(row >> 32) * _word(GOLDEN))))


@helper(inline="always")
def slot_word(hashed: Any, slot: int) -> Any:
    return _mix(_word(_word(hashed) + _word(_word(slot + 1) * _word(GOLDEN))))


@helper(inline="always")
def _uniform(word: Any) -> float:
    return (np.float64(np.int32(word ^ _word(1 << 31))) + (2.0**31 + 0.5)) * 2.0**-32  # signed words convert faster


@helper(inline="always")
def _polynomial(coefficients: Any, x: float) -> float:
    value = 0.0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


@helper(inline="always")
def _log(x: float) -> float:
    """The logarithm of a normal number, by arithmetic alone. The library's would keep the loop from vectorising."""
    bits = np.float64(x).view(np.int64)
    power = np.int32(np.uint64(bits - _SQRT_HALF) >> np.uint64(32)) >> np.int32(20)
    near_one = np.int64(bits - (np.int64(power) << 52)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    return ratio * _polynomial(_ATANH, ratio * ratio) + np.float64(np.int32(power)) * math.log(2)


@loop(outputs=1)
def normal(first: int, second: int, start: int, out: Array) -> None:
    """Rows of standard normal numbers, an even count in each, by the Box-Muller transform."""
    pairs = out.shape[1] // 2
    for i in range(out.shape[0]):
        hashed, cosines, sines = row_hash(first, second, start + i), out[i, :pairs], out[i, pairs:]
        for j in range(pairs):
            radius = math.sqrt(-2 * _log(np.float64(out.dtype.type(_uniform(slot_word(hashed, j))))))
            turns = 4 * _uniform(slot_word(hashed, pairs + j))
            quarter = np.floor(turns + 0.5)
            angle = (turns - quarter) * (math.pi / 2)
            sine, cosine = angle * _polynomial(_SINE, angle * angle), _polynomial(_COSINE, angle * angle)
            odd = (quarter == 1) | (quarter == 3)
            cosines[_at(j)] = (sine if odd else cosine) * (-radius if (quarter == 1) | (quarter == 2) else radius)
            sines[_at(j)] = (cosine if odd else sine) * (-radius if (quarter == 2) | (quarter == 3) else radius)


@loop(outputs=1)
def survey(bits: Array, infinity: int, out: Array) -> None:
    """The largest score, the positive ones and the bad ones. As integers, such floats keep their order."""
    peak = positives = faults = 0
    for i in range(bits.size):
        value = _long(bits[_at(i)])
        peak, positives = max(peak, value), positives + (value > 0)
        faults += (value >= infinity) | ((value < 0) & (value << (65 - 8 * bits.itemsize) != 0))
    out[0], out[1], out[2] = peak, positives, faults


@loop(outputs=1)
def leaf_sums(scores: Array, peak: Array, left_out: Array, out: Array) -> None:
    """Sums of 16 scores each. The factors divide by the peak in two steps, neither of which overflows."""
    factor = 1 / math.sqrt(peak[0])
    for node in range(out.size):
        first, total = _at(16 * node), 0.0
        if left_out.size or 16 * node + 16 > scores.size:
            for i in range(first, min(first + _at(16), _at(scores.size))):
                total += 0.0 if left_out.size and left_out[i] else scores[i] * factor
        else:
            for j in range(16):
                total += scores[first + _at(j)] * factor
        out[node] = total * factor


@helper(inline="always")
def _goes_right(hashed: Any, slot: int, left: float, right: float) -> bool:
    return (_uniform(slot_word(hashed, slot)) * (left + right) < min(left, right)) == (right <= left)


@loop(outputs=3)
def descend(
    scores: Array, peak: Array, left_out: Array, tree: Array, edges: Array, first: int, second: int, depth: int,
    heap: Array, rows: Array, values: Array,
) -> None:  # fmt: skip
    """Walk down the stored levels, all draws abreast so that their reads overlap, and then `depth` levels more."""
    levels, leaves = edges.size - 2, 1 << depth
    for slot in range(levels):
        level = tree[edges[slot + 1] : edges[slot + 2]]
        for i in range(rows.size):
            left = min(2 * rows[i], level.size - 2)
            rows[i] = left + _goes_right(row_hash(first, second, i), slot, level[_at(left)], level[_at(left + 1)])
    for i in range(rows.size):
        base, node, hashed = rows[i] * leaves, 1, row_hash(first, second, i)
        for j in range(leaves):
            skipped = base + j >= scores.size or (left_out.size and left_out[_at(base + j)])
            heap[_at(leaves + j)] = 0.0 if skipped else scores[_at(base + j)]
        for j in range(leaves):
            heap[_at(leaves + j)] /= peak[0]
        for j in range(leaves - 1, 0, -1):
            heap[_at(j)] = heap[_at(2 * j)] + heap[_at(2 * j + 1)]
        for slot in range(levels, levels + depth):
            node = 2 * node + _goes_right(hashed, slot, heap[_at(2 * node)], heap[_at(2 * node + 1)])
        rows[i], values[i] = min(base + node - leaves, scores.size - 1), heap[node]


@loop(outputs=1)
def reaching(scores: Array, limits: Array, racing: int, first: int, second: int, start: int, out: Array) -> None:
    """Which scores may reach a priority. A waiting time is at least the uniform number that it is made from."""
    least = max(limits[0] * limits[1] * (1 - 1e-9) - 1e-320, 0.0)
    for i in range(scores.size):
        value = np.float64(scores[_at(i)])
        out[_at(i)] = (value > 0) & (
            value >= (least * _uniform(row_hash(first, second, start + i)) if racing else least)
        )

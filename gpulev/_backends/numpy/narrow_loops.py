"""Compiled passes over real matrices of a very few columns. `narrow.py` makes their buffers and calls them.

So short a row cannot fill a vector. These loops copy a strip of rows so that each column is contiguous, and then work
down the columns, in float64.

Member m is the (n, d) matrix M = diag(sqrt_weights[m]) (a[places[m]] - shift), with the weighted right-hand sides b[m].
An operand without entries is a missing one. `strip` has a row for each column of M, as many for those of M right, and
one more for a right-hand side. `sums` has two rows: sums above their rounding errors.
"""

import numpy as np

from .compensated import add_compensated
from .jit import helper, loop
from .simd import VECTOR_BYTES, add, at, fma, load, multiply, prefetch, splat, store, sum_lanes
from .tiles import clear

_LANES = VECTOR_BYTES // np.dtype(np.float64).itemsize
_STEP = 2 * _LANES  # entries that a dot product takes at once. Columns of the strip are padded with zeros to this
_LINE_ENTRIES = 8  # at least, in a cache line


@helper
def _copy_column(matrix: np.ndarray, j: int, start: int, rows: int, strip: np.ndarray, place: int) -> None:
    source = at(matrix, start, j)
    target = at(strip, place, 0)
    step = matrix.strides[0] // matrix.itemsize
    if step == 1:  # a loop of its own, which is vectorised
        for i in range(rows):
            target[i] = source[i]
    else:
        for i in range(rows):
            target[i] = source[i * step]
    for i in range(rows, (rows + _STEP - 1) & -_STEP):
        target[i] = 0
    if step == 1 or j == 0:
        for i in range(rows * step, 2 * rows * step, _LINE_ENTRIES):
            prefetch(source, i)


@helper
def _load_strip(
    matrix: np.ndarray,
    shift: np.ndarray,
    sqrt_weights: np.ndarray,
    member: int,
    start: int,
    rows: int,
    strip: np.ndarray,
) -> None:
    """A row of weight zero becomes zeros, whatever it holds."""
    for j in range(matrix.shape[1]):
        _copy_column(matrix, j, start, rows, strip, j)
        column = at(strip, j, 0)
        if shift.size:
            offset = shift[0, j]
            for i in range(rows):
                column[i] -= offset
        if sqrt_weights.size:
            factors = at(sqrt_weights, member, start)
            for i in range(rows):
                weighted = column[i] * factors[i]
                column[i] = weighted if factors[i] != 0 else 0.0


@helper(inline="always")
def _dot(strip: np.ndarray, first: int, second: int, rows: int) -> float:
    left = at(strip, first, 0)
    right = at(strip, second, 0)
    even = odd = splat(left, 0)  # two sums, so that an addition need not wait for the one before
    for i in range(0, rows, _STEP):
        even = fma(load(left, i), load(right, i), even)
        odd = fma(load(left, i + _LANES), load(right, i + _LANES), odd)
    return sum_lanes(add(even, odd))


@helper
def _combine(strip: np.ndarray, factors: np.ndarray, column: int, rows: int, place: int, is_added: bool) -> None:
    """Row `place` of the strip becomes, or gains, M times that column of `factors`."""
    target = at(strip, place, 0)
    for j in range(len(factors)):
        source = at(strip, j, 0)
        factor = splat(source, factors[j, column])
        if is_added or j:
            for i in range(0, (rows + _STEP - 1) & -_STEP, _LANES):
                store(target, i, fma(factor, load(source, i), load(target, i)))
        else:
            for i in range(0, (rows + _STEP - 1) & -_STEP, _LANES):
                store(target, i, multiply(factor, load(source, i)))


@helper
def _move_sums(sums: np.ndarray, out: np.ndarray) -> None:
    """Write the sums to the matrix `out`, row by row, and clear them."""
    height, width = out.shape
    for i in range(height):
        for j in range(width):
            out[i, j] = sums[0, i * width + j] + sums[1, i * width + j]
    clear(sums)


@loop(outputs=3)
def gram(
    a: np.ndarray,
    places: np.ndarray,
    b: np.ndarray,
    shift: np.ndarray,
    sqrt_weights: np.ndarray,
    right: np.ndarray,
    strip: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m, :q] = N^T [N b] for the q columns of N = M or M right[m]. The last row ends in the squared norms of b."""
    _, n, d = a.shape
    k = b.shape[2]
    q = out.shape[1] - 1
    width = q + k
    first = d if right.size else 0  # the place of N in the strip
    last = len(strip) - 1
    height = strip.shape[1] & -_STEP
    for member in range(places.size):
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load_strip(a[places[member]], shift, sqrt_weights, member, start, rows, strip)
            if right.size:
                for j in range(q):
                    _combine(strip, right[member], j, rows, first + j, np.bool_(False))
            for i in range(q):
                for j in range(i, q):
                    add_compensated(sums, i * width + j, _dot(strip, first + i, first + j, rows))
            for target in range(k):
                _copy_column(b[member], target, start, rows, strip, last)
                for i in range(q):
                    add_compensated(sums, i * width + q + target, _dot(strip, first + i, last, rows))
                add_compensated(sums, q * width + q + target, _dot(strip, last, last, rows))
        _move_sums(sums, out[member])
        for i in range(q):
            for j in range(i):
                out[member, i, j] = out[member, j, i]


@loop(outputs=3)
def gradient(
    a: np.ndarray,
    places: np.ndarray,
    b: np.ndarray,
    shift: np.ndarray,
    sqrt_weights: np.ndarray,
    minus_x: np.ndarray,
    strip: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m, :d] = M^T r and out[m, d] = the squared norms of r, for r = b[m] - M x[m]."""
    _, n, d = a.shape
    k = minus_x.shape[2]
    has_targets = b.shape[2] > 0
    last = len(strip) - 1
    height = strip.shape[1] & -_STEP
    for member in range(places.size):
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load_strip(a[places[member]], shift, sqrt_weights, member, start, rows, strip)
            for target in range(k):
                if has_targets:
                    _copy_column(b[member], target, start, rows, strip, last)
                _combine(strip, minus_x[member], target, rows, last, has_targets)
                for j in range(d):
                    add_compensated(sums, j * k + target, _dot(strip, j, last, rows))
                add_compensated(sums, d * k + target, _dot(strip, last, last, rows))
        _move_sums(sums, out[member])


@loop(outputs=2)
def row_norms(
    a: np.ndarray,
    places: np.ndarray,
    shift: np.ndarray,
    sqrt_weights: np.ndarray,
    right: np.ndarray,
    strip: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m] = the squared norms of the rows of M right[m]."""
    _, n, d = a.shape
    last = len(strip) - 1
    height = strip.shape[1] & -_STEP
    product = at(strip, d, 0)
    squares = at(strip, last, 0)
    for member in range(places.size):
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load_strip(a[places[member]], shift, sqrt_weights, member, start, rows, strip)
            for i in range(0, rows, _LANES):
                store(squares, i, splat(squares, 0))
            for j in range(right.shape[2]):
                _combine(strip, right[member], j, rows, d, np.bool_(False))
                for i in range(0, rows, _LANES):
                    store(squares, i, fma(load(product, i), load(product, i), load(squares, i)))
            norms = at(out, member, start)
            for i in range(rows):
                norms[i] = squares[i]

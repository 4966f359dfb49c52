"""Compiled helpers that copy a few rows into cache and multiply them there.

A tile is a contiguous buffer whose width is a whole number of vectors and whose height is a multiple of TILE_ROWS.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from .jit import helper
from .simd import (
    TILE_ROWS,
    VECTOR_BYTES,
    add,
    at,
    fma,
    load,
    load_part,
    mul,
    prefetch,
    splat,
    store,
    subtract,
    tile_product,
    total,
)

_LINE = 64  # bytes in a cache line
_product_1, _product_2, _product_3 = (tile_product(vectors) for vectors in (1, 2, 3))


@helper(inline="always")
def two_sum(first: Any, second: Any) -> tuple[Any, Any]:
    """The rounded sum and its exact error (Knuth)."""
    total = first + second
    taken = total - first
    return total, (first - (total - taken)) + (second - taken)


@helper
def clear(tile: Array) -> None:
    first = at(tile, 0, 0)
    for i in range(0, tile.size, VECTOR_BYTES // tile.itemsize):
        store(first, i, splat(first, 0))


@helper
def flush(part: Array, total: Array) -> None:
    """Move partial sums into a float64 total. What that rounds off stays behind, and goes with the next sums."""
    source, target = at(part, 0, 0), at(total, 0, 0)
    for i in range(part.size):
        target[i], source[i] = two_sum(target[i], np.float64(source[i]))


@helper(inline="always")
def copy_row(source: Any, shift: Array, weight: Any, target: Any, d: int) -> None:
    """target = weight (source - shift), for a padded or empty shift. It zeroes the rest of the last vector."""
    lanes, offsets = VECTOR_BYTES // shift.itemsize, at(shift, 0, 0)
    whole = d & -lanes
    if shift.size:
        for j in range(0, whole, lanes):
            store(target, j, mul(weight, subtract(load(source, j), load(offsets, j))))
        if whole < d:
            store(target, whole, mul(weight, subtract(load_part(source, whole, d - whole), load(offsets, whole))))
    else:
        for j in range(0, whole, lanes):
            store(target, j, mul(weight, load(source, j)))
        if whole < d:
            store(target, whole, mul(weight, load_part(source, whole, d - whole)))


@helper
def pack(a: Array, shift: Array, root: Array, start: int, rows: int, tile: Array) -> None:
    """Copy shifted and weighted rows of `a` to the left of a tile, which may be of another precision.

    It may zero the rest of the last vector.
    """
    d = a.shape[1]
    if a.strides[1] == a.itemsize != tile.itemsize:
        for i in range(rows):
            source, target, offsets = at(a, start + i, 0), at(tile, i, 0), at(shift, 0, 0)
            weight = root[start + i] if root.size else 1
            if shift.size:
                for j in range(d):
                    target[j] = (source[j] - offsets[j]) * weight
            else:
                for j in range(d):
                    target[j] = source[j] * weight
        return
    if a.strides[1] == a.itemsize:
        for i in range(rows):
            source = at(a, start + i, 0)
            copy_row(source, shift, splat(source, root[start + i] if root.size else 1), at(tile, i, 0), d)
        return
    step, across, width = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize, tile.shape[1]
    for j in range(d):
        source, target, offset = at(a, start, j), at(tile, 0, j), shift[0, j] if shift.size else a.dtype.type(0)
        for i in range(0, rows, _LINE // a.itemsize):
            prefetch(source, (i + rows) * step if d <= 8 else i * step + 2 * across)
        if root.size:
            for i in range(rows):
                target[i * width] = (source[i * step] - offset) * root[start + i]
        else:
            for i in range(rows):
                target[i * width] = source[i * step] - offset


@helper
def place(b: Array, start: int, rows: int, tile: Array, first: int) -> None:
    """Copy rows of `b` into the tile from column `first` on."""
    k = b.shape[1]
    if k == 1:
        for i in range(rows):
            tile[i, first] = b[start + i, 0]
        return
    for i in range(rows):
        for j in range(k):
            tile[i, first + j] = b[start + i, j]


@helper
def _multiply(out: Array, left: Array, right: Array, depth: int, vectors: int, ahead: Array) -> None:
    if vectors >= 3:
        _product_3(out, left, right, depth, ahead)
    elif vectors == 2:
        _product_2(out, left, right, depth, ahead)
    else:
        _product_1(out, left, right, depth, ahead)


@helper
def _next_lines(a: Array, start: int, rows: int, done: int) -> Array:
    """Where to go on prefetching the `rows` rows from `start`, after `done` cache lines, and the stride to use."""
    line = _LINE // a.itemsize
    if a.strides[1] == a.itemsize:
        row, column, stride, wanted = 0, done * line, line, done * line < rows * a.shape[1]
    else:
        row, column, stride = done // a.shape[1] * line, done % a.shape[1], a.strides[1] // a.itemsize
        wanted = row < rows
    return at(a, (start + row) * wanted, column * wanted), stride * wanted


@helper
def add_product(tile: Array, rows: int, right: Array, depths: Array, out: Array, a: Array, upcoming: int) -> None:
    """out += tile @ right, where vector v of `right` is zero below row depths[v]. Prefetches a[upcoming:]."""
    lanes, fetched = VECTOR_BYTES // tile.itemsize, np.int64(0)
    for v in range(0, depths.size, 3):
        vectors = min(3, depths.size - v)
        depth = depths[v + vectors - 1]
        for i in range(0, rows, TILE_ROWS):
            _multiply(
                (at(out, i, v * lanes), out.shape[1]),
                (at(tile, i, 0), tile.shape[1], 1),
                (at(right, 0, v * lanes), right.shape[1]),
                depth,
                vectors,
                _next_lines(a, upcoming, rows, fetched),
            )
            fetched += depth


@helper
def add_cross(
    left: Array, d: int, right: Array, width: int, rows: int, upper: bool, out: Array, a: Array, upcoming: int
) -> None:
    """out += left[:rows, :d]^T @ right[:rows, :width], or its upper triangle. Prefetches a[upcoming:]."""
    lanes, fetched = VECTOR_BYTES // left.itemsize, np.int64(0)
    count = (width + lanes - 1) // lanes
    for end in range(count, 0, -3):
        for i in range(0, min(d, end * lanes) if upper else d, TILE_ROWS):
            v = max(end - 3, i // lanes if upper else 0)
            _multiply(
                (at(out, i, v * lanes), out.shape[1]),
                (at(left, 0, i), 1, left.shape[1]),
                (at(right, 0, v * lanes), right.shape[1]),
                rows,
                end - v,
                _next_lines(a, upcoming, rows, fetched),
            )
            fetched += rows


@helper(inline="always")
def four_lines(a: Array, i: int, j: int, down: int, across: int) -> Array:
    """Four rows or columns from a[i, j] on. The last one stands in for any beyond it."""
    last_i, last_j = a.shape[0] - 1, a.shape[1] - 1
    return (
        at(a, i, j),
        at(a, min(i + down, last_i), min(j + across, last_j)),
        at(a, min(i + 2 * down, last_i), min(j + 2 * across, last_j)),
        at(a, min(i + 3 * down, last_i), min(j + 3 * across, last_j)),
    )


@helper(inline="always")
def four_dots(lines: Array, vector: Array, length: int, lanes: int, ahead: int) -> Array:
    """Four dot products with one padded vector."""
    p0, p1, p2, p3 = lines
    s0 = s1 = s2 = s3 = splat(vector, 0)
    whole = length & -lanes
    for j in range(0, whole, lanes):
        v = load(vector, j)
        s0, s1 = fma(load(p0, j), v, s0), fma(load(p1, j), v, s1)
        s2, s3 = fma(load(p2, j), v, s2), fma(load(p3, j), v, s3)
        for line in lines:
            prefetch(line, j + ahead)
    rest = length - whole
    if rest:
        v = load(vector, whole)
        s0, s1 = fma(load_part(p0, whole, rest), v, s0), fma(load_part(p1, whole, rest), v, s1)
        s2, s3 = fma(load_part(p2, whole, rest), v, s2), fma(load_part(p3, whole, rest), v, s3)
        for line in lines:
            prefetch(line, whole + ahead)
    return total(s0), total(s1), total(s2), total(s3)


@helper(inline="always")
def add_multiples(lines: Array, factors: Array, vector: Array, length: int, lanes: int) -> None:
    """Add multiples of four lines to one padded vector."""
    p0, p1, p2, p3 = lines
    f0, f1, f2, f3 = splat(p0, factors[0]), splat(p0, factors[1]), splat(p0, factors[2]), splat(p0, factors[3])
    whole = length & -lanes
    for j in range(0, whole, lanes):
        low = fma(f1, load(p1, j), mul(f0, load(p0, j)))
        high = fma(f3, load(p3, j), mul(f2, load(p2, j)))
        store(vector, j, add(load(vector, j), add(low, high)))
    rest = length - whole
    if rest:
        low = fma(f1, load_part(p1, whole, rest), mul(f0, load_part(p0, whole, rest)))
        high = fma(f3, load_part(p3, whole, rest), mul(f2, load_part(p2, whole, rest)))
        store(vector, whole, add(load(vector, whole), add(low, high)))

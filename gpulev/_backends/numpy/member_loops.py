"""Compiled loops over the members of a batch. An empty `root` means no weights."""

import math

import numpy as np

from ..arrays import Array
from .jit import helper, loop
from .simd import VECTOR_BYTES, at
from .tiles import add_cross, add_multiples, add_product, clear, flush, four_dots, four_lines, pack, place

_at = np.uint64


@helper
def _load(a: Array, root: Array, member: int, start: int, rows: int, none: Array, tile: Array) -> None:
    """Weighted rows of one matrix, as float64."""
    pack(a, none, root[member], start, rows, tile)
    for i in range(rows if root.shape[1] else 0):
        if root[member, start + i] == 0:
            for j in range(a.shape[1]):
                tile[i, j] = 0


@loop(outputs=5)
def gram(
    a: Array, places: Array, b: Array, none: Array, root: Array, tile: Array, part: Array, total: Array, out: Array
) -> None:
    (_, n, d), width, height = a.shape, out.shape[1], tile.shape[0]
    for member in range(places.size):
        matrix = a[places[member]]
        clear(part)
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load(matrix, root, member, start, rows, none, tile)
            place(b[member], start, rows, tile, d)
            add_cross(tile, width, tile, width, rows, np.bool_(True), part, matrix, start + rows)
            if start // height % 32 == 31:
                flush(part, total)
        for i in range(width):
            for j in range(i, width):
                out[member, i, j] = out[member, j, i] = part[i, j] + total[i, j]
        if n > 31 * height:
            clear(total)


@loop(outputs=6)
def gradient(
    a: Array,
    places: Array,
    b: Array,
    x: Array,
    none: Array,
    root: Array,
    tile: Array,
    vectors: Array,
    part: Array,
    total: Array,
    out: Array,
) -> None:
    """`vectors` holds the columns of x, padded."""
    (_, n, d), k, height, lanes = a.shape, x.shape[2], tile.shape[0], VECTOR_BYTES // 8
    for member in range(places.size):
        matrix = a[places[member]]
        clear(total)
        clear(part)
        for c in range(k):
            out[member, d, c] = 0
            for j in range(d):
                vectors[c, j] = x[member, j, c]
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load(matrix, root, member, start, rows, none, tile)
            for c in range(k):
                squares = 0.0
                for i in range(0, rows, 4):
                    lines = four_lines(tile, i, 0, 1, 0)
                    fits, first = four_dots(lines, at(vectors, c, 0), d, lanes, 0), start + i
                    r0 = b[member, first, c] - fits[0]
                    r1 = b[member, first + 1, c] - fits[1] if i + 1 < rows else 0.0
                    r2 = b[member, first + 2, c] - fits[2] if i + 2 < rows else 0.0
                    r3 = b[member, first + 3, c] - fits[3] if i + 3 < rows else 0.0
                    squares += (r0 * r0 + r1 * r1) + (r2 * r2 + r3 * r3)
                    if i + 3 >= rows:  # what an earlier member left in the tile may be NaN
                        lines = lines[0], lines[1 if i + 1 < rows else 0], lines[2 if i + 2 < rows else 0], lines[0]
                    add_multiples(lines, (r0, r1, r2, r3), at(part, c, 0), d, lanes)
                out[member, d, c] += squares
            flush(part, total)
        for c in range(k):
            for j in range(d):
                out[member, j, c] = total[c, j] + part[c, j]


@loop(outputs=5)
def row_norms(
    a: Array,
    places: Array,
    upper: Array,
    depths: Array,
    none: Array,
    root: Array,
    tile: Array,
    right: Array,
    product: Array,
    out: Array,
) -> None:
    (_, n, d), height = a.shape, tile.shape[0]
    for member in range(places.size):
        matrix = a[places[member]]
        place(upper[member], np.int64(0), d, right, np.int64(0))
        for start in range(0, n, height):
            rows = min(height, n - start)
            _load(matrix, root, member, start, rows, none, tile)
            clear(product)
            add_product(tile, rows, right, depths, product, matrix, start + rows)
            for i in range(rows):
                squares = 0.0
                for j in range(d):
                    squares += product[i, _at(j)] ** 2
                out[member, start + i] = squares


@loop(outputs=1)
def cholesky(stack: Array) -> None:
    """In place. A failure leaves NaN from its pivot on."""
    d = _at(stack.shape[1])
    for matrix in stack:
        for i in range(d):
            for t in range(i):
                factor = matrix[t, i]
                for j in range(i, d):
                    matrix[i, j] -= factor * matrix[t, j]
                matrix[i, t] = 0
            factor = 1 / math.sqrt(matrix[i, i]) if matrix[i, i] > 0 else math.nan
            for j in range(i, d):
                matrix[i, j] *= factor


@loop(outputs=1)
def invert_upper(stack: Array, out: Array) -> None:
    """`out` starts as zeros."""
    d = stack.shape[1]
    for member in range(len(stack)):
        matrix, inverse = stack[member], out[member]
        for i in range(d - 1, -1, -1):
            inverse[i, i] = 1
            for t in range(i + 1, d):
                factor = matrix[i, t]
                for j in range(_at(t), _at(d)):
                    inverse[_at(i), j] -= factor * inverse[_at(t), j]
            factor = 1 / matrix[i, i]
            for j in range(_at(i), _at(d)):
                inverse[_at(i), j] *= factor

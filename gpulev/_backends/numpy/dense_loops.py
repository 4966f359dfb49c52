"""Compiled passes over dense real blocks, whose matrix is diag(root) (a - shift). Empty operands are missing ones."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..kernels import RUN
from .jit import helper, loop
from .random_loops import row_hash, slot_word
from .simd import VECTOR_BYTES, at, fma, load, prefetch, splat, store, total
from .tiles import (
    add_cross,
    add_multiples,
    add_product,
    clear,
    copy_row,
    flush,
    four_dots,
    four_lines,
    pack,
    place,
    two_sum,
)

_TILES_PER_SUM = 32  # tiles whose sums meet in working precision before they move to float64
_AHEAD_BYTES = 4096  # prefetch distance; hardware prefetching stops at each page


@helper
def sketch_entry(hashed: int, slot: int, low: int, high: int) -> tuple[Any, Any]:
    """The row and sign of one nonzero of S, whose slot owns the rows from `low` to `high`."""
    word = np.int64(slot_word(hashed, slot))
    return low + ((word * (high - low)) >> 32), 1 - 2 * (word & 1)


@helper(inline="always")
def _add_to(sums: Array, j: int, term: float) -> None:
    """The first row of `sums` holds the sums, and the second their rounding errors."""
    sums[0, j], lost = two_sum(sums[0, j], term)
    sums[1, j] += lost


@helper
def _add_squares(tile: Array, rows: int, first: int, squares: Array) -> None:
    for j in range(squares.shape[1]):
        even = odd = 0.0
        for i in range(0, rows - 1, 2):
            even += tile[i, first + j] * tile[i, first + j]
            odd += tile[i + 1, first + j] * tile[i + 1, first + j]
        if rows % 2:
            even += tile[rows - 1, first + j] * tile[rows - 1, first + j]
        _add_to(squares, j, even + odd)


@loop(outputs=5)
def gram(
    a: Array,
    shift: Array,
    b: Array,
    root: Array,
    right: Array,
    depths: Array,
    q: int,
    tile: Array,
    product: Array,
    part: Array,
    out: Array,
    squares: Array,
) -> None:
    """The upper part of M^T [M b], where M has q columns and is A, or A right if there are `depths`."""
    n, height = a.shape[0], tile.shape[0]
    rows_of_m = product if depths.size else tile
    for start in range(0, n, height):
        rows = min(height, n - start)
        pack(a, shift, root, start, rows, tile)
        if depths.size:
            clear(product)
            add_product(tile, rows, right, depths, product, a, start + rows)
        place(b, start, rows, rows_of_m, q)
        _add_squares(rows_of_m, rows, q, squares)
        add_cross(rows_of_m, q, rows_of_m, q + b.shape[1], rows, np.bool_(True), part, a, start + rows)
        if (start // height + 1) % _TILES_PER_SUM == 0 or start + rows == n:
            flush(part, out)


@loop(outputs=5)
def gradient_many(
    a: Array,
    shift: Array,
    extra: Array,
    b: Array,
    root: Array,
    minus_x: Array,
    depths: Array,
    tile: Array,
    residual: Array,
    part: Array,
    out: Array,
    squares: Array,
) -> None:
    """[A extra]^T r for several residuals r = b - A x."""
    n, height, width = a.shape[0], tile.shape[0], a.shape[1] + extra.shape[1]
    for start in range(0, n, height):
        rows = min(height, n - start)
        pack(a, shift, root, start, rows, tile)
        place(extra, start, rows, tile, a.shape[1])
        clear(residual)
        place(b, start, rows, residual, np.int64(0))
        add_product(tile, rows, minus_x, depths, residual, a, start + rows)
        _add_squares(residual, rows, np.int64(0), squares)
        add_cross(tile, width, residual, squares.shape[1], rows, np.bool_(False), part, a, start + rows)
        if (start // height + 1) % _TILES_PER_SUM == 0 or start + rows == n:
            flush(part, out)


@loop(outputs=3)
def row_norms(
    a: Array, shift: Array, root: Array, right: Array, depths: Array, tile: Array, product: Array, out: Array
) -> None:
    n, height, lanes = a.shape[0], tile.shape[0], VECTOR_BYTES // tile.itemsize
    for start in range(0, n, height):
        rows = min(height, n - start)
        pack(a, shift, root, start, rows, tile)
        clear(product)
        add_product(tile, rows, right, depths, product, a, start + rows)
        for i in range(rows):
            row = at(product, i, 0)
            squares = splat(row, 0)
            for j in range(0, depths.size * lanes, lanes):
                squares = fma(load(row, j), load(row, j), squares)
            out[start + i] = total(squares)


@helper(inline="always")
def _residual(b: Array, root: Array, i: int, n: int, fit: float) -> tuple[float, float]:
    """Row i's weighted residual, and the multiple of the stored row that it adds to the gradient."""
    if i >= n:
        return 0.0, 0.0
    target = np.float64(b[i, 0]) if b.shape[1] else 0.0
    if not root.size:
        return target - fit, target - fit
    residual = target - root[i] * fit if root[i] != 0 else target
    return residual, residual * root[i]


@helper
def _shifted_rows(a: Array, shift: Array, i: int, ahead: int, spare: Array) -> Array:
    for line in range(4):
        source = at(a, min(i + line, a.shape[0] - 1), 0)
        copy_row(source, shift, splat(source, 1), at(spare, line, 0), a.shape[1])
        for j in range(0, a.shape[1], 64 // a.itemsize):
            prefetch(source, j + ahead)
    return four_lines(spare, 0, 0, 1, 0)


@loop(outputs=4)
def gradient_by_rows(
    a: Array, shift: Array, b: Array, root: Array, x: Array, spare: Array, part: Array, out: Array, sums: Array
) -> None:
    """A^T r for one residual, where rows are contiguous. `sums` gets |r|^2 and the weighted sum of r."""
    (n, d), lanes = a.shape, VECTOR_BYTES // a.itemsize
    step = a.strides[0] // a.itemsize
    ahead = step * max(4, _AHEAD_BYTES // (d * a.itemsize))
    for start in range(0, n, RUN):
        squares = signed = 0.0
        for i in range(start, min(start + RUN, n), 4):
            lines = _shifted_rows(a, shift, i, ahead, spare) if shift.size else four_lines(a, i, 0, 1, 0)
            fits = four_dots(lines, at(x, 0, 0), d, lanes, 0 if shift.size else ahead)
            r0, f0 = _residual(b, root, i, n, fits[0])
            r1, f1 = _residual(b, root, i + 1, n, fits[1])
            r2, f2 = _residual(b, root, i + 2, n, fits[2])
            r3, f3 = _residual(b, root, i + 3, n, fits[3])
            squares += (r0 * r0 + r1 * r1) + (r2 * r2 + r3 * r3)
            signed += (f0 + f1) + (f2 + f3)
            add_multiples(lines, (f0, f1, f2, f3), at(part, 0, 0), d, lanes)
        flush(part, out)
        _add_to(sums, 0, squares)
        _add_to(sums, 1, signed)


@helper
def _shifted_columns(a: Array, shift: Array, start: int, rows: int, j: int, spare: Array) -> Array:
    for line in range(4):
        column = min(j + line, a.shape[1] - 1)
        source, target, offset = at(a, start, column), at(spare, line, 0), shift[0, column]
        for i in range(rows):
            target[i] = source[i] - offset
    return four_lines(spare, 0, 0, 1, 0)


@loop(outputs=4)
def gradient_by_columns(
    a: Array, shift: Array, b: Array, root: Array, x: Array, spare: Array, strip: Array, out: Array, sums: Array
) -> None:
    """The same where columns are contiguous: a strip of rows is read twice, the second time from cache."""
    (n, d), lanes, height = a.shape, VECTOR_BYTES // a.itemsize, strip.shape[1]
    for start in range(0, n, height):
        rows = min(height, n - start)
        clear(strip)
        for j in range(0, d, 4):
            lines = _shifted_columns(a, shift, start, rows, j, spare) if shift.size else four_lines(a, start, j, 0, 1)
            add_multiples(lines, (x[0, j], x[0, j + 1], x[0, j + 2], x[0, j + 3]), at(strip, 0, 0), rows, lanes)
        for first in range(0, rows, RUN):
            squares = signed = 0.0
            for i in range(first, min(first + RUN, rows)):
                residual, factor = _residual(b, root, start + i, n, strip[0, i])
                strip[0, i] = factor
                squares += residual * residual
                signed += factor
            _add_to(sums, 0, squares)
            _add_to(sums, 1, signed)
        for j in range(0, d, 4):
            lines = _shifted_columns(a, shift, start, rows, j, spare) if shift.size else four_lines(a, start, j, 0, 1)
            dots = four_dots(lines, at(strip, 0, 0), rows, lanes, height)
            for c in range(4):
                _add_to(out, j + c, dots[c])


@helper
def _draw_places(edges: Array, first: int, second: int, offset: int, places: Array) -> None:
    """Twice the row of each nonzero of S, plus 1 if it is negative. Apart from the additions, this vectorises."""
    slots, height = edges.size - 1, places.shape[1]
    hashes = at(places, slots, 0)
    for i in range(height):
        hashes[i] = row_hash(first, second, offset + i)
    for slot in range(slots):
        drawn, low, high = at(places, slot, 0), edges[slot], edges[slot + 1]
        for i in range(height):
            row, sign = sketch_entry(hashes[i], slot, low, high)
            drawn[i] = 2 * row + (sign < 0)


@loop(outputs=3)
def sparse_sketch(
    a: Array,
    shift: Array,
    b: Array,
    root: Array,
    edges: Array,
    first: int,
    second: int,
    offset: int,
    places: Array,
    tile: Array,
    out: Array,
) -> None:
    """Add +-1 times each row of [A b] to its rows of `out`."""
    (n, d), height, lanes = a.shape, tile.shape[0], VECTOR_BYTES // tile.itemsize
    for start in range(0, n, height):
        rows = min(height, n - start)
        pack(a, shift, root, start, rows, tile)
        place(b, start, rows, tile, d)
        _draw_places(edges, first, second, offset + start, places)
        for i in range(rows):
            source = at(tile, i, 0)
            if a.strides[1] == a.itemsize:
                for j in range(0, d, lanes):
                    prefetch(at(a, start + i + height, 0), j)
            for slot in range(edges.size - 1):
                target, factor = at(out, places[slot, i] >> 1, 0), splat(source, 1 - 2 * (places[slot, i] & 1))
                for j in range(0, d + b.shape[1], lanes):
                    store(target, j, fma(factor, load(source, j), load(target, j)))


@loop(outputs=1)
def gather(a: Array, indices: Array, factors: Array, out: Array) -> None:
    (count, d), line = out.shape, 64 // a.itemsize
    for i in range(count):
        if a.strides[1] == a.itemsize:
            upcoming, source, target = at(a, indices[min(i + 4, count - 1)], 0), at(a, indices[i], 0), at(out, i, 0)
            for j in range(0, d, line):
                prefetch(upcoming, j)
            for j in range(d):
                target[j] = factors[i] * source[j]
        else:
            for j in range(d):
                out[i, j] = factors[i] * a[indices[i], j]

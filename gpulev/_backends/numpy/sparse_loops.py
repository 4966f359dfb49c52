"""Compiled passes over CSR blocks, real or complex. An empty `root` means no weights."""

import numpy as np

from ..arrays import Array
from ..kernels import RUN
from .dense_loops import sketch_entry
from .jit import helper, loop
from .random_loops import row_hash
from .tiles import two_sum

# Unsigned indices spare numba's test for negative ones, which otherwise doubles the work of these loops.
_at = np.uint64


@helper(inline="always")
def _entries(indptr: Array, i: int) -> range:
    return range(_at(indptr[i]), _at(indptr[i + 1]))


@loop(outputs=3)
def gram(
    data: Array, indices: Array, indptr: Array, b: Array, root: Array, counts: Array, part: Array, total: Array
) -> None:
    """part + total = [H, A^H b], where H + H^H = A^H A. Each pair of entries is visited once.

    After each run of terms a row of `part` moves to `total`, and keeps the rounding error of that.
    """
    d = _at(counts.size)
    for i in range(indptr.size - 1):
        weight, end = np.float64(root[i]) if root.size else 1.0, _at(indptr[i + 1])
        for p in _entries(indptr, i):
            row, value = _at(indices[p]), np.conj(data[p]) * weight
            for c in range(b.shape[1]):
                part[row, d + _at(c)] += value * b[i, c]
            value *= weight
            part[row, row] += 0.5 * value * data[p]
            for other in range(p + _at(1), end):
                part[row, _at(indices[other])] += value * data[other]
            counts[row] += 1
            if counts[row] & (RUN - 1) == 0:
                for j in range(part.shape[1]):
                    total[row, j], part[row, j] = two_sum(total[row, j], part[row, j])


@loop(outputs=2)
def gradient(
    data: Array, indices: Array, indptr: Array, b: Array, root: Array, x: Array, out: Array, squares: Array
) -> None:
    """A^H r and |r|^2 for one residual r = b - A x. Each sum comes with its rounding error beside it."""
    total = error = 0.0
    for i in range(indptr.size - 1):
        weight, fit = np.float64(root[i]) if root.size else 1.0, x[0] * 0
        if weight == 0:
            continue
        for p in _entries(indptr, i):
            fit += data[p] * x[_at(indices[p])]
        residual = (b[i, 0] if b.shape[1] else 0) - weight * fit
        total, lost = two_sum(total, residual.real**2 + residual.imag**2)
        error += lost
        residual *= weight
        for p in _entries(indptr, i):
            j = _at(indices[p])
            out[j, 0], rest = two_sum(out[j, 0], np.conj(data[p]) * residual)
            out[j, 1] += rest
    squares[0], squares[1] = total, error


@loop(outputs=1)
def sparse_sketch(
    data: Array,
    indices: Array,
    indptr: Array,
    b: Array,
    root: Array,
    edges: Array,
    first: int,
    second: int,
    offset: int,
    out: Array,
) -> None:
    d = out.shape[1] - b.shape[1]
    for i in range(indptr.size - 1):
        hashed, weight = row_hash(first, second, offset + i), np.float64(root[i]) if root.size else 1.0
        for slot in range(edges.size - 1):
            row, sign = sketch_entry(hashed, slot, edges[slot], edges[slot + 1])
            for p in _entries(indptr, i):
                out[_at(row), _at(indices[p])] += sign * weight * data[p]
            for c in range(b.shape[1]):
                out[row, d + c] += sign * b[i, c]


@loop(outputs=2)
def quadratic_forms(
    data: Array, indices: Array, indptr: Array, form: Array, lengths: Array, out: Array, bounds: Array
) -> None:
    """a form a^H for each row a, and a bound on the terms of that sum. lengths^2 is the diagonal of `form`."""
    for i in range(indptr.size - 1):
        total, bound, end = 0.0, 0.0, _at(indptr[i + 1])
        for p in _entries(indptr, i):
            row = _at(indices[p])
            inner = 0.5 * form[row, row] * np.conj(data[p])
            for other in range(p + _at(1), end):
                inner += form[row, _at(indices[other])] * np.conj(data[other])
            total += (data[p] * inner).real
            bound += abs(data[p]) * lengths[row]
        out[i], bounds[i] = 2 * total, bound * bound

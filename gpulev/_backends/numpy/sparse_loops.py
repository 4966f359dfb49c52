"""Compiled passes over CSR blocks, real or complex. `sparse.py` makes their buffers and calls them.

The block's matrix is A = diag(sqrt_weights) a, of shape (n, d), where `data`, `indices` and `indptr` hold a. A row's
entries may be unsorted or repeated. The k right-hand sides b are weighted already. An empty operand is a missing one,
and all sums must start as zeros.
"""

import numpy as np

from ..kernels import RUN
from .compensated import two_sum
from .jit import helper, loop, unsigned
from .random_loops import row_hash, sketch_entry
from .simd import at, fma, load_four, multiply, splat_four, store


@helper(inline="always")
def _entries(indptr: np.ndarray, i: int) -> range:
    """The positions of row i's entries."""
    return range(unsigned(indptr[i]), unsigned(indptr[i + 1]))


@loop(outputs=3)
def gram(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    b: np.ndarray,
    sqrt_weights: np.ndarray,
    counts: np.ndarray,
    partial: np.ndarray,
    total: np.ndarray,
) -> None:
    """partial + total = [H, A^H b], of shape (d, d + k), where H + H^H = A^H A. Each pair of entries is visited once.

    `counts` gets the number of entries in each column. After each RUN of them, that column's row of `partial` moves to
    `total`, and keeps the rounding error of that.
    """
    d = unsigned(counts.size)
    for i in range(indptr.size - 1):
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        end = unsigned(indptr[i + 1])
        for entry in _entries(indptr, i):
            column = unsigned(indices[entry])
            factor = np.conj(data[entry]) * sqrt_weight
            for target in range(b.shape[1]):
                partial[column, d + unsigned(target)] += factor * b[i, target]

            # Pair the entry with itself, which H + H^H counts twice, and with the later entries of its row.
            factor *= sqrt_weight
            partial[column, column] += 0.5 * factor * data[entry]
            for later in range(entry + unsigned(1), end):
                partial[column, unsigned(indices[later])] += factor * data[later]

            counts[column] += 1
            if counts[column] & (RUN - 1) == 0:  # RUN is a power of two
                for j in range(partial.shape[1]):
                    total[column, j], partial[column, j] = two_sum(total[column, j], partial[column, j])


@loop(outputs=2)
def gradient(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    b: np.ndarray,
    sqrt_weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    squares: np.ndarray,
) -> None:
    """A^H r in `out`, of shape (d, 2), and |r|^2 in `squares`, of shape (2,), for one residual r = b - A x.

    Each sum has its rounding error beside it, in the same cache line.
    """
    squares_total = squares_error = 0.0
    for i in range(indptr.size - 1):
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        fit = x[0] * 0  # real or complex, as x is
        if sqrt_weight == 0:
            continue
        for entry in _entries(indptr, i):
            fit += data[entry] * x[unsigned(indices[entry])]
        target = b[i, 0] if b.shape[1] else 0
        residual = target - sqrt_weight * fit
        squares_total, square_error = two_sum(squares_total, residual.real**2 + residual.imag**2)
        squares_error += square_error

        factor = residual * sqrt_weight
        for entry in _entries(indptr, i):
            column = unsigned(indices[entry])
            out[column, 0], error = two_sum(out[column, 0], np.conj(data[entry]) * factor)
            out[column, 1] += error
    squares[0] = squares_total
    squares[1] = squares_error


@loop(outputs=1)
def gram_times(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    sqrt_weights: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """A^H A vector, with plain sums. Each row is read from memory once."""
    for i in range(indptr.size - 1):
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        fit = vector[0] * 0  # real or complex, as the vector is
        if sqrt_weight == 0:
            continue
        for entry in _entries(indptr, i):
            fit += data[entry] * vector[unsigned(indices[entry])]
        factor = fit * sqrt_weight * sqrt_weight
        for entry in _entries(indptr, i):
            out[unsigned(indices[entry])] += np.conj(data[entry]) * factor


@loop(outputs=1)
def gram_times_four(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    sqrt_weights: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """`gram_times` for the real columns of a contiguous (d, 4) matrix. It takes hardly longer than for one."""
    source = at(vectors, 0, 0)
    target = at(out, 0, 0)
    for i in range(indptr.size - 1):
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        if sqrt_weight == 0:
            continue
        fits = splat_four(0)
        for entry in _entries(indptr, i):
            fits = fma(splat_four(data[entry]), load_four(source, indices[entry]), fits)
        factors = multiply(fits, splat_four(sqrt_weight * sqrt_weight))
        for entry in _entries(indptr, i):
            column = np.int64(indices[entry])
            store(target, 4 * column, fma(splat_four(data[entry]), factors, load_four(target, column)))


@loop(outputs=1)
def times_four(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out = a vectors, for real and contiguous matrices of four columns."""
    source = at(vectors, 0, 0)
    target = at(out, 0, 0)
    for i in range(indptr.size - 1):
        sums = splat_four(0)
        for entry in _entries(indptr, i):
            sums = fma(splat_four(data[entry]), load_four(source, indices[entry]), sums)
        store(target, 4 * i, sums)


@loop(outputs=2)
def column_squares(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    sqrt_weights: np.ndarray,
    row: np.ndarray,
    out: np.ndarray,
) -> None:
    """The squared norms of the columns of A in `out`, of shape (d, 2), each beside its rounding error.

    `row` has room for one dense row, in which repeated entries are summed before they are squared.
    """
    for i in range(indptr.size - 1):
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        if sqrt_weight == 0:
            continue
        for entry in _entries(indptr, i):
            row[unsigned(indices[entry])] += data[entry]
        for entry in _entries(indptr, i):
            column = unsigned(indices[entry])
            weighted = row[column] * sqrt_weight
            row[column] = 0
            out[column, 0], error = two_sum(out[column, 0], weighted.real**2 + weighted.imag**2)
            out[column, 1] += error


@loop(outputs=1)
def sparse_sketch(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    b: np.ndarray,
    sqrt_weights: np.ndarray,
    edges: np.ndarray,
    key_first: int,
    key_second: int,
    first_row: int,
    out: np.ndarray,
) -> None:
    """out += S [A b], for the columns of S from `first_row` on, with +-1 as their nonzeros.

    Each column of S has one nonzero in each slot, and slot s owns the rows of `out` from edges[s] to edges[s + 1].
    """
    d = out.shape[1] - b.shape[1]
    for i in range(indptr.size - 1):
        hashed_row = row_hash(key_first, key_second, first_row + i)
        sqrt_weight = np.float64(sqrt_weights[i]) if sqrt_weights.size else 1.0
        for slot in range(edges.size - 1):
            row, sign = sketch_entry(hashed_row, slot, edges[slot], edges[slot + 1])
            for entry in _entries(indptr, i):
                out[unsigned(row), unsigned(indices[entry])] += sign * sqrt_weight * data[entry]
            for target in range(b.shape[1]):
                out[row, d + target] += sign * b[i, target]


@loop(outputs=2)
def quadratic_forms(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    form: np.ndarray,
    sqrt_diagonal: np.ndarray,
    out: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """out[i] = a_i F a_i^H for each unweighted row a_i, where the (d, d) `form` F is positive semidefinite.

    bounds[i] = (sum_j |a_ij| sqrt(F_jj))^2 is at least the sum of the magnitudes of the terms, so it shows
    cancellation.
    """
    for i in range(indptr.size - 1):
        half = 0.0  # each pair of entries is visited once
        sqrt_bound = 0.0
        end = unsigned(indptr[i + 1])
        for entry in _entries(indptr, i):
            column = unsigned(indices[entry])
            inner = 0.5 * form[column, column] * np.conj(data[entry])
            for later in range(entry + unsigned(1), end):
                inner += form[column, unsigned(indices[later])] * np.conj(data[later])
            half += (data[entry] * inner).real
            sqrt_bound += abs(data[entry]) * sqrt_diagonal[column]
        out[i] = 2 * half
        bounds[i] = sqrt_bound * sqrt_bound

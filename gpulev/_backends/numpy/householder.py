"""Householder QR of a matrix in the cache by LAPACK, with or without column pivoting."""

from collections.abc import Callable

import numpy as np

from ..array_types import Array
from ..in_cache import Reduced
from . import lapack

# Rows in a block. Householder sums over more rows leave a null direction with more noise than the rank test allows for.
BLOCK_ROWS = 2048
_BLOCK_ROWS_PER_COLUMN = 8  # at least, so that stacking the blocks' triangles adds little work
# Columns from which `geqrt`, which is all matrix products, beats the routines that apply one reflection at a time.
RECURSIVE_FROM = 48
_MANY_TARGETS = 4
_PANEL = 32  # columns a step of `geqrt`
_WORK_PER_COLUMN = 66  # LAPACK's blocked routines want a panel of up to 64 numbers for each column, and two norms
_WORK_FOR_REFLECTORS = 65 * 64  # and `ormqr` wants room for one block reflector
_BLOCKED_PIVOTS_FROM = 128  # rows and columns, below which `geqp3` has no use for such a panel


def unpivoted(matrix: Array, scales: Array | None, b: Array) -> Reduced:
    """For a matrix that is not wide. The triangle of stacked blocks is that of their stacked triangles."""
    n, d = matrix.shape
    height = max(BLOCK_ROWS, _BLOCK_ROWS_PER_COLUMN * d)
    if n <= height:
        return _of_one_block(matrix, scales, b)
    blocks = [slice(start, start + height) for start in range(0, n, height)]
    parts = [_of_one_block(matrix[block], scales, b[block]) for block in blocks]
    triangles = np.concatenate([part.triangle for part in parts])
    projections = np.concatenate([part.projected_b for part in parts])
    return unpivoted(triangles, None, projections)


def pivoted(matrix: Array, scales: Array | None, b: Array) -> Reduced:
    """Pivoting is slow, and the triangle of a matrix has the same pivots. So a tall matrix is reduced first."""
    n, d = matrix.shape
    if n > max(BLOCK_ROWS, 2 * d) or (d >= RECURSIVE_FROM and n >= 2 * d):
        matrix, b, _ = unpivoted(matrix, scales, b)
        scales = None
    work_per_column = _WORK_PER_COLUMN if min(matrix.shape) > _BLOCKED_PIVOTS_FROM else 3
    packed = _scaled(matrix, scales)
    if packed.size >= lapack.UNLOCKED_FROM**2:
        order_from_one, multipliers = lapack.geqp3_in_place(packed, work_per_column * (d + 1))
    else:
        geqp3 = lapack.routine("geqp3", matrix.dtype)
        packed, order_from_one, multipliers, _, _ = geqp3(packed, work_per_column * (d + 1), True)
    return Reduced(_upper_part(packed), _projected(packed, multipliers, b), order_from_one - 1)


def with_reflections(matrix: Array) -> tuple[Array, Callable[[Array], Array]]:
    """R of a tall matrix, and a function that multiplies by the thin Q, which is not formed."""
    packed = lapack.fortran_copy(matrix)
    block_reflectors = lapack.geqrt_in_place(packed, _PANEL)

    def times_q(columns: Array) -> Array:
        padded = np.zeros((len(packed), columns.shape[1]), packed.dtype, order="F")
        padded[: len(columns)] = columns
        product, _ = lapack.routine("gemqrt", packed.dtype)(packed, block_reflectors, padded, "L", "N", True)
        return product

    return _upper_part(packed), times_q


def _of_one_block(matrix: Array, scales: Array | None, b: Array) -> Reduced:
    m = min(matrix.shape)
    scaled = _scaled(matrix, scales)
    if m < RECURSIVE_FROM:
        packed, multipliers, _, _ = lapack.routine("geqrf", matrix.dtype)(scaled, overwrite_a=True)
        return Reduced(_upper_part(packed), _projected(packed, multipliers, b))

    block_reflectors = lapack.geqrt_in_place(scaled, _PANEL)
    if b.size:
        gemqrt = lapack.routine("gemqrt", matrix.dtype)
        b, _ = gemqrt(scaled[:, :m], block_reflectors, b, "L", "C" if matrix.dtype.kind == "c" else "T")
    return Reduced(_upper_part(scaled), b[:m])


def _scaled(matrix: Array, scales: Array | None) -> np.ndarray:
    """A copy in Fortran order, for LAPACK to overwrite."""
    copy = lapack.fortran_copy(matrix)
    if scales is not None:
        copy *= scales
    return copy


def _upper_part(packed: np.ndarray) -> np.ndarray:
    """R, without the reflections that LAPACK stores below it."""
    m = min(packed.shape)
    upper = packed[:m].copy(order="F")
    places = np.arange(m)
    np.copyto(upper[:, :m].T, 0, where=places[:, None] < places)
    return upper


def _projected(packed: np.ndarray, multipliers: np.ndarray, b: Array) -> Array:
    """Q^H b, from the reflections that `geqrf` or `geqp3` has left."""
    m = len(multipliers)
    if not b.size:
        return b[:m]
    is_complex = packed.dtype.kind == "c"
    if b.shape[1] >= max(m, _MANY_TARGETS):  # then forming Q costs little, and one product is far faster than m updates
        q, _, _ = lapack.routine("ungqr" if is_complex else "orgqr", packed.dtype)(packed[:, :m], multipliers)
        return q.conj().T @ b
    name, transposition = ("unmqr", "C") if is_complex else ("ormqr", "T")
    # With the least workspace LAPACK applies one reflection at a time, which is faster for a single column.
    work = 1 if b.shape[1] == 1 else _WORK_PER_COLUMN * b.shape[1] + _WORK_FOR_REFLECTORS
    projected, _, _ = lapack.routine(name, packed.dtype)("L", transposition, packed[:, :m], multipliers, b, work)
    return projected[:m]

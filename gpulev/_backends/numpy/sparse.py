"""Sparse CPU kernels: SciPy's products for small matrices, compiled loops for large ones."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ... import _loading
from .. import hashing
from ..array_types import Array, DType, SparseMatrix, StoredMatrix
from ..arrays import abs2, adjoint
from ..csr_kernels import Csr, CsrKernels
from ..hashing import Key
from ..kernel_jobs.elimination import Eliminated, Glance
from ..kernels import LONG_ROW, RUN, Block, weigh
from . import pattern
from .buffers import aligned_zeros, sqrt_weights_or_empty, targets_or_empty
from .dense import BLOCK_BYTES, compiled_normal, sketch_columns

_SCIPY_RUN = RUN // 4  # terms that SciPy may add one after another; the errors of up to four levels add up
_COLUMN_BY_COLUMN = 12  # right-hand sides up to which a pass for each beats transposing the block
_STEPS_COLUMN_BY_COLUMN = 4  # vectors up to which SciPy multiplies by each faster than by all together

# Row norms come from a quadratic form only if it is cheaper than the product, and small beside the matrix.
_FORM_COLUMNS_PER_ENTRY = 4  # the fewest columns of the factor, for each entry in a row
_FORM_SIZE_PER_ENTRY = 8  # the most entries of the form, for each entry in the matrix
# A quadratic form this much smaller than its terms has lost 5 of float64's digits; such a row is done directly.
_CANCELLATION = 1e5


def _loops() -> ModuleType:
    return _loading.module(".sparse_loops", __package__)


def _scipy_sparse() -> ModuleType:
    return _loading.module("scipy.sparse")


def _to_scipy(a: Csr, dtype: DType | None = None) -> SparseMatrix:
    return _scipy_sparse().csr_array((a.data, a.indices, a.indptr), shape=a.shape, dtype=dtype)


def _csr_arrays(a: Csr) -> list[np.ndarray]:
    """The first three arguments of each compiled loop."""
    return [np.ascontiguousarray(part) for part in (a.data, a.indices, a.indptr)]


def _four_columns(height: int) -> np.ndarray:
    """Zeros whose rows never straddle two cache lines."""
    return aligned_zeros(1, 4 * height, np.dtype(float))[0, : 4 * height].reshape(height, 4)


def _by_fours(loop: Callable[[np.ndarray, np.ndarray], None], vectors: Array, height: int) -> Array:
    """The images of real vectors, in Fortran order, from a loop that takes four of them side by side."""
    d, k = vectors.shape
    images = np.empty((k, height))
    together = _four_columns(d)
    for first in range(0, k, 4):
        count = min(4, k - first)
        for place in range(count):
            together[:, place] = vectors[:, first + place]
        out = _four_columns(height)
        loop(together, out)
        images[first : first + count] = out.T[:count]
    return images.T


def compiled_product(matrix: SparseMatrix, vectors: Array) -> Array:
    """matrix @ vectors for a CSR matrix. For a few real vectors it is several times as fast as SciPy's."""
    if vectors.shape[1] == 1 or not vectors.dtype == matrix.dtype == np.float64:
        return matrix @ vectors
    return _by_fours(
        functools.partial(_loops().times_four, matrix.data, matrix.indices, matrix.indptr), vectors, matrix.shape[0]
    )


def adjoint_product(rows: SparseMatrix, right: SparseMatrix | Array) -> SparseMatrix:
    """rows^H right, with rounding errors that hardly grow with the number of rows. It is dense if `right` is.

    SciPy adds the terms of a sum one after another. So each long sum is cut into runs of _SCIPY_RUN terms, whose sums
    are the terms of the next level, until one run is left.
    """
    csr_array = _scipy_sparse().csr_array
    left = rows.T.conj(copy=False).tocsr()
    while True:
        runs_in_row = -(-np.diff(left.indptr) // _SCIPY_RUN)
        if runs_in_row.max(initial=0) <= 1:
            return left @ right

        # Give each run a row of its own, and sum the runs.
        run_ends = np.cumsum(runs_in_row)
        runs = int(run_ends[-1])
        first_runs = run_ends - runs_in_row
        row_offsets = left.indptr[:-1] - first_runs * _SCIPY_RUN
        run_starts = np.repeat(row_offsets, runs_in_row) + np.arange(runs) * _SCIPY_RUN
        split = csr_array((left.data, left.indices, np.r_[run_starts, left.indptr[-1]]), (runs, left.shape[1]))
        right = split @ right

        # What is left is to add up the runs of each row.
        left = csr_array((np.ones(runs), np.arange(runs), np.r_[0, run_ends]), (len(runs_in_row), runs))


@dataclass(frozen=True)
class ScipyKernels(CsrKernels):
    """Kernels that need no compilation."""

    eliminates = True
    have_gram_operator = True
    pair_flops = 400

    def block_bytes(self) -> int:
        return BLOCK_BYTES

    def transpose(self, a: Csr) -> StoredMatrix:
        return self.backend.as_sparse(_to_scipy(a).T)

    def shifted(self, a: Csr, shift: Array) -> StoredMatrix:
        """Only the columns with a nonzero shift fill in."""
        n = a.shape[0]
        columns = np.flatnonzero(shift)
        shift_in_each_row = Csr(
            data=np.tile(shift[columns], n),
            indices=np.tile(columns, n),
            indptr=np.arange(n + 1) * len(columns),
            shape=a.shape,
        )
        return self.backend.as_sparse(_to_scipy(a, shift.dtype) - _to_scipy(shift_in_each_row))

    def take(self, a: Csr, indices: Array, factors: Array, dtype: DType) -> Array:
        return weigh(self.backend, factors, _to_scipy(a)[indices].astype(dtype).toarray())

    def entry_rows(self, a: Csr) -> Array:
        return np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))

    def dense(self, block: Block) -> Array:
        return self._weighted(block).toarray()

    def times(self, block: Block, right: Array) -> Array:
        if self.row_width(block.a) > LONG_ROW:  # the sums along the rows need cutting into runs too
            return adjoint_product(self._upcast(block).T.conj(), right).astype(right.dtype)
        return self._weighted(block) @ right

    def adjoint_times(self, block: Block, rows: Array) -> Array:
        return adjoint_product(self._upcast(block), rows)

    def gram_operator(self, block: Block) -> Callable[[Array], Array]:
        rows = self._upcast(block)
        turned = rows.T.conj(copy=False)

        def times(vectors: Array) -> Array:
            if vectors.shape[1] > _STEPS_COLUMN_BY_COLUMN:
                return turned @ (rows @ vectors)
            return np.array([turned @ (rows @ vector) for vector in vectors.T]).T

        return times

    def glance(self, a: Csr) -> Glance:
        return pattern.glance(_to_scipy(a))

    def columns(self, a: Csr, chosen: Array) -> StoredMatrix:
        return self.backend.as_sparse(_to_scipy(a)[:, chosen])

    def square(self, block: Block) -> Array:
        rows = self._upcast(block)
        return adjoint_product(rows, rows).toarray()

    def sparse_square(self, block: Block, rough: bool, column: Array | None = None) -> SparseMatrix:
        rows = self._upcast(block)
        if column is not None:
            sparse = _scipy_sparse()
            rows = sparse.hstack([rows, sparse.csr_array(column)], "csr")
        if rough:
            return rows.T.conj(copy=False).tocsr() @ rows
        return adjoint_product(rows, rows)

    def schur(self, gram: SparseMatrix, penalty: Array | None, norms: Array) -> Eliminated:
        return _loading.module(".schur", __package__).Schur(gram, penalty, norms)

    def peaks(self, block: Block) -> Array:
        peaks = np.zeros(block.a.shape[1], block.a.data.real.dtype)
        np.maximum.at(peaks, block.a.indices, np.abs(self._weighted(block).data))
        if block.sqrt_weights is None:
            return peaks
        # A bad weight on a row without entries is seen nowhere else.
        largest_weight = block.sqrt_weights.max()
        nan_unless_finite = largest_weight - largest_weight
        return peaks + nan_unless_finite

    def row_squares(self, block: Block) -> Array:
        return self._squared_entries(block).sum(axis=1)

    def column_squares(self, block: Block) -> Array:
        return adjoint_product(self._squared_entries(block), np.ones(block.a.shape[0]))

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        rows = self._upcast(block)
        columns = sketch_columns(self.backend, self.row_numbers(block), key, size, nonzeros, rows.dtype)
        sketch = (columns @ rows).toarray()
        if block.b is None:
            return sketch
        return np.concatenate([sketch, columns @ block.b], axis=1)

    def _weighted(self, block: Block) -> SparseMatrix:
        """The block's matrix diag(sqrt_weights) a."""
        entries = self.weighted_entries(block.a, block.sqrt_weights)
        return _to_scipy(replace(block.a, data=entries))

    def _upcast(self, block: Block) -> SparseMatrix:
        """The block's matrix in double precision. Weighing it first would round, and so blur exact dependencies."""
        a = replace(block.a, data=self.backend.upcast(block.a.data))
        return self._weighted(block._replace(a=a))

    def _squared_entries(self, block: Block) -> SparseMatrix:
        """The squared magnitudes of the entries of the block's matrix. Repeated entries are summed first."""
        rows = self._upcast(block).copy()
        rows.sum_duplicates()
        rows.data = abs2(rows.data)
        return rows


class _QuadraticForm(NamedTuple):
    """The squared norm of the row a W is a (W W^H) a^H, which is far cheaper where a has few entries."""

    factor: Array  # (d, q): W
    form: Array  # (d, d): W W^H in double precision


@dataclass(frozen=True)
class CompiledSparseKernels(ScipyKernels):
    """Kernels that sum in double precision, whatever the stored one."""

    pair_flops = 64

    def normal(self, block: Block, key: Key, count: int) -> Array:
        return compiled_normal(block, key, count)

    def gram(self, block: Block, right: Array | None) -> tuple[Array, Array, Array]:
        if right is not None:
            return super().gram(block, right)
        b = targets_or_empty(block)
        d = block.a.shape[1]
        partial, total = np.zeros((2, d, d + b.shape[1]), self.backend.upcast_dtype(block.a.dtype))
        counts = np.zeros(d, np.int64)
        _loops().gram(*_csr_arrays(block.a), b, sqrt_weights_or_empty(block), counts, partial, total)
        flushed = np.flatnonzero(counts >= RUN)  # the other rows of `total` were never touched
        partial[flushed] += total[flushed]
        half = partial[:, :d]
        return half + adjoint(half), partial[:, d:], self.squares_of(b)

    def gradient(self, block: Block, x: Array) -> tuple[Array, Array]:
        k = x.shape[1]
        if k > _COLUMN_BY_COLUMN or k == 0 or self.row_width(block.a) > LONG_ROW:
            return super().gradient(block, x)
        if k == 1:
            return self._one_gradient(block, x)
        parts = []
        for target in range(k):
            b = None if block.b is None else block.b[:, [target]]
            parts.append(self._one_gradient(block._replace(b=b), x[:, [target]]))
        gradients, squares = zip(*parts, strict=True)
        return np.hstack(gradients), np.hstack(squares)

    def adjoint_times(self, block: Block, rows: Array) -> Array:
        if rows.shape[1] != 1 or block.sqrt_weights is not None or rows.dtype != block.a.dtype:
            return super().adjoint_times(block, rows)
        # That is the gradient at zero, whose loop transposes nothing.
        gradient, _ = self._one_gradient(block._replace(b=rows), np.zeros((block.a.shape[1], 1), rows.dtype))
        return gradient

    def schur(self, gram: SparseMatrix, penalty: Array | None, norms: Array) -> Eliminated:
        schur = super().schur(gram, penalty, norms)
        schur.multiply = compiled_product
        return schur

    def gram_operator(self, block: Block) -> Callable[[Array], Array]:
        operands = (*_csr_arrays(block.a), sqrt_weights_or_empty(block))
        loops = _loops()

        def times(vectors: Array) -> Array:
            d, k = vectors.shape
            if k > 1 and vectors.dtype.kind == "f":
                return _by_fours(functools.partial(loops.gram_times_four, *operands), vectors, d)
            images = np.zeros((k, d), vectors.dtype)
            for vector, image in zip(vectors.T, images, strict=True):
                loops.gram_times(*operands, np.ascontiguousarray(vector), image)
            return images.T

        return times

    def _one_gradient(self, block: Block, x: Array) -> tuple[np.ndarray, np.ndarray]:
        """`gradient` for one right-hand side."""
        vector = np.ascontiguousarray(self.backend.upcast(x[:, 0]))
        out = np.zeros((len(vector), 2), vector.dtype)
        squares = np.zeros(2)
        b = targets_or_empty(block)
        _loops().gradient(*_csr_arrays(block.a), b, sqrt_weights_or_empty(block), vector, out, squares)
        # Each sum gets its rounding error back.
        return out[:, :1] + out[:, 1:], squares[:1] + squares[1:]

    def column_squares(self, block: Block) -> Array:
        a = block.a
        sums = np.zeros((a.shape[1], 2))
        row = np.zeros(a.shape[1], self.backend.upcast_dtype(a.dtype))
        _loops().column_squares(*_csr_arrays(a), sqrt_weights_or_empty(block), row, sums)
        return sums[:, 0] + sums[:, 1]

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        b = targets_or_empty(block)
        sqrt_weights = sqrt_weights_or_empty(block)
        edges = hashing.slot_edges(size, nonzeros)
        out = np.zeros((size, block.a.shape[1] + b.shape[1]), self.backend.upcast_dtype(block.a.dtype))
        _loops().sparse_sketch(*_csr_arrays(block.a), b, sqrt_weights, edges, *key.as_integers(), block.start, out)
        return out * nonzeros**-0.5

    def row_operand(self, a: Csr, right: Array) -> Array | _QuadraticForm:
        d, q = right.shape
        if _FORM_COLUMNS_PER_ENTRY * self.row_width(a) > q or d**2 > _FORM_SIZE_PER_ENTRY * len(a.data):
            return right
        in_double = self.backend.upcast(right)
        return _QuadraticForm(factor=right, form=in_double @ adjoint(in_double))

    def row_norms(self, block: Block, right: Array | _QuadraticForm | None) -> Array:
        if not isinstance(right, tuple):
            return super().row_norms(block, right)
        factor, form = right
        norms, bounds = np.empty((2, block.a.shape[0]))
        _loops().quadratic_forms(*_csr_arrays(block.a), form, np.sqrt(form.diagonal().real), norms, bounds)

        # Multiply out the rows whose form has cancelled or is NaN, a block's worth of products at a time.
        is_accurate = norms * _CANCELLATION >= bounds
        inaccurate = np.flatnonzero(~is_accurate)
        step = max(1, BLOCK_BYTES // factor[0].nbytes)
        for start in range(0, len(inaccurate), step):
            rows = inaccurate[start : start + step]
            norms[rows] = abs2(_to_scipy(block.a)[rows] @ factor).sum(axis=1)

        if block.sqrt_weights is not None:
            norms = np.where(block.sqrt_weights == 0, 0, norms * block.sqrt_weights * block.sqrt_weights)
        return norms.astype(factor.real.dtype, copy=False)

"""The passes that sum products over the rows: the normal equations, their gradient, and the sizes of the columns."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from .._backends import Array, Block, DType, Kernels
from .._backends.array_types import SparseMatrix
from .._backends.kernels import Gram
from .blocking import Blocking
from .storage import ceil_divide

# Each block gives a whole result, which is then added to the others. To keep that cheap beside the products, a block
# is at least this many times as large as its result. A Gram matrix takes more if blocks are read in place, where their
# size costs no memory, and fewer if they are copied.
_BLOCK_OVER_RESULT = 4
_BLOCK_OVER_GRAM_IN_PLACE = 6
_BLOCK_OVER_GRAM_COPIED = 2

_SPARSE_GRAM_COLUMNS = 12  # the room, in numbers for each row, that is left for the temporaries of a sparse product
_SPARSE_GRAM_BLOCKS = 3  # for each worker, at the most
_SHARED_STEP_FROM = 1 << 18  # entries from which a step of an iteration repays waking the other threads


class GramPasses(Blocking):
    """Each of these reads the rows once, and returns sums in the backend's highest precision."""

    def gram(self, right: Array | None = None) -> Gram:
        """N^H N, N^H b and the squared norms of the columns of b, for N = M or N = M right."""
        right = self.for_kernels(right)
        d = self.shape[1]
        is_sparse = right is None and self.storage.kernels.sparse
        if right is not None:
            height = self.block_height(extra_columns=d, least=_BLOCK_OVER_GRAM_COPIED * d)
        elif is_sparse:
            height = self.block_height(least=self._rows_with(_BLOCK_OVER_RESULT * d * d))
        elif self._copies_blocks():
            height = self.block_height(least=_BLOCK_OVER_GRAM_COPIED * d)
        else:
            height = self.block_height(least=_BLOCK_OVER_GRAM_IN_PLACE * d)

        matrix, cross, b_squares = self._fold(
            "Gram matrix", lambda kernels, block: kernels.gram(block, right), height, products_only=not is_sparse
        )
        return Gram(matrix=matrix, cross=cross, b_squares=b_squares)

    def single_gram(self) -> Gram:
        """The result of `gram` for N = M, with the products in single precision."""
        height = self.block_height(least=_BLOCK_OVER_RESULT * self.shape[1])
        matrix, cross, b_squares = self._fold("Gram matrix", lambda kernels, block: kernels.single_gram(block), height)
        return Gram(matrix=matrix, cross=cross, b_squares=b_squares)

    def sparse_gram(self, rough: bool) -> SparseMatrix:
        """M^H M as a sparse matrix. With `rough`, its sums need only be accurate enough for a preconditioner."""
        # Each block's result may have entries for all columns, and adding up many of those is slow.
        least = self.shape[0] // (_SPARSE_GRAM_BLOCKS * self.storage.workers) + 1
        height = self.block_height(extra_columns=_SPARSE_GRAM_COLUMNS, least=least)
        return self.without_b()._fold("Gram matrix", lambda kernels, block: kernels.sparse_square(block, rough), height)

    def gradient(self, x: Array) -> tuple[Array, Array]:
        """M^H r (d, k) and the squared norms (k,) of the columns of r = b - M x. Without b, r = -M x."""
        k = x.shape[1]
        x = self.for_kernels(x)
        height = self.block_height(extra_columns=k, least=_BLOCK_OVER_RESULT * k)
        is_dense = not self.storage.kernels.sparse
        return self._fold("gradient", lambda kernels, block: kernels.gradient(block, x), height, products_only=is_dense)

    @property
    def _has_gram_operator(self) -> bool:
        return self.storage.kernels.have_gram_operator and self.storage.in_memory and not self.has_intercept

    @property
    def iteration_precision(self) -> DType:
        """The type of the products of `gram_operator`."""
        return self.backend.upcast_dtype(self.dtype) if self._has_gram_operator else self.dtype

    def gram_operator(self) -> Callable[[Array], Array]:
        """A function that multiplies by M^H M in one pass, for the steps of an iteration. The rows must have no b.

        Where the kernels allow it, each worker's block is made ready once and for all.
        """
        if not self._has_gram_operator:
            return lambda vectors: -self.gradient(vectors)[0]
        backend = self.storage.backend
        n = self.shape[0]
        is_shared = n * self.storage.kernels.row_width(self.storage.a) >= _SHARED_STEP_FROM
        height = ceil_divide(n, self.storage.workers) if is_shared else n
        job = self.job("gradient", lambda kernels, block: [kernels.gram_operator(block)], height)
        operators = self.storage.fold(job, operator.add)
        dtype = self.iteration_precision

        def times(vectors: Array) -> Array:
            vectors = backend.cast(vectors, dtype)
            if len(operators) == 1:
                return operators[0](vectors)
            images = backend.run_together(lambda worker, _: operators[worker](vectors), len(operators))
            return reduce(operator.add, images)

        return times

    def cross(self) -> tuple[Array, Array]:
        """M^H b and the squared norms of the columns of b, which is the gradient at zero."""
        if self.targets > 1 or self.storage.kernels.sparse:
            zeros = self.backend.xp.zeros((self.shape[1], self.targets), self.backend.upcast_dtype(self.dtype))
            return self.gradient(zeros)

        # For one column, a plain product reads the rows faster than the fused gradient.
        def product(kernels: Kernels, block: Block) -> tuple[Array, Array]:
            assert block.b is not None
            return kernels.backend.upcast(kernels.adjoint_times(block, block.b)), kernels.squares_of(block.b)

        return self._fold("gradient", product, self.block_height(extra_columns=1), products_only=True)

    def column_residuals(self, independent: Array, dependent: Array, x: Array) -> tuple[Array, Array]:
        """As `gradient`, for the `independent` columns of a dense M, with its `dependent` ones in place of b."""
        x = self.for_kernels(x)
        independent, dependent = self.storage.backend.send((independent, dependent))

        def of_block(kernels: Kernels, block: Block) -> tuple[Array, Array]:
            rows = kernels.dense(block)
            apart = Block(a=rows[:, independent], b=rows[:, dependent], sqrt_weights=None, start=block.start)
            return kernels.for_dense.gradient(apart, x)

        return self.without_b().summed("null space", of_block, columns=2 * self.shape[1])

    def adjoint_times(self, rows: Array) -> Array:
        """M^H rows, for `rows` of shape (n, q). M must have no weights."""

        def product(kernels: Kernels, block: Block) -> Array:
            assert block.b is not None
            return kernels.backend.upcast(kernels.adjoint_times(block, block.b))

        # As right-hand sides, `rows` is cut into blocks along with the matrix.
        paired = replace(self, b=self.storage.align(rows), b_scale=None)
        height = paired.block_height(least=_BLOCK_OVER_RESULT * rows.shape[1])
        return paired._fold("product", product, height, products_only=True)

    def column_squares(self) -> Array:
        """The squared norms of the columns of M."""
        return self._fold("column norms", lambda kernels, block: kernels.column_squares(block), self.block_height())

    def column_peaks(self) -> Array:
        """The largest magnitude in each column of [M b]. It is not finite where an entry is not."""
        maximum = self.storage.backend.xp.maximum
        return self._fold("range", lambda kernels, block: kernels.column_peaks(block), self.block_height(), maximum)

"""A sparse Gram matrix with unit diagonal, less the columns that can be eliminated exactly.

Columns with disjoint supports, like the dummies of one factor, form an identity block: G = [[I, B], [B^H, C]].
What is left of a system in G is one in the Schur complement S = C - B^H B. To solve G [y1; y2] = [g1; g2], solve
S y2 = g2 - B^H g1, and then y1 = g1 - B y2.
"""

import functools
import math
import operator
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..array_types import Array, SparseMatrix
from ..arrays import abs2, adjoint
from .column_graph import ColumnGraph, independent_columns
from .fill import seconds_to_factor
from .sparse import adjoint_product

_FILL = 8  # products for each entry of G, up to which S is formed
_PANEL = 32  # vectors that are expanded at once
# A hub is a column that meets more than this share of all columns, and more than that many.
_HUB_SHARE = 1 / 8
_HUB_LINKS = 16
# The time of a step: for its calls from Python, for each entry of S, and for each column.
_CALL_SECONDS = 6e-5
_ENTRY_SECONDS = 1.2e-9
_COLUMN_SECONDS = 1e-8
_SHIFT = 1e-8  # makes a singular S regular. Less would amplify rounding errors along its null space
_ZERO = 1e-11  # what rounding leaves on the diagonal for a column that the eliminated ones explain


class Schur:
    """G, its blocks, and the operations with S. Vectors are the columns of dense arrays.

    G is the given Gram matrix with norms^2 as its diagonal, which adds the penalty, and with each row and column
    divided by its norm. A zero column counts as eliminated, and gets zeros.
    """

    STEPS_OF_AN_ESTIMATE = 64  # that take several times as long as finding `factor_seconds`

    multiply = staticmethod(operator.matmul)  # for the steps. The compiled kernels put a loop of theirs here

    live: np.ndarray  # flags the columns that have an entry or a penalty
    gram: SparseMatrix  # G, in the original order of the columns
    chosen: np.ndarray  # flags the eliminated columns
    first: np.ndarray  # their positions
    rest: np.ndarray  # the positions of the others, which are the columns of S
    coupling: SparseMatrix  # B
    back: SparseMatrix  # B^H
    corner: SparseMatrix  # C

    def __init__(self, gram: SparseMatrix, penalty: Array | None, norms: Array) -> None:
        diagonal = gram.diagonal()
        penalized = diagonal.real if penalty is None else diagonal.real + penalty
        self.live = penalized > 0

        self.gram = (gram + scipy.sparse.diags_array(norms * norms - diagonal)).tocsr()
        self.gram.data /= norms[self.gram.indices]
        self.gram.data /= np.repeat(norms, np.diff(self.gram.indptr))

        self.chosen = independent_columns(self.gram)
        self.first = np.flatnonzero(self.chosen)
        self.rest = np.flatnonzero(~self.chosen)
        lower_blocks = self.gram[self.rest]
        self.back = lower_blocks[:, self.first]
        self.corner = lower_blocks[:, self.rest]
        self.coupling = self.back.T.conj().tocsr()

    def __getstate__(self) -> dict[str, object]:
        """The factor cannot be pickled, and is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_factor", "multiply")}

    @property
    def size(self) -> int:
        """The number of columns of S."""
        return len(self.rest)

    @property
    def products(self) -> float:
        """The number that B^H B takes."""
        return float((np.diff(self.coupling.indptr).astype(float) ** 2).sum())

    def reduced(self, vectors: Array) -> Array:
        """The right side g2 - B^H g1 for S, given that for G."""
        return vectors[self.rest] - self.back @ vectors[self.first]

    def expanded(self, solution: Array, vectors: Array | None = None) -> Array:
        """The solution for G, given that for S, where the right side for G was `vectors` or zero."""
        whole = np.empty((len(self.chosen), solution.shape[1]), np.result_type(solution.dtype, self.gram.dtype))
        whole[self.rest] = solution
        whole[self.first] = -(self.coupling @ solution)
        if vectors is not None:
            whole[self.first] += vectors[self.first]
        return whole

    def expanded_gram(self, solutions: Array) -> Array:
        """E^H E = Y^H (I + B^H B) Y for E = expanded(Y), without forming E, which has a row for every column of G."""
        images = []
        for start in range(0, solutions.shape[1], _PANEL):
            panel = solutions[:, start : start + _PANEL]
            images.append(panel + self.back @ (self.coupling @ panel))
        return adjoint(solutions) @ np.hstack(images)

    def dense(self) -> Array:
        """S as a dense matrix."""
        return (self.corner - adjoint_product(self.coupling, self.coupling)).toarray()

    def times(self, vectors: Array) -> Array:
        """S vectors."""
        if self._formed is None:
            return self.multiply(self.corner, vectors) - self.multiply(self.back, self.multiply(self.coupling, vectors))
        return self.multiply(self._formed, vectors)

    def levels(self, search: bool) -> list[np.ndarray]:
        """Nested sets of columns with their components, as `column_graph` defines them.

        Without a `search`, only the hubs are taken out.
        """
        graph = ColumnGraph(self.gram, self.chosen)
        return graph.searched_levels() if search else graph.levels_without(self._is_hub)

    def submatrices(self) -> Iterator[tuple[np.ndarray, "Schur"]]:
        """G without its largest factor, and without its second largest, each with the columns that it keeps."""
        factors = ColumnGraph(self.gram, self.chosen).factors()
        if len(factors) < 3:  # one factor alone has no null space
            return
        for factor in factors[:2]:
            kept = np.flatnonzero(~factor)
            yield kept, Schur(self.gram[kept][:, kept], penalty=None, norms=np.ones(len(kept)))

    # Preconditioning. It starts with the diagonal of S, and can move up to a sparse factor.

    @functools.cached_property
    def step_seconds(self) -> float:
        """The estimated time of a step of conjugate gradients with the diagonal."""
        entries = 2 * self.coupling.nnz + self.corner.nnz if self._formed is None else self._formed.nnz
        return _CALL_SECONDS + entries * _ENTRY_SECONDS + self.size * _COLUMN_SECONDS

    @functools.cached_property
    def factor_seconds(self) -> float:
        """The estimated time of `factor`, which is infinite if there can be none."""
        if self._formed is None or not len(self._factored_columns):
            return math.inf
        return seconds_to_factor(self._formed[self._factored_columns][:, self._factored_columns])

    @property
    def is_factored(self) -> bool:
        return "_factor" in vars(self)

    def factor(self) -> None:
        """Make a sparse factor of the part of S that is free of hubs, for `precondition` to solve with."""
        assert self._formed is not None
        block = self._formed[self._factored_columns][:, self._factored_columns]
        shifted = (block + _SHIFT * scipy.sparse.eye_array(block.shape[0])).tocsc()
        # Pivots on the diagonal, in a minimum-degree order, make this a Cholesky factorization in effect.
        self._factor = scipy.sparse.linalg.splu(
            shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def precondition(self, vectors: Array) -> Array:
        """An approximate inverse of S, times the vectors."""
        solution = self._inverse_diagonal[:, None] * vectors
        if not self.is_factored:
            return solution
        columns = self._factored_columns
        right_side = vectors[columns]
        if self.gram.dtype.kind != "c" and right_side.dtype.kind == "c":
            solution[columns] = self._factor.solve(right_side.real) + 1j * self._factor.solve(right_side.imag)
        else:
            solution[columns] = self._factor.solve(right_side)
        return solution

    @functools.cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        """Zero for a column that the eliminated ones explain."""
        diagonal = 1 - np.bincount(self.coupling.indices, abs2(self.coupling.data), self.size)
        return np.where(diagonal > _ZERO, 1 / np.maximum(diagonal, _ZERO), 0)

    @functools.cached_property
    def _factored_columns(self) -> np.ndarray:
        return np.flatnonzero(~self._is_hub[self.rest] & (self._inverse_diagonal > 0))

    @functools.cached_property
    def _formed(self) -> SparseMatrix | None:
        """S as a sparse matrix, or None if it might fill in too much."""
        if self.products > _FILL * self.gram.nnz:
            return None
        return self.corner - self.back @ self.coupling

    @functools.cached_property
    def _is_hub(self) -> np.ndarray:
        """Flags the columns of G that meet many others, such as an intercept or a year."""
        return np.diff(self.gram.indptr) > max(_HUB_SHARE * len(self.chosen), _HUB_LINKS)

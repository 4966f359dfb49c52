"""The cost model: estimated seconds for the passes over some rows. Only ratios between them matter."""

import functools
import math

from .._backends import epsilon
from .._backends.arrays import single_dtype
from .._rows import Rows

SKETCH_NONZEROS = 4  # in a column of S: one loses directions of coherent matrices, and eight do little better than four

_SKETCH_RATIOS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # of a sketch's rows to its columns
_LEAST_SKETCH = 512  # a sketch this small costs nothing, and rows rarely collide in it
_SKETCH_ENTRY_BYTES = 192  # the reading that an entry of a large sketch is worth, in cache misses and copies
_HASHING_UPDATES = 16  # updates of a sketch that take as long as finding a row's place in it
_SINGLE_ROUNDS = 2.5  # of refinement after a Gram pass in single precision, at five or more digits each
_DIGITS_SHARE = 0.7  # of the precision's digits that iterations have to gain; the sketched solution has the rest
_QR_HALF_SPEED = 400  # columns at which QR reaches half the speed of a matrix product
_QR_ROW_FLOPS = 6000  # what a row costs in copies and calls, however short it is
_TRIANGULAR = 0.75  # the share of a full product's time that a triangular one takes
_SPARSE_SLOWDOWN = 8  # an indexed update costs about this many entries of a vectorised one
_STEP_VECTORS = 10  # of d entries, that a step of conjugate gradients reads from memory
_VECTORS_IN_A_PASS = 3  # of such a step, that take about as long as one
_STEP_WAITS = 6  # for a GPU, in such a step
_DENSE_ENTRY_BYTES = 200  # the traffic for each entry of a dense Gram matrix, until it is a factor
_STEP_CALL_SECONDS = 1e-4  # Python's share of it
_ELIMINATION_READS = 30  # of the matrix, that take as long as elimination
_ELIMINATION_READS_PER_ENTRY = 8  # and so many more for each entry in a row


class Costs:
    """`solving` says that a solution is wanted, and `exact` that the factor has to be exact by itself."""

    def __init__(self, rows: Rows, solving: bool = True, exact: bool = False) -> None:
        storage = rows.storage
        self.solving = solving
        self.exact = exact
        self.n, self.d = rows.shape
        self.targets = rows.targets
        self.eps = epsilon(rows.dtype)
        self.itemsize = rows.dtype.itemsize
        self.is_sparse = storage.kernels.sparse
        self.is_remote = storage.read_speed < math.inf and not storage.exports  # on a disk or a cluster
        self.row_entries = storage.kernels.row_width(storage.a)
        self.pair_flops = storage.kernels.pair_flops
        self.slowdown = _SPARSE_SLOWDOWN if self.is_sparse else 1

        self.machine = storage.backend.machine(rows.dtype)
        self.single_flops = storage.backend.machine(single_dtype(rows.dtype)).flops
        self.algebra_flops = rows.backend.machine(rows.backend.upcast_dtype(rows.dtype)).flops  # between passes

        stored_words = 2 * self.row_entries if self.is_sparse else self.row_entries  # with the indices
        row_bytes = (stored_words + self.targets) * self.itemsize
        self.read = self.n * row_bytes / min(self.machine.bandwidth, storage.read_speed)

    # Single passes

    def _pass(self, flops_per_row: float) -> float:
        return max(self.read, self.n * flops_per_row / self.machine.flops)

    def product(self, columns: float) -> float:
        """M times a dense matrix of so many columns."""
        return self._pass(2 * self.row_entries * columns * self.slowdown)

    def gradient(self) -> float:
        return self.product(2 * self.targets) + self.machine.latency

    def gram(self) -> float:
        """With its Cholesky factor."""
        return self.product(self.row_entries * self.slowdown / 2 + self.targets) + self.d**3 / self.algebra_flops

    def second_gram(self) -> float:
        """That of M times a triangular whitener."""
        gram_pass = self._pass(self.d * (self.d + 2 * self.targets))
        return self.product(_TRIANGULAR * self.d) + gram_pass + 3 * self.d**3 / self.algebra_flops

    def _qr_flops(self, rows: int) -> float:
        columns = self.d + self.targets
        return 2 * max(rows - columns / 3, 0) * columns * (columns + _QR_HALF_SPEED) + rows * _QR_ROW_FLOPS

    def qr(self) -> float:
        rereads = min(self.machine.qr_reads, self.d + 1) - 1
        rereading = rereads * self.n * self.d * self.itemsize / self.machine.bandwidth
        return self.read + rereading + self._qr_flops(self.n) / self.machine.flops

    def sketch(self, size: int, nonzeros: int | None = SKETCH_NONZEROS) -> float:
        """Making a sketch, which is Gaussian for None, and its QR factorization."""
        if nonzeros is None:
            making = self.product(size)
        else:
            updates = self.n * nonzeros * (self.row_entries * self.slowdown + self.targets + _HASHING_UPDATES)
            making = self.read + updates / self.machine.scatter
        moving = size * self.d * _SKETCH_ENTRY_BYTES / self.machine.bandwidth
        return making + moving + self._qr_flops(size) / self.algebra_flops

    # The ladder of a sparse matrix

    def iteration_step(self) -> float:
        """For all right-hand sides, and for a probe of the null space beside them."""
        vectors = _STEP_VECTORS * min(self.n, self.d) * self.itemsize / self.machine.bandwidth
        one_vector = self.n * (self.row_entries + 1) * self.itemsize / self.machine.bandwidth + vectors
        return (
            max((self.targets + 1) / _VECTORS_IN_A_PASS, 1) * one_vector
            + _STEP_WAITS * self.machine.latency
            + _STEP_CALL_SECONDS
        )

    def sparse_gram_and_factor(self) -> float:
        """For the smaller of the two Gram matrices."""
        size, length = sorted((self.n, self.d))
        pairs = (self.n * self.row_entries) ** 2 / length
        forming = pairs * self.pair_flops / self.machine.flops + size**2 * _DENSE_ENTRY_BYTES / self.machine.bandwidth
        return 2 * self.read + forming + size**3 / self.algebra_flops

    def elimination(self) -> float:
        """Forming the sparse Gram matrix, and looking for structure in it."""
        return self.read * (_ELIMINATION_READS + _ELIMINATION_READS_PER_ENTRY * self.row_entries)

    # Sizes of sketches. See "Sketch sizes" in docs/theory.md.

    @property
    def gram_sketch_size(self) -> int:
        return max(2 * self.d, _LEAST_SKETCH)

    @functools.cached_property
    def iterate_sketch_size(self) -> int:
        """A larger sketch costs more to factor, and saves steps."""
        return min((max(ratio * self.d, _LEAST_SKETCH) for ratio in _SKETCH_RATIOS), key=self._sketch_and_iterate)

    def _sketch_and_iterate(self, size: int) -> float:
        rate = math.sqrt(self.d / size)  # by which a step shrinks the error
        steps = _DIGITS_SHARE * math.log(self.eps) / math.log(rate) + 3
        applying_the_factor = 32 * self.d**2 / self.machine.bandwidth
        return self.sketch(size) + steps * (self.gradient() + applying_the_factor)

    # Whole routes

    def _refinement(self, rounds: float) -> float:
        return rounds * self.gradient() if self.solving else 0.0

    def by_gram(self) -> float:
        return self.gram() + self._refinement(1)

    def by_single_gram(self) -> float:
        """Never for a factor that has to be exact, which would then need a dear second pass."""
        return math.inf if self.exact else self.single_gram()

    def single_gram(self) -> float:
        """With its conversion and refinement. Never where passes come from a disk or a cluster, as this takes more."""
        is_faster = self.single_flops != self.machine.flops
        if self.is_sparse or self.is_remote or not is_faster:
            return math.inf
        products = self.n * self.d * (self.d + 2 * self.targets) / self.single_flops
        return self.read / 2 + products + 3 * self.d**3 / self.algebra_flops + self._refinement(_SINGLE_ROUNDS)

    def by_sketch_gram(self) -> float:
        return self.sketch(self.gram_sketch_size) + self.second_gram() + self._refinement(2)

    def by_sketch_iterate(self) -> float:
        if not self.solving:
            return math.inf
        making_exact = self.second_gram() if self.exact else 0.0
        return self._sketch_and_iterate(self.iterate_sketch_size) + making_exact

    def by_qr(self) -> float:
        return self.qr() + self._refinement(2)

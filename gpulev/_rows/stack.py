"""A batch of problems that fit in the cache, which are called its members.

The batch is cut into slabs of members. The rows of a slab are a `Slab` where the backend has fused passes for them, and
a `Whole` otherwise. Both work in double precision, with a first axis that runs over the members.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Array, DType, Flag, InCacheBackend, T
from .._backends.arrays import map_arrays
from .._backends.in_cache import Piece
from .._backends.kernels import Gram
from .._backends.members import Gathered, MemberKernels
from .storage import ceil_divide
from .whole import Whole, weighted

_FLOAT64 = np.dtype(np.float64)

# For the size of a slab, the arrays that a member needs are counted like this.
_COPIES_PER_ROW = 2  # of b and of the weights: as gathered, and as the kernels read them
_SMALL_MATRICES = 8  # of shape (min(n, d), d + k): the Gram matrix, its factor, the inverse and temporaries
_THREADED_FROM = 1 << 24  # bytes of all members, from which threads save more than they cost
_THREADED_FLOPS = 1e7  # of their Gram matrices, likewise


class Members(NamedTuple):
    """One operand of all members: that of member i is array[places[i]]. So members may share their data."""

    array: Array
    places: np.ndarray  # (members,), on the host


class Slab(NamedTuple):
    """Some real, tall members, ready for the fused passes. Their matrices are neither copied nor weighted."""

    backend: InCacheBackend
    kernels: MemberKernels
    members: Gathered
    dtype: DType  # of the caller's data, and so of x
    precision: DType = _FLOAT64  # of the products

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.members.places), *self.members.a.shape[1:])

    def whole(self, members: Array | None = None) -> Whole:
        """All or some of the members, for a factor that needs their entries."""
        chosen = slice(None) if members is None else members
        a, places, b, sqrt_weights = self.members
        sqrt_weights = None if sqrt_weights is None else sqrt_weights[chosen]
        a = weighted(self.backend, a[places[chosen]], sqrt_weights, _FLOAT64)
        b = a[..., :0] if b is None else self.backend.arranged(b[chosen], _FLOAT64)
        return Whole(backend=self.backend, a=a, b=b, dtype=self.dtype)

    def gram(self) -> Gram:
        d = self.members.a.shape[2]
        joint = self.backend.arranged_factor(self.kernels.gram(self.members))  # of [M b]
        return Gram(matrix=joint[:, :d, :d], cross=joint[:, :d, d:], b_squares=joint.diagonal(0, 1, 2)[:, d:])

    def cross(self) -> tuple[Array, Array]:
        """M^T b and the squared norms of the columns of b."""
        count, _, d = self.shape
        assert self.members.b is not None
        return self.gradient(self.backend.xp.zeros((count, d, self.members.b.shape[2])))

    def gradient(self, x: Array) -> tuple[Array, Array]:
        """M^T r (members, d, k) and the squared norms (members, k) of the columns of r = b - M x."""
        joint = self.backend.arranged_factor(self.kernels.gradient(self.members, x))
        return joint[:, :-1], joint[:, -1]

    def row_norms(self, upper: Array) -> Array:
        """The squared norms of the rows of M upper, for upper triangular matrices."""
        return self.kernels.row_norms(self.members, upper)

    def zero_targets(self) -> Flag:
        """Which right-hand sides of which members are zero."""
        b = self.members.b
        if b is None:
            return False
        return (b == 0).all(axis=1)


class Stack(NamedTuple):
    """All members, as the caller gave them."""

    backend: InCacheBackend
    kernels: MemberKernels | None
    dtype: DType
    a: Members  # each (n, d)
    b: Members | None  # each (n, k)
    weights: Members | None  # each (n,)
    ridge: Members | None  # each a number

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.a.places), *self.a.array.shape[1:])

    def slabs(self) -> list[slice]:
        """Runs of members that stay in the cache between the passes, and that keep all threads equally busy."""
        count = self.shape[0]
        workers = self._workers()
        members_in_cache = max(1, self.backend.slab_bytes // self._member_bytes())
        rounds = ceil_divide(count, members_in_cache * workers)
        length = ceil_divide(count, rounds * workers)
        return [slice(first, min(first + length, count)) for first in range(0, count, length)]

    def each(self, task: Callable[[Piece], T], pieces: Sequence[Piece]) -> list[T]:
        """The task's result for each piece of the batch. A bad member shows as NaN in its own results."""
        return self.backend.shared_out(task, pieces, flops=math.inf if self._workers() > 1 else 0)

    def map(self, task: Callable[[slice], T]) -> T:
        """The task's results for all slabs, joined along the axis of the members."""
        results = self.each(task, self.slabs())
        return map_arrays(lambda *parts: self.backend.xp.concatenate(parts), *results)

    def rows(self, chosen: slice) -> Slab | Whole:
        backend = self.backend
        b = self._gathered(self.b, chosen)
        weights = self._gathered(self.weights, chosen)
        if self.kernels is None:
            a = self._gathered(self.a, chosen)
            assert a is not None
            return Whole.of(backend, a, b, weights, self.dtype)

        # The matrices stay where they are if the kernels can read them. Otherwise each is copied once.
        a = self.a.array
        places = self.a.places[chosen]
        if not self.kernels.reads_in_place(a):
            distinct, places = np.unique(places, return_inverse=True)
            a = backend.xp.ascontiguousarray(a[backend.asarray(distinct)], dtype=_FLOAT64)

        sqrt_weights = None if weights is None else backend.xp.sqrt(backend.cast(weights, _FLOAT64))
        if b is not None:
            b = _weighted_for_kernels(backend, b, sqrt_weights)
        members = Gathered(a=a, places=backend.asarray(places), b=b, sqrt_weights=sqrt_weights)
        return Slab(backend=backend, kernels=self.kernels, members=members, dtype=self.dtype)

    def penalty(self, chosen: slice) -> Array | None:
        """The ridges, of shape (members, 1, 1). A negative one becomes NaN, so that its member fails."""
        ridge = self._gathered(self.ridge, chosen)
        if ridge is None:
            return None
        ridge = self.backend.cast(ridge, _FLOAT64)
        return self.backend.xp.where(ridge >= 0, ridge, math.nan)[:, None, None]

    def _gathered(self, operand: Members | None, chosen: slice) -> Array | None:
        """An operand with one entry along its first axis for each of the chosen members."""
        if operand is None:
            return None
        is_shared = len(operand.array) < len(operand.places)
        if not is_shared:
            return operand.array[chosen]
        return operand.array[self.backend.asarray(operand.places[chosen])]

    def _workers(self) -> int:
        count, n, d = self.shape
        is_large = count * self._member_bytes() >= _THREADED_FROM or count * n * d * min(n, d) >= _THREADED_FLOPS
        return self.backend.workers() if is_large else 1

    def _member_bytes(self) -> int:
        """About how much memory each further member of a slab takes."""
        matrices, n, d = self.a.array.shape
        k = 0 if self.b is None else self.b.array.shape[2]
        # The fused passes read a matrix that all members share in its one place.
        matrix_entries = n * d if matrices > 1 or self.kernels is None else 0
        other_entries = _COPIES_PER_ROW * n * (k + 1) + _SMALL_MATRICES * min(n, d) * (d + k)
        return (matrix_entries + other_entries) * self.backend.upcast_dtype(self.dtype).itemsize


def _weighted_for_kernels(backend: InCacheBackend, b: Array, sqrt_weights: Array | None) -> Array:
    """As `weighted`, but with each member's entries together, whatever order the backend's own products prefer."""
    b = backend.xp.ascontiguousarray(b, dtype=_FLOAT64)
    if sqrt_weights is None:
        return b
    factors = sqrt_weights[..., None]
    return factors * b if backend.certainly(factors != 0) else backend.xp.where(factors == 0, 0, factors * b)

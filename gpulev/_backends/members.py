"""The interface of the fused passes for a batch of small real matrices, which are called its members."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .array_types import Array


class Gathered(NamedTuple):
    """Member i is M = diag(sqrt_weights[i]) a[places[i]], with the right-hand sides b[i].

    A row whose weight is zero counts as zero, whatever it holds.
    """

    a: Array  # (matrices, n, d): several members may share a matrix
    places: Array  # (members,)
    b: Array | None  # (members, n, k), already weighted
    sqrt_weights: Array | None  # (members, n)


class MemberKernels(ABC):
    """Each kernel works on all members at once, in float64. The first axis of a result runs over the members."""

    @abstractmethod
    def reads_in_place(self, a: Array) -> bool:
        """Whether the kernels can read matrices of this type and layout without a copy."""

    @abstractmethod
    def gram(self, members: Gathered) -> Array:
        """N^T N for N = [M b], of shape (members, d + k, d + k). Of b^T b, only the diagonal has to be there."""

    @abstractmethod
    def gradient(self, members: Gathered, x: Array) -> Array:
        """M^T r for r = b - M x, with the squared norms of r as one more row: (members, d + 1, k)."""

    @abstractmethod
    def row_norms(self, members: Gathered, upper: Array) -> Array:
        """The squared norms of the rows of M upper, of shape (members, n), for upper triangular matrices."""

    @abstractmethod
    def triangle(self, members: Gathered) -> Array:
        """R of the QR factorization of M, which must have no weights."""

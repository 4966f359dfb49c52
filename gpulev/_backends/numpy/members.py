"""Batches on the CPU. A member's rows go through the same tiles as those of a large matrix."""

import numpy as np

from ..arrays import Array
from ..members import Gathered, MemberKernels
from . import member_loops as loops
from . import narrow
from .buffers import MOST_TILE_ROWS, aligned_zeros, round_up
from .narrow import Narrow

_TILE_HEIGHT = 128  # as for the widest tiles of a large matrix
_FLOAT64 = np.dtype(np.float64)


class CompiledMembers(MemberKernels):
    def reads_in_place(self, a: Array) -> bool:
        if a.dtype not in (np.float32, np.float64) or not np.asarray(a).flags.aligned:
            return False
        member_strides = a.strides[1:]
        return a.itemsize in member_strides and min(member_strides) > 0

    def gram(self, members: Gathered) -> Array:
        b = _targets_or_empty(members)
        d = members.a.shape[2]
        width = d + b.shape[2]
        if _is_narrow(members):
            gram = Narrow.of_members(members).gram()
            out = np.zeros((len(b), width, width))
            out[:, :d, :d] = gram.matrix
            out[:, :d, d:] = gram.cross
            out[:, d:, :d] = gram.cross.swapaxes(1, 2)
            np.einsum("mjj->mj", out)[:, d:] = gram.b_squares
            return out
        tile = _new_tile(_TILE_HEIGHT, width)
        partial = _new_tile(width, width)
        total = _new_tile(width, width)
        out = np.empty((len(b), width, width))
        loops.gram(members.a, members.places, b, *_shift_and_weights(members), tile, partial, total, out)
        return out

    def gradient(self, members: Gathered, x: Array) -> Array:
        if _is_narrow(members):
            return Narrow.of_members(members).gradient(x)
        count, d, k = x.shape
        b = _targets_or_empty(members)
        tile = _new_tile(_TILE_HEIGHT, d)
        x_columns = aligned_zeros(k, d, _FLOAT64)
        partial = aligned_zeros(k, d, _FLOAT64)
        total = aligned_zeros(k, d, _FLOAT64)
        out = np.empty((count, d + 1, k))
        loops.gradient(
            members.a, members.places, b, x, *_shift_and_weights(members), tile, x_columns, partial, total, out
        )
        return out

    def row_norms(self, members: Gathered, upper: Array) -> Array:
        if _is_narrow(members):
            return Narrow.of_members(members).row_norms(upper)
        _, n, d = members.a.shape
        # In a triangle, a vector of columns is as deep as its last column.
        depths = np.minimum(np.arange(loops.LANES, d + loops.LANES, loops.LANES), d)
        tile = _new_tile(_TILE_HEIGHT, d)
        right = _new_tile(d, d)
        product = _new_tile(_TILE_HEIGHT, d)
        out = np.empty((len(upper), n))
        loops.row_norms(
            members.a, members.places, upper, depths, *_shift_and_weights(members), tile, right, product, out
        )
        return out

    def triangle(self, members: Gathered) -> Array:
        r_factors = np.linalg.qr(members.a[members.places], mode="r")
        return np.asarray(r_factors)  # an array already, but NumPy's stubs declare the pair (Q, R) for every mode


def _is_narrow(members: Gathered) -> bool:
    return narrow.suits(members.a.shape[2], targets=0 if members.b is None else members.b.shape[2])


def _new_tile(rows: int, columns: int) -> np.ndarray:
    return aligned_zeros(round_up(rows, MOST_TILE_ROWS), columns, _FLOAT64)


def _targets_or_empty(members: Gathered) -> Array:
    """b as the loops take it: with no columns if it is missing."""
    if members.b is None:
        return np.empty((len(members.places), members.a.shape[1], 0))
    return members.b


def _shift_and_weights(members: Gathered) -> tuple[np.ndarray, np.ndarray]:
    """The loops' arguments `no_shift` and `sqrt_weights`."""
    no_shift = np.empty((0, 0), members.a.dtype)
    if members.sqrt_weights is None:
        return no_shift, np.empty((len(members.places), 0))
    return no_shift, np.ascontiguousarray(members.sqrt_weights)

"""A wide matrix that is held whole, as it looks with unit columns: its Gram matrix, its rank and its range.

If M^H = Z T, then T^H has the singular values and the left singular vectors of M. Pivoting is slow, and so is spared
all but that square.
"""

import operator
from functools import reduce
from typing import NamedTuple

from ..._backends import Array, adjoint
from ..._backends.in_cache import Reduced
from ..._rows.whole import Whole
from ..equations import PlainProblem
from ..guards import safe_norms
from .householder import all_directions, by_pivots

EVEN = 4  # columns whose norms are within this factor change the condition by no more
ALIKE = 2  # and within this factor they leave the rank as uncertain as the cutoff itself is
_BLOCK_ENTRIES = 1 << 16
_LEAST_BLOCK_SQUARES = 4  # n x n squares in a block, so that adding up the Gram matrices costs little


class Range(NamedTuple):
    """For unit columns."""

    basis: Array | None  # (n, rank), orthonormal. None if the rank is n
    condition: Array
    dropped_norm: float  # of what lies outside the basis


def range_of(problem: PlainProblem[Whole], triangle: Array) -> Range | None:
    """`triangle` is T for unit columns of M. None where the rank would take an SVD."""
    backend = problem.rows.backend
    xp = backend.xp
    n, d = problem.rows.shape
    full = all_directions(problem, Reduced(triangle=triangle, projected_b=triangle[:, :0]))
    if full is not None:
        return Range(basis=None, condition=full.condition, dropped_norm=0.0)

    # With the identity in place of b, the reflections give Q^H itself.
    ones = xp.ones(n)
    reduced = backend.pivoted_qr(adjoint(triangle), ones, xp.eye(n, dtype=triangle.dtype))
    kept = by_pivots(problem, reduced, ones, height=d)
    rank = int(kept.rank)
    if not (kept.is_reliable and rank):
        return None
    return Range(
        basis=adjoint(kept.projected_b) if rank < n else None,
        condition=kept.condition,
        dropped_norm=float(backend.squares(reduced.triangle[rank:].T).sum()) ** 0.5,
    )


def range_with_unit_columns(problem: PlainProblem[Whole], column_squares: Array) -> Range | None:
    backend = problem.rows.backend
    turned = turned_with_unit_columns(problem.rows, column_squares, slice(None))
    reduced = backend.unpivoted_qr(turned, backend.xp.ones(turned.shape[-1]), turned[:, :0])
    return range_of(problem, backend.triangle(turned) if reduced is None else reduced.triangle)


def column_blocks(rows: Whole) -> list[slice]:
    """Runs of columns that are worked on in turn, so that no temporary is as large as a long matrix."""
    n, d = rows.shape[-2:]
    width = max(_BLOCK_ENTRIES // n, _LEAST_BLOCK_SQUARES * n)
    return [slice(start, start + width) for start in range(0, d, width)]


def turned_with_unit_columns(rows: Whole, column_squares: Array, block: slice) -> Array:
    scales = 1 / safe_norms(rows.backend, column_squares[..., None, block])
    return adjoint(rows.a[..., block] * scales)


def gram_with_unit_columns(rows: Whole, column_squares: Array, whitener: Array | None = None) -> Array:
    """Of the transpose, or of that times a whitener."""
    blocks = (turned_with_unit_columns(rows, column_squares, block) for block in column_blocks(rows))
    if whitener is not None:
        blocks = (block @ whitener for block in blocks)
    return reduce(operator.add, map(rows.backend.gram, blocks))

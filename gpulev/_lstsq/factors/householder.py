"""The factor of a problem that fits in the cache, for any rank, condition and shape: Householder QR with pivoting.

This file makes the factor, and `householder_factor.py` refines and certifies with it. It is unreliable in the few cases
that need an SVD, a pass to confirm a null space, or scaling. Those are left to the driver. Leading axes are a batch.
"""

from typing import NamedTuple

from ..._backends import Array, Flag, epsilon
from ..._backends.in_cache import Reduced
from ..._rows.whole import Whole
from ..equations import PlainProblem, default_rcond
from ..guards import columns_are_in_range
from ..norm_estimate import squared_condition
from ..null_space.echelon import UNEVEN, Pivots, row_space_of
from . import gram_pivots
from .gram_pivots import GramPivots
from .householder_factor import HouseholderFactor
from .pivoted_rank import HOUSEHOLDER_NOISE, pivoted_rank
from .plain_step import SAFETY
from .rank import CLEAR_MARGIN

_ENTRY_NOISE = 16  # epsilons that the reflections leave in an entry of the factor
# Pivoting fails to find independent columns for a few contrived matrices, such as Kahan's. It counts as failed if their
# inverse is larger than that of the weakest direction by this factor times sqrt(d).
_MOST_PIVOT_GROWTH = 8
_HARMLESS_GROWTH = 4  # by which the condition of the pivot columns may differ from the one that they stand in for
_DROPPED = 4  # times the cutoff: the most that the dropped directions may hold


class _Kept(NamedTuple):
    """The directions that are kept, for unit columns. There are m of them, which in a batch is the highest rank."""

    r_factor: Array  # (m, d)
    r_inverse: Array  # (d, m), which is zero outside the rows of the pivots
    projected_b: Array  # (m, k)
    rank: Array
    condition: Array
    is_reliable: Flag
    pivots: Pivots | None = None  # where some rank is below d


def build(problem: PlainProblem[Whole], distortion: float, for_solves: bool = True) -> HouseholderFactor:
    """The whitener may have this `distortion`, if that spares the reflections.

    A factor that is not `for_solves` has no row space, which leverage scores can do without.
    """
    rows = problem.rows
    backend = rows.backend
    xp = backend.xp
    d = rows.shape[-1]
    matrix, b = _above_penalty(problem)

    gram = problem.gram if problem.penalty is None else None
    column_squares = backend.squares(matrix) if gram is None else gram.matrix.diagonal(0, -2, -1).real
    is_live = column_squares > 0
    column_norms = xp.sqrt(column_squares)
    scales = 1 / xp.where(is_live, column_norms, 1)
    spread = column_norms.max(axis=-1) * (scales * is_live).max(axis=-1)

    from_gram = None
    if gram is not None and matrix.ndim == 2:
        from_gram = gram_pivots.by_gram(rows, gram, scales, problem.rcond, distortion)
    if from_gram is None:
        kept = _kept_directions(problem, matrix, scales, b)
    else:
        kept = _by_gram_pivots(problem, from_gram, scales)
    is_trusted = kept.is_reliable & columns_are_in_range(backend, matrix, column_squares, rows.precision)
    if problem.penalty is not None:
        # A ridge must give full rank, which it cannot if it is lost in the rounding or if its rows were left out.
        is_trusted = is_trusted & ((kept.rank == d) | (problem.penalty[..., 0, 0] == 0))

    row_space = None
    if for_solves and kept.pivots is not None:
        entry_noise = max(epsilon(rows.dtype), _ENTRY_NOISE * epsilon(rows.precision))
        row_space = row_space_of(backend, kept.r_factor, kept.pivots, entry_noise, column_norms, spread)

    # The projection on the row space adds to the distortion, by what was dropped times the length of its move.
    step_distortion = None
    if from_gram is not None:
        step_distortion = float(SAFETY * from_gram.distortion + _DROPPED * problem.rcond * kept.condition * spread)
    predicts_steps = step_distortion is not None and step_distortion < 1 / 2

    b_squares = backend.squares(rows.b) if gram is None else gram.b_squares
    return HouseholderFactor(
        r_factor=kept.r_factor * column_norms[..., None, :],
        whitener=kept.r_inverse * scales[..., None],
        row_space=row_space,
        column_squares=column_squares,
        rank=kept.rank,
        condition=kept.condition,
        is_uneven=spread > UNEVEN,
        is_trusted=is_trusted & columns_are_in_range(backend, rows.b, b_squares, rows.precision),
        projected_b=kept.projected_b,
        b_squares=b_squares,
        # The projection on the row space, and the penalty's rows, leave errors in x that one step removes.
        first_steps=int((row_space is not None or problem.penalty is not None) and not predicts_steps),
        is_from_reflections=from_gram is None,
        step_distortion=step_distortion if predicts_steps else None,
    )


def _above_penalty(problem: PlainProblem[Whole]) -> tuple[Array, Array]:
    """M and b with the penalty's d rows beneath them.

    They would take far more room than a wide matrix does. So that does without, and is not trusted if it has a ridge.
    """
    rows = problem.rows
    xp = rows.backend.xp
    *batch_shape, n, d = rows.shape
    if problem.penalty is None or n < d:
        return rows.a, rows.b
    penalty_rows = xp.sqrt(problem.penalty) * xp.eye(d, dtype=rows.a.dtype)
    zeros = xp.zeros((*batch_shape, d, rows.b.shape[-1]), rows.b.dtype)
    return xp.concatenate([rows.a, penalty_rows], axis=-2), xp.concatenate([rows.b, zeros], axis=-2)


def _kept_directions(problem: PlainProblem[Whole], matrix: Array, scales: Array, b: Array) -> _Kept:
    """A large matrix is first factored without pivots, which is faster, and is enough if its rank is clearly full."""
    backend = problem.rows.backend
    height = matrix.shape[-2]
    unpivoted = backend.unpivoted_qr(matrix, scales, b)
    if unpivoted is None:
        return by_pivots(problem, backend.pivoted_qr(matrix, scales, b), scales, height)
    kept = all_directions(problem, unpivoted)
    if kept is not None:
        return kept
    ones = backend.xp.ones_like(scales)
    return by_pivots(problem, backend.pivoted_qr(unpivoted.triangle, ones, unpivoted.projected_b), scales, height)


def all_directions(problem: PlainProblem[Whole], reduced: Reduced) -> _Kept | None:
    """None unless every member clearly has full rank."""
    backend = problem.rows.backend
    xp = backend.xp
    triangle = reduced.triangle
    weakest_allowed = CLEAR_MARGIN * max(problem.rcond, HOUSEHOLDER_NOISE * epsilon(triangle.dtype))
    if not backend.certainly(abs(triangle.diagonal(0, -2, -1)) > weakest_allowed):
        return None
    inverse = backend.invert_upper(triangle)
    condition = xp.asarray(squared_condition(backend, triangle, inverse) ** 0.5)
    if not backend.certainly(condition * weakest_allowed < 1):
        return None
    return _Kept(
        r_factor=triangle,
        r_inverse=inverse,
        projected_b=reduced.projected_b,
        rank=xp.full(condition.shape, triangle.shape[-1]),
        condition=condition,
        is_reliable=xp.ones(condition.shape, bool),
    )


def _by_gram_pivots(problem: PlainProblem[Whole], found: GramPivots, scales: Array) -> _Kept:
    """The pivots are well conditioned. If they are most of the columns, that also settles the rank under any cutoff."""
    backend = problem.rows.backend
    xp = backend.xp
    pivoted = found.pivoted
    m, d = pivoted.upper.shape
    pivot_condition = (found.distortion / (4 * epsilon(problem.rows.precision))) ** 0.5
    # The other columns raise the largest singular value, by the norm of the echelon form at the most.
    growth = (1 + float(backend.squares(pivoted.null_basis).sum()) - (d - m)) ** 0.5
    if not (growth < _HARMLESS_GROWTH and CLEAR_MARGIN * problem.rcond * growth * pivot_condition < 1):
        reduced = Reduced(triangle=pivoted.upper, projected_b=found.projected_b, order=pivoted.order)
        return by_pivots(problem, reduced, scales, height=len(problem.rows.a))

    independent = pivoted.order[:m]
    inverse = pivoted.r_inverse[independent]
    pivots = Pivots(
        inverse=inverse,
        inverse_row_norms=xp.sqrt(backend.squares(inverse.T)),
        is_kept=xp.ones(m, bool),
        column_norms=1 / scales[independent],
        order=pivoted.order,
    )
    return _Kept(
        r_factor=backend.scatter_rows(pivoted.upper.T, pivoted.order, d).T,
        r_inverse=pivoted.r_inverse,
        projected_b=found.projected_b,
        rank=xp.asarray(m),
        condition=xp.asarray(pivot_condition),
        is_reliable=True,
        pivots=pivots,
    )


def by_pivots(problem: PlainProblem[Whole], reduced: Reduced, scales: Array, height: int) -> _Kept:
    """The factor is [T1 T2] in the order of the pivots, where T1 is square and has as many rows as the rank."""
    backend = problem.rows.backend
    xp = backend.xp
    triangle, projected_b, order = reduced
    assert order is not None
    d = triangle.shape[-1]
    found = pivoted_rank(
        backend, triangle, height, problem.rcond, default_rcond(problem.rows.dtype, problem.rows.shape[-1])
    )

    # Rows that no member keeps are cut off. The others that a member drops become zero, with 1 on the diagonal of T1.
    m = max(int(found.rank.max()), 1)
    is_kept = found.is_kept[..., :m]
    triangle = triangle[..., :m, :]
    keeps_all_rows = backend.certainly(is_kept)
    if keeps_all_rows:
        inverse = backend.invert_upper(triangle[..., :m])
    else:
        triangle = xp.where(is_kept[..., None], triangle, 0)
        inverse = backend.invert_upper(backend.plus_diagonal(triangle[..., :m], ~is_kept)) * is_kept[..., None, :]

    inverse_row_norms = xp.sqrt(backend.squares(inverse.swapaxes(-1, -2)))
    pivot_growth = inverse_row_norms.max(axis=-1) * found.weakest
    pivots = None
    if m < d or not keeps_all_rows:
        pivot_norms = is_kept / xp.take_along_axis(scales, order[..., :m], axis=-1)
        pivots = Pivots(
            inverse=inverse, inverse_row_norms=inverse_row_norms, is_kept=is_kept, column_norms=pivot_norms, order=order
        )
    return _Kept(
        r_factor=backend.scatter_rows(triangle.swapaxes(-1, -2), order, d).swapaxes(-1, -2),
        r_inverse=backend.scatter_rows(inverse, order[..., :m], d),
        projected_b=projected_b[..., :m, :],
        rank=found.rank,
        condition=found.condition,
        is_reliable=found.is_certain & (pivot_growth <= _MOST_PIVOT_GROWTH * d**0.5),
        pivots=pivots,
    )

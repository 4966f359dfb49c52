"""The factor of `row_gram.py` at any condition and rank, from the QR factorization M^H = Q T of one wide matrix.

That is far faster than QR with pivots. But its errors are relative to the longest column, so it gives way to pivots if
the matrix is much better conditioned with unit columns than as it is given.
"""

from collections.abc import Callable

from ..._backends import Array, adjoint, epsilon
from ..guards import columns_are_in_range
from ..norm_estimate import squared_condition
from . import cholesky
from .pivoted_rank import HOUSEHOLDER_NOISE
from .rank import CLEAR_MARGIN
from .row_gram import RowGramFactor, WideProblem
from .wide_range import ALIKE, EVEN, gram_with_unit_columns, range_of, range_with_unit_columns

_REFLECTED_FROM = 1 << 11  # entries, below which pivoting takes no more time
_COMPRESSED_ASPECT = 3  # columns for each row, below which that holds at any size if the rank is deficient
# The factor by which unit columns may lower the condition, and so the errors, and yet not be used.
_MOST_UNIT_GAIN = 4096
_MOST_DEFICIENT_GAIN = 64  # the same at deficient rank, where that factor magnifies the errors of the fit too
_LEAK_MARGIN = 64  # by which the weakest direction has to exceed what is dropped


def build(problem: WideProblem) -> RowGramFactor | None:
    """None for a batch, with a ridge, or where pivots are needed."""
    rows = problem.rows
    backend = rows.backend
    if problem.penalty is not None or len(rows.shape) > 2 or rows.a.size < _REFLECTED_FROM:
        return None
    column_squares = backend.squares(rows.a)
    if not (columns_are_in_range(backend, rows.a, column_squares, rows.precision) and column_squares.any()):
        return None
    reflected = backend.reflections(adjoint(rows.a))
    if reflected is None:
        return None

    independent = _with_independent_rows(problem, column_squares, *reflected)
    n, d = rows.shape
    if independent is not None or d < _COMPRESSED_ASPECT * n:
        return independent
    return _with_dependent_rows(problem, column_squares, *reflected)


def _with_independent_rows(
    problem: WideProblem, column_squares: Array, triangle: Array, times_q: Callable[[Array], Array]
) -> RowGramFactor | None:
    rows = problem.rows
    backend = rows.backend
    eps = epsilon(rows.precision)
    whitener = backend.invert_upper(triangle)
    as_given = backend.xp.sqrt(squared_condition(backend, triangle, whitener))
    if not CLEAR_MARGIN * HOUSEHOLDER_NOISE * eps * as_given < 1:
        return None

    # With unit columns the factor is S R, where S is the Cholesky factor for those columns once they are whitened.
    condition = as_given
    margin = EVEN * CLEAR_MARGIN
    if not backend.certainly(EVEN**2 * column_squares >= column_squares.max()):
        second = backend.cholesky(gram_with_unit_columns(rows, column_squares, whitener))
        second_inverse = backend.invert_upper(second)
        if not squared_condition(backend, second, second_inverse) * cholesky.TRUSTED_EIGENVALUE * eps < 1:
            return None
        condition = backend.xp.sqrt(squared_condition(backend, second @ triangle, whitener @ second_inverse))
        margin = CLEAR_MARGIN
    is_rank_clear = margin * problem.rcond * condition < 1
    if not (is_rank_clear and as_given < _MOST_UNIT_GAIN * condition):
        return None
    return RowGramFactor(
        whitener=whitener,
        column_squares=column_squares,
        rank=len(triangle),
        condition=condition,
        distortion=4 * eps * as_given,
        is_trusted=True,
        times_q=times_q,
    )


def _with_dependent_rows(
    problem: WideProblem, column_squares: Array, triangle: Array, times_q: Callable[[Array], Array]
) -> RowGramFactor | None:
    """For a basis U of the range, U^H M has independent rows and the same shortest solutions. Its adjoint is Q T U."""
    rows = problem.rows
    backend = rows.backend
    if backend.certainly((ALIKE**2 * column_squares >= column_squares.max()) | (column_squares == 0)):
        found = range_of(problem, triangle / column_squares[column_squares > 0].min() ** 0.5)
    else:
        found = range_with_unit_columns(problem, column_squares)
    if found is None or found.basis is None:
        return None

    rotation, square = backend.qr(triangle @ found.basis)
    inverse = backend.invert_upper(square)
    as_given = squared_condition(backend, square, inverse) ** 0.5
    # What was dropped must stay far below the weakest direction as it is given, or it would leak into the fit.
    noise = max(HOUSEHOLDER_NOISE * epsilon(rows.precision), found.dropped_norm / len(column_squares) ** 0.5)
    if not (_LEAK_MARGIN * noise * as_given < 1 and as_given < _MOST_DEFICIENT_GAIN * found.condition):
        return None
    return RowGramFactor(
        whitener=found.basis @ inverse,
        column_squares=column_squares,
        rank=len(square),
        condition=found.condition,
        distortion=4 * epsilon(rows.precision) * as_given,
        is_trusted=True,
        times_q=lambda whitened: times_q(rotation @ whitened),
        deficient_range=found,
    )

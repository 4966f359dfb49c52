"""What column selection needs from a matrix that can only be read by rows."""

from ..._backends import Array, real_dtype
from ..._rows import Rows
from ..solve.scaling import Problem


def relative_column_squares(rows: Rows) -> Array:
    """Squared column norms as shares of the largest."""
    bk, problem = rows.backend, rows.backend.detach(Problem.of(rows)).rescaled(alike=True)
    squares = problem.rows.column_squares()
    return bk.cast(problem.spoiled(squares / bk.xp.where(squares.max() > 0, squares.max(), 1)), real_dtype(rows.dtype))


def columns_and_product(rows: Rows, columns: Array, right: Array) -> tuple[Array, Array]:
    """A[:, columns] and A right. Multiplying by zeros and ones is exact, and works for every storage."""
    xp = rows.backend.xp
    return rows.times(xp.arange(rows.shape[1])[:, None] == columns[None, :]), rows.times(right)

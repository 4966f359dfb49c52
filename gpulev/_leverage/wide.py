"""Scores of a wide matrix, by way of its transpose, which is tall."""

import math
from dataclasses import replace

from .._backends import Array, Scalar, float_range, real_dtype
from .._backends.kernels import weigh
from .._lstsq.factors.reorthogonalize import reorthogonalize
from .._lstsq.factors.transposed import TransposedFactor
from .._lstsq.guards import reciprocal
from .._lstsq.plan import DEFAULT_KEY
from .._lstsq.planner import plan_solve
from .._lstsq.problem import Problem, in_range
from .._lstsq.results import Options
from .._lstsq.solve import solve, solve_factored, transposed_factor
from .._rows import Rows
from .column_scores import as_scores, projector_diagonal
from .kinds import Kind
from .row_scores import SCORE_ERROR
from .spectral import spectral_scores

DENSE_QR_BYTES = 48  # for each entry of a wide matrix that is made dense and factored: six copies in double precision
_MOST_SCORE_ERROR = 1e-11  # a hundredth of what is promised


def by_transpose(rows: Rows, ridge: Scalar | None, rcond: Scalar | None, kind: Kind) -> Array | None:
    """The scores of the rows as the column scores of the transpose, or None if that would not be accurate."""
    transposed = transposed_factor(rows, Options(ridge=None, rcond=rcond))
    if transposed is None or not transposed.is_reliable:
        return None
    tall = transposed.tall

    # The transpose can lose as many digits as the columns' norms are apart. QR loses none.
    assert transposed.factored is not None
    tolerable_loss = max(SCORE_ERROR, _MOST_SCORE_ERROR / tall.eps)
    if ridge is None:  # then independent rows all score 1, and the others lose no more than the condition of T says
        found = transposed.factored.preconditioner
        is_sensitive = found.rank < rows.shape[0] and found.condition > tolerable_loss
        loses_digits = is_sensitive and transposed.column_spread > SCORE_ERROR
    else:
        loses_digits = transposed.column_spread > tolerable_loss
    if loses_digits and kind.rank is None and rows.backend.has_room(DENSE_QR_BYTES * math.prod(rows.shape)):
        return None

    preconditioner = reorthogonalize(tall, transposed.factored.preconditioner)
    if ridge is None and kind.rank is None:
        scores = as_scores(tall, projector_diagonal(tall, preconditioner))
    else:
        sqrt_ridge = Problem.of(rows.with_unit_weights(), ridge).sqrt_ridge
        scores = spectral_scores(replace(tall, sqrt_ridge=sqrt_ridge), preconditioner, kind._replace(axis=1))
    return rows.storage.as_mapped(scores)


def unit_column_weights(rows: Rows) -> Array:
    """Weights of shape (d,) for the rows of the transpose, which give them all the same norm."""
    backend = rows.backend
    xp = backend.xp

    def weights_of(problem: Problem) -> Array:
        squares = problem.rows.column_squares()
        problem.check_range(squares)
        norms = problem.unscale_column_norms(xp.sqrt(squares))

        # The common norm is the geometric mean of the extremes, which keeps the weights in range for longest.
        largest_norm = norms.max()
        smallest_norm = xp.where(norms > 0, norms, largest_norm).min()
        common_norm = xp.sqrt(smallest_norm) * xp.sqrt(largest_norm)
        largest_sqrt_weight = float_range(norms.dtype)[1] ** 0.5 / 2
        sqrt_weights = xp.minimum(common_norm * reciprocal(backend, norms, norms > 0), largest_sqrt_weight)
        return problem.nan_if_invalid(sqrt_weights * sqrt_weights)

    return in_range(weights_of, backend.detach(Problem.of(rows)))


def of_rows_beside_wide(rows: Rows, targets: Array, options: Options, dual: TransposedFactor) -> Array:
    """a (A^H A + ridge I)^+ a^H for k new rows a, which are the columns of `targets`, of shape (d, k).

    No d x d matrix is formed. If y minimises |A^T y - a^T|^2 + ridge |y|^2 with the residual r, the score is
    |y|^2 + |r|^2 / ridge. Without a ridge it is |y|^2 for the shortest y. `dual` is the stored factor of A^T.
    """
    backend = rows.backend
    if dual.factored is None:
        # The weights are multiplied in here, where a derivative can see them.
        matrix = rows.storage.a
        if rows.weights is not None:
            matrix = weigh(backend, rows.sqrt_weights(), matrix)
        tall = Rows(storage=rows.storage.holding(matrix.T), dtype=targets.dtype, b=targets)
        solved = solve(tall, options, DEFAULT_KEY, plan=plan_solve(tall, may_iterate=False))
        gain = rows.sqrt_weight_gain
    else:
        tall = replace(dual.tall.rows, b=dual.tall.rows.storage.align(targets), dtype=targets.dtype)
        solved = solve_factored(tall, dual.factored, options)
        gain = rows.with_unit_weights().sqrt_weight_gain

    y = solved.x if gain is None else solved.x * gain
    scores = backend.squares(y)
    if options.ridge is not None:
        ridge = backend.xp.asarray(options.ridge)
        scores = scores + solved.residual_norms**2 * reciprocal(backend, ridge, ridge > 0)
    return backend.cast(scores, real_dtype(targets.dtype))

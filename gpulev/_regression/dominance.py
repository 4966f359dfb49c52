"""Passes for dominant rows and clusters: those whose leverage is so near 1 that 1 - h cancels.

The leverages sum to the rank, so there are few of them. These passes find them, and measure what the other rows say
about the directions that they dominate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .._backends import Array, Backend, Block, Kernels, Scalar, real_dtype
from .._rows import Rows
from .fit import Fitted
from .whitened import whitening_kernel

_ROUNDING = 8  # in epsilons of |y|: a residual below this is the rounding error of its own subtraction
_CUTOFF_MARGIN = 1000  # on the error of a leverage, so that 1 - h keeps three digits at the very least
_LEAST_CUTOFF = 1e-3
_LARGEST_CUTOFF = 0.25  # a dominant row then has a leverage of 3/4 or more, so there are fewer than 2 d of them


def cutoff(fitted: Fitted) -> Array:
    """The value of 1 - h below which a row or a cluster is dominant. Above it, the subtraction is accurate."""
    return cutoff_for(fitted.problem.backend, fitted.leverage_error)


def cutoff_for(backend: Backend, leverage_error: Scalar) -> Array:
    xp = backend.xp
    return xp.minimum(xp.maximum(_CUTOFF_MARGIN * leverage_error, _LEAST_CUTOFF), _LARGEST_CUTOFF)


def summed_with_marks(
    rows: Rows, label: str, kernel: Callable[[Kernels, Block], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """For a kernel that returns a term and a flag for each row: the sum of the terms, and marks of the flagged rows.

    A mark is a row's number plus one. Zeros pad the marks to 2 d entries, which is more than can be dominant.
    """
    backend = rows.storage.backend
    capacity = 2 * rows.shape[1]

    def on_block(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        term, flags = kernel(kernels, block)
        marks = backend.xp.where(flags, kernels.row_numbers(block) + 1, 0)
        padding = backend.xp.zeros(capacity, backend.index_dtype)
        return term, _merged_marks(backend, marks, padding)

    def combined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        first_term, first_marks = first
        second_term, second_marks = second
        return first_term + second_term, _merged_marks(backend, first_marks, second_marks)

    job = rows.job(label, on_block, rows.block_height(capacity, capacity))
    return rows.for_algebra(rows.storage.fold(job, combined))


def _merged_marks(backend: Backend, new: Array, held: Array) -> Array:
    """The largest marks of both, as many as are `held`. So only padding is dropped."""
    marks = backend.xp.concatenate([new, held])
    return marks[backend.largest(marks, len(held))]


def dominant_rows(rows: Rows, fitted: Fitted, least_cutoff: float = 0.0) -> Array:
    """The marks of the dominant rows, as in `summed_with_marks`. A caller may ask for more of them."""
    least_complement = rows.storage.backend.send(fitted.problem.backend.xp.maximum(cutoff(fitted), least_cutoff))
    matrix = fitted.problem.rows.without_b()
    whitener = matrix.for_kernels(fitted.whitener)

    def flagged(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        is_dominant = 1 - kernels.row_norms(block, whitener) <= least_complement
        return is_dominant.sum(), is_dominant

    _, marks = summed_with_marks(matrix, "influence", flagged)
    return marks


def outside_products(
    rows: Rows, fitted: Fitted, directions: Array, owners: Array, clusters: Array | None
) -> tuple[Array, Array]:
    """Y^H Y and Y^H e for Y = U directions, where each column of Y is zeroed on the rows of its owner.

    `directions` is (d, m), and `owners` has m entries. They are codes of `clusters`, or without those, row numbers.
    Then only the diagonal of Y^H Y is returned.

    For a unit direction v, the diagonal entry is 1 - |U_owner v|^2 as a sum of squares, which does not cancel.
    """
    rows = fitted.problem.rows
    coefficients = rows.for_kernels(fitted.whitener @ directions)
    x = rows.for_kernels(fitted.refined.x)
    owners = rows.storage.backend.send(owners)

    def products(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        numbers = kernels.row_numbers(block)
        codes = numbers if clusters is None else clusters[numbers]
        is_own = codes[:, None] == owners[None, :]
        outside = kernels.backend.xp.where(is_own, 0, kernels.times(block, coefficients))
        residuals = block.b - kernels.times(block, x)
        if clusters is None:
            return kernels.squares_of(outside), kernels.for_dense.cross(outside, residuals)[:, 0]
        gram, cross, _ = kernels.for_dense.gram(Block(outside, residuals, None, block.start), None)
        return gram, cross[:, 0]

    return rows.summed("influence", products, 2 * len(owners))


def gathered(rows: Rows, fitted: Fitted, numbers: Array, weights: Array) -> Array:
    """The rows of the fitted matrix that have these numbers, under these weights and without its column scales."""
    rows = fitted.problem.rows
    backend = fitted.problem.backend
    sqrt_weights = backend.xp.sqrt(backend.upcast(weights))
    if rows.sqrt_weight_scale is not None:
        sqrt_weights = sqrt_weights * rows.sqrt_weight_scale
    return backend.upcast(rows.gather(numbers, sqrt_weights))


def peaks_under(rows: Rows, fitted: Fitted) -> Array:
    """The largest magnitude in each column of the fitted matrix, as `gathered` has it, under the weights of `rows`."""
    problem = fitted.problem
    reweighted = replace(problem.rows.without_b(), weights=rows.weights)
    return problem.unscale_column_norms(problem.backend.upcast(reweighted.column_peaks()))


def basis_and_residuals(rows: Rows, fitted: Fitted) -> Array:
    """[U e], of shape (n, d + 1)."""
    whiten = whitening_kernel(fitted)
    d = rows.shape[1]

    def side_by_side(kernels: Kernels, block: Block) -> Array:
        whitened = whiten(kernels, block)
        return kernels.backend.xp.concatenate([whitened.basis, whitened.residuals], axis=1)

    return fitted.problem.rows.stacked("influence", side_by_side, 2 * d, (d + 1,), rows.dtype)


class Step(NamedTuple):
    """A step of refinement."""

    x: Array  # after the step
    residual_squares: Array  # before it
    light_y_squares: Array  # over the rows of leverage up to 1/2


def step_without_rounding(rows: Rows, fitted: Fitted) -> Step:
    """A step of refinement in which a row of high leverage has no residual, if it has no more than rounding gives it.

    Where such a row has a huge y, that rounding error can exceed all the true residuals.
    """
    whiten = whitening_kernel(fitted)
    rounding = _ROUNDING * fitted.problem.eps

    def sums(kernels: Kernels, block: Block) -> tuple[Array, Array, Array]:
        assert block.b is not None
        backend = kernels.backend
        whitened = whiten(kernels, block)
        is_heavy = whitened.leverage[:, None] > 0.5
        is_noise = is_heavy & (abs(whitened.residuals) <= rounding * abs(block.b))
        residuals = backend.xp.where(is_noise, 0, whitened.residuals)
        light_y = abs(block.b) * backend.cast(~is_heavy, real_dtype(block.b.dtype))
        projection = kernels.for_dense.cross(whitened.basis, residuals)
        return projection, kernels.squares_of(residuals), kernels.squares_of(light_y)

    projection, residual_squares, light_y_squares = fitted.problem.rows.summed("gradient", sums, 2 * rows.shape[1])
    return Step(
        x=fitted.refined.x + fitted.whitener @ projection,
        residual_squares=residual_squares,
        light_y_squares=light_y_squares,
    )

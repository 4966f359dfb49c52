"""The middle M of a covariance W M W^H, without the factors for the degrees of freedom."""

from ..._backends import Array, Block, Kernels, adjoint, epsilon, real_dtype
from ..._rows import Rows
from ..solve.preconditioner import reciprocal
from .fit import Fitted, viewer

_GATHERED_ENTRIES = 1 << 22  # of the rows of whole clusters that are held at once


def by_rows(rows: Rows, fitted: Fitted, absorbed: Array | None, *, power: int) -> Array:
    """The sum of |e|^2 / (1 - h)^power u^H u. A row of leverage 1 has no residual to tell by."""
    view, d = viewer(fitted, fitted.factor.whitener, absorbed), rows.shape[1]

    def middle(kernels: Kernels, block: Block) -> Array:
        bk, seen = kernels.backend, view(kernels, block)
        roots = abs(seen.residuals[:, 0]) * reciprocal(bk, seen.left ** (power / 2), seen.left > 0)
        return kernels.for_dense.gram(
            Block(seen.basis, None, bk.cast(roots, real_dtype(seen.basis.dtype)), block.start), None
        )[0]

    return fitted.problem.rows.summed("covariance", middle, 2 * d, 2 * d)


def cluster_scores(rows: Rows, fitted: Fitted, clusters: Array, *, count: int) -> Array:
    """U^H e for each cluster, as rows."""
    view = viewer(fitted, fitted.factor.whitener)

    def scores(kernels: Kernels, block: Block) -> Array:
        seen = view(kernels, block)
        return kernels.backend.group_sums(
            seen.basis.conj() * seen.residuals, clusters[kernels.row_numbers(block)], count
        )

    return fitted.problem.rows.summed("covariance", scores, 2 * rows.shape[1], count)


def adjusted(rows: Rows, fitted: Fitted, scores: Array, members: Array, weights: Array, *, power: float) -> Array:
    """(I - U^H U)^-power times the scores, for clusters whose rows are those of `members`, padded with weight zero."""
    rows, bk, xp = fitted.problem.rows, fitted.problem.backend, fitted.problem.backend.xp
    (count, size), d = members.shape, rows.shape[1]
    whitener, step = fitted.problem.unscaled_columns(fitted.factor.whitener), max(d, _GATHERED_ENTRIES // (count * d))
    roots = xp.sqrt(bk.widen(weights)) * (1 if rows.root_scale is None else rows.root_scale)

    def basis(first: int) -> Array:
        chosen = slice(first, first + step)
        return (bk.widen(rows.gather(members[:, chosen].ravel(), roots[:, chosen].ravel())) @ whitener).reshape(
            count, -1, d
        )

    def gains(squares: Array) -> Array:
        return reciprocal(bk, abs(1 - squares) ** power, 1 - squares > fitted.margin)

    if size < d:  # the same from the other, smaller product, where the function is 1 + squares * extra
        few = basis(0)
        squares, vectors = bk.eigh(few @ adjoint(few))
        extra, turned = (
            (gains(squares) - 1) * reciprocal(bk, squares, squares > epsilon(squares.dtype)),
            adjoint(few) @ vectors,
        )
        return scores + (turned @ (extra[..., None] * (adjoint(turned) @ scores[..., None])))[..., 0]
    squares, vectors = bk.eigh(sum(adjoint(part) @ part for part in map(basis, range(0, size, step))))
    return (vectors @ (gains(squares)[..., None] * (adjoint(vectors) @ scores[..., None])))[..., 0]


def clusters_at_once(size: int, columns: int) -> int:
    return max(1, _GATHERED_ENTRIES // (size * columns))

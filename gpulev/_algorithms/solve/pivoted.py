"""The rank of a Gram matrix from a Cholesky factorization with pivots, which costs far less than its eigenvectors."""

from typing import NamedTuple

from ..._backends import Array, Backend

# Rounding leaves a dependent column a pivot of some epsilons times the number of columns it depends on. What this
# drops is only a candidate, which a pass has to confirm.
_LEAST_PIVOT = 1e-9


class Pivoted(NamedTuple):
    upper: Array  # rank x d; the root with its columns in `order`
    order: Array
    inverse: Array  # d x rank, with root @ inverse = I
    null: Array  # a basis of the rest


def pivoted(bk: Backend, gram: Array, eps: float) -> Pivoted | None:
    """`gram` has a diagonal of at most 1."""
    xp, d = bk.xp, len(gram)
    if (found := bk.pivoted_cholesky(gram, max(_LEAST_PIVOT, 256 * eps)) if d else (gram, xp.arange(0))) is None:
        return None
    (upper, order), rank = found, len(found[0])
    inverse, null = xp.zeros((d, rank), gram.dtype), xp.zeros((d, d - rank), gram.dtype)
    if rank:
        inverse[order[:rank]] = corner = bk.invert_upper(upper[:, :rank])
        null[order[:rank]] = corner @ -upper[:, rank:]
    null[order[rank:], xp.arange(d - rank)] = 1
    return Pivoted(upper, order, inverse, null)

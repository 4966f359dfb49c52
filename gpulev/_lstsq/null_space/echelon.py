"""The projection on the row space in the caller's units, from a pivoted QR factor. It makes any solution the shortest.

With the factor [T1 T2] in the order of its pivots, the rows of the echelon form [I, T1^-1 T2] span the row space for
unit columns. They are well conditioned whatever the condition of T1, so a Cholesky factor can make them orthonormal.
See "Pivoted QR" in docs/theory.md. Leading axes are a batch.
"""

from typing import NamedTuple

from ..._backends import Array, Backend, Flag, InCacheBackend, adjoint

UNEVEN = 256  # the ratio of two columns' norms from which rounding errors in one can swamp the other's coefficient
_HARMLESS = 8  # the factor by which the units may magnify rounding errors before anything is done about it
_LARGEST_CLEARED = 1e-3  # entry of the echelon form that is set to zero, however large the noise
_DOUBTFUL = 64  # times the noise. An entry below this that is not cleared may be noise all the same
# Of the basis with unit columns. The part of x in the null space is about so many epsilons.
_MOST_CONDITION = 1000
_COMPLEMENT_FROM = 48  # columns, below which the time is that of the calls, and the null space would save none


class Pivots(NamedTuple):
    inverse: Array  # (m, m): of T1, and zero in the directions that are dropped
    inverse_row_norms: Array  # (m,): by how much each row of the echelon form magnifies the errors of the factor
    is_kept: Array  # (m,)
    column_norms: Array  # (m,): of the pivots in the caller's units, or zero where they are dropped
    order: Array  # (d,): the columns, with the pivots first


class RowSpace(NamedTuple):
    basis: Array  # (d, m), with a zero column for each dropped direction
    whitener: Array  # (m, m): the basis times this is orthonormal
    is_accurate: Flag
    pivots: Pivots
    is_complement: bool = False  # whether the basis is that of the null space, which is done if that is the smaller

    def project(self, backend: Backend, x: Array) -> Array:
        coordinates = backend.product(adjoint(self.whitener), backend.product(adjoint(self.basis), x))
        within_basis = backend.product(self.basis, backend.product(self.whitener, coordinates))
        return x - within_basis if self.is_complement else within_basis


def row_space_of(
    backend: InCacheBackend, r_factor: Array, pivots: Pivots, entry_noise: float, column_norms: Array, spread: Array
) -> RowSpace:
    """`r_factor` (m, d) is for unit columns in their own order, and `entry_noise` is the size of its errors.

    `spread` is the largest of the columns' norms over the smallest that is not zero.
    """
    *batch_shape, m, d = r_factor.shape
    if not batch_shape and d >= _COMPLEMENT_FROM and d - m < m and spread <= UNEVEN:
        return _as_complement(backend, r_factor, pivots, entry_noise, column_norms)
    echelon = backend.product(adjoint(r_factor), adjoint(pivots.inverse))  # (d, m): its rows are columns here
    basis = echelon * column_norms[..., None]
    is_free_of_noise: Flag = True
    if backend.any(spread > _HARMLESS):
        noise = entry_noise * pivots.inverse_row_norms[..., None, :]
        basis, is_free_of_noise = _without_noise(backend, basis, noise, column_norms[..., None])

    gram = backend.gram(basis)
    if not backend.certainly(pivots.is_kept):
        gram = backend.plus_diagonal(gram, ~pivots.is_kept)
    whitener, is_accurate = _whitener_of(backend, gram)
    return RowSpace(basis=basis, whitener=whitener, is_accurate=is_accurate & is_free_of_noise, pivots=pivots)


def _as_complement(
    backend: InCacheBackend, r_factor: Array, pivots: Pivots, entry_noise: float, column_norms: Array
) -> RowSpace:
    """For one matrix, from the null space [-T1^-1 T2; I]. That takes d^2 flops for each dependency, and not d^3."""
    xp = backend.xp
    m, d = r_factor.shape
    dependent = pivots.order[m:]
    dependent_norms = column_norms[dependent][:, None]
    pivot_norms = pivots.column_norms[None, :]

    # Each vector of the row space has one entry among the pivots. Those stand in one row here, above the others.
    entries = xp.concatenate([pivot_norms, adjoint(pivots.inverse @ r_factor[:, dependent]) * dependent_norms])
    norms = xp.concatenate([pivot_norms, xp.broadcast_to(dependent_norms, (d - m, m))])
    entries, is_free_of_noise = _without_noise(backend, entries, entry_noise * pivots.inverse_row_norms, norms)

    basis = xp.zeros((d, d - m), r_factor.dtype)
    basis[pivots.order[:m]] = -adjoint(entries[1:] / pivot_norms)
    basis[dependent, xp.arange(d - m)] = 1
    whitener, is_accurate = _whitener_of(backend, backend.gram(basis))
    return RowSpace(
        basis=basis, whitener=whitener, is_accurate=is_accurate & is_free_of_noise, pivots=pivots, is_complement=True
    )


def _whitener_of(backend: Backend, gram: Array) -> tuple[Array, Array]:
    """For the Gram matrix of a basis. With it comes whether the basis is well conditioned."""
    whitener = backend.invert_upper(backend.cholesky(gram))
    # Each of these is a lower bound on the squared condition of the basis with unit columns.
    inflations = gram.diagonal(0, -2, -1).real * backend.squares(whitener.swapaxes(-1, -2))
    return whitener, inflations.max(axis=-1) < _MOST_CONDITION**2


def _without_noise(backend: Backend, basis: Array, noise: Array, norms: Array) -> tuple[Array, Array]:
    """The basis with zeros in place of harmful noise, and whether no entry that may be such noise is left.

    Noise where a heavy column should have a zero would let that column stand in for a light one. It does harm where the
    column's norm is far larger than the true entries of that vector. `noise` (1, m) is for unit columns.
    """
    xp = backend.xp
    sizes = abs(basis)
    is_significant = sizes > xp.minimum(noise, _LARGEST_CLEARED) * norms
    peaks = (sizes * is_significant).max(axis=-2, keepdims=True)
    is_in_doubt = is_significant & (norms > UNEVEN * peaks) & (sizes < _DOUBTFUL * noise * norms)
    return basis * (is_significant | (norms <= _HARMLESS * peaks)), ~is_in_doubt.any(axis=(-2, -1))

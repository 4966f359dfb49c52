"""An orthonormal basis of a null space that may have thousands of dimensions, from a few random vectors in it.

Those vectors are called probes. If k + 1 probes span only k dimensions, they span the null space. That takes a probe
for each dimension, unless the Gram matrix falls apart: the part of a null vector in one connected component is null
too, so each probe serves all components at once.

A small factor such as the year joins all components. But the combinations of probes that are zero on its columns are
null vectors of the matrix without it, which does fall apart. So the columns are taken out level by level. In each
component of a level, the probes are split into combinations that differ on the columns to be taken out, which join the
basis, and combinations that are zero there, which go on to the next level. Any levels give the same null space.
Good ones need few probes: three for workers, firms and years, however many groups the firms fall into.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._backends import Array, Backend, DType
from ..._backends.hashing import normal
from ..plan import DEFAULT_KEY

# Probes start with entries of unit variance, so these singular values are absolute.
_NOISE = 1e-6  # up to which a combination of probes is zero
_WEAK = 1e-4  # up to which it magnifies their errors, so that more probes are worth drawing
AMPLE_SPARES = 4  # spare probes with which a weak combination is no accident, and more would not help


class Blocks(NamedTuple):
    """Null vectors in each of some components of similar size."""

    members: Array  # (components, size): their columns, padded with the index d
    vectors: Array  # (components, size, count), padded with zeros
    used: Array  # (components, 1, count): which vectors are not padding


class NullSpace(NamedTuple):
    """An orthonormal basis of the null space."""

    backend: Backend
    blocks: Sequence[Blocks]
    by_level: Sequence[Sequence[Blocks]] = ()  # the vectors that it was made of

    @property
    def dimension(self) -> int:
        return sum(int(block.used.sum()) for block in self.blocks)

    def removed(self, vectors: Array) -> Array:
        """The part of the (d, k) vectors that is orthogonal to the null space."""
        padded = _with_zero_row(self.backend, vectors)
        for members, basis, _ in self.blocks:
            part = padded[members]
            padded[members] = part - basis @ (basis.conj().mT @ part)
        return padded[:-1]

    def reweighted(self, units: Array) -> "NullSpace":
        """That of the null vectors times the (d,) units."""
        return orthonormalized(self.backend, self.by_level, units)

    def mixtures(self, d: int, count: int, dtype: DType) -> Array:
        """Combinations of the basis with standard normal coefficients, of shape (d, count)."""
        backend = self.backend
        random = backend.cast(normal(backend, DEFAULT_KEY, backend.xp.arange(d), count, backend.float_dtype), dtype)
        return random - self.removed(random)


def split_by_level(
    backend: Backend, probes: Array, levels: Sequence[Array], known: Sequence[Sequence[Blocks]] = ()
) -> list[list[Blocks]] | None:
    """For each level, null vectors that together are a basis. None if there are too few probes to be sure of that.

    A level gives each column the label of its component, or -1 if the column has been taken out. The first level
    holds all columns. The `known` null vectors are from `split_some`. Each of them saves a probe.
    """
    xp = backend.xp
    d = len(probes)
    spares = xp.full(d + 1, probes.shape[1])  # for each column, the probes that its components have not used
    probes = _with_zero_row(backend, probes)

    found = []
    weakest = math.inf
    for depth in range(len(levels)):
        if depth < len(known) and known[depth]:
            probes = xp.concatenate([probes, _side_by_side(backend, known[depth], d)], axis=1)
            for members, _, used in known[depth]:
                spares[members] += used.sum(axis=2)
        blocks, least_value = _split(backend, probes, levels[depth:])
        for members, _, used in blocks:
            spares[members] -= used.sum(axis=2)
        if spares[:d].min() < 1:
            return None
        found.append(blocks)
        weakest = min(weakest, least_value)
    if weakest <= _WEAK and spares[:d].min() < AMPLE_SPARES:
        return None
    return found


def split_some(backend: Backend, vectors: Array, levels: Sequence[Array]) -> list[list[Blocks]]:
    """The same for null vectors that need not span the null space, at every level but the last."""
    vectors = _with_zero_row(backend, vectors)
    return [_split(backend, vectors, levels[depth:])[0] for depth in range(len(levels) - 1)]


def width_of(blocks: Sequence[Blocks]) -> int:
    """The most vectors that one component has."""
    return max((block.used.shape[2] for block in blocks), default=0)


def _split(backend: Backend, probes: Array, levels: Sequence[Array]) -> tuple[list[Blocks], float]:
    """The combinations of the (d + 1, p) probes that differ on the columns leaving after the first of these levels.

    They are taken out of the probes in place, which are then zero on those columns. Also returns the smallest
    singular value of a combination there.
    """
    is_last = len(levels) == 1
    leaving = levels[0] >= 0 if is_last else levels[1] < 0
    blocks = []
    least_value = math.inf
    for members, is_leaving in _components_by_size(backend, levels[0], leaving):
        on_leaving = probes[members[:, : is_leaving.shape[1]]] * is_leaving[..., None]
        values, right = _singular_values_and_right_vectors(backend, on_leaving)
        nonzero = values > _NOISE
        ranks = nonzero.sum(axis=1)
        if not ranks.any():
            continue
        least_value = min(least_value, float(values[nonzero].min()))

        has_vectors = ranks > 0
        members = members[has_vectors]
        used = nonzero[has_vectors, None, : ranks.max()]
        combinations = right[has_vectors, : ranks.max()].conj().mT * used
        parts = probes[members]
        vectors = parts @ combinations
        if not is_last:
            probes[members] = parts - vectors @ combinations.conj().mT
        blocks.append(Blocks(members=members, vectors=vectors, used=used))
    return blocks, least_value


def _singular_values_and_right_vectors(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """S and V^H of the thin SVD of each matrix in a stack."""
    xp = backend.xp
    if stack.shape[1] > 2 * stack.shape[2]:
        stack = xp.linalg.qr(stack, mode="r")  # which spares the left vectors of a tall matrix
    try:
        _, values, right = xp.linalg.svd(stack, full_matrices=False)
    except xp.linalg.LinAlgError:  # the backend's SVD takes one matrix at a time, but has a second method
        _, values, right = map(xp.stack, zip(*map(backend.svd, stack), strict=True))
    return values, right


def _components_by_size(backend: Backend, labels: Array, leaving: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of the components that have leaving columns, with sizes within a factor of two.

    A batch is the columns of each component, padded with the index d, and flags for the first of them, which say
    whether they leave. Those that do come first. A single column has unit norm and cannot be null, so it is skipped.
    """
    xp = backend.xp
    columns = xp.flatnonzero(labels >= 0)
    columns = columns[xp.argsort(2 * labels[columns] + ~leaving[columns], kind="stable")]
    sizes = xp.bincount(labels[columns])
    leavers = xp.bincount(labels[columns[leaving[columns]]], minlength=len(sizes))
    starts = xp.cumsum(sizes) - sizes
    size_classes = xp.where((sizes > 1) & (leavers > 0), xp.frexp(sizes)[1], 0)

    for size_class in xp.unique(size_classes[size_classes > 0]):
        batch = xp.flatnonzero(size_classes == size_class)[:, None]
        places = xp.arange(sizes[batch].max())
        members = xp.where(places < sizes[batch], columns.take(starts[batch] + places, mode="clip"), len(labels))
        yield members, places[: leavers[batch].max()] < leavers[batch]


def orthonormalized(backend: Backend, found: Sequence[Sequence[Blocks]], units: Array) -> NullSpace:
    """An orthonormal basis of the vectors times the (d,) units.

    The last level comes first. Each of its components lies within one of the level before, whose vectors therefore
    stay within their components when they are made orthogonal to it.
    """
    xp = backend.xp
    units = _with_zero_row(backend, units[:, None])
    blocks: list[Blocks] = []
    for level in reversed(found):
        if not level:
            continue
        side_by_side = _side_by_side(backend, level, len(units) - 1) * units
        if blocks:
            later = NullSpace(backend, blocks)
            side_by_side[:-1] = later.removed(later.removed(side_by_side[:-1]))  # twice, as in Gram-Schmidt
        for members, _, used in level:
            basis = xp.linalg.qr(side_by_side[members, : used.shape[2]])[0]
            blocks.append(Blocks(members=members, vectors=basis * used, used=used))
    return NullSpace(backend, blocks, by_level=found)


def _side_by_side(backend: Backend, blocks: Sequence[Blocks], d: int) -> Array:
    """The vectors of one level as d + 1 rows, where column j holds vector j of every component."""
    matrix = backend.xp.zeros((d + 1, width_of(blocks)), blocks[0].vectors.dtype)
    for members, vectors, used in blocks:
        matrix[members, : used.shape[2]] = vectors
    return matrix


def _with_zero_row(backend: Backend, vectors: Array) -> Array:
    """A copy in which the padding index d finds zeros."""
    return backend.xp.concatenate([vectors, backend.xp.zeros((1, vectors.shape[1]), vectors.dtype)])

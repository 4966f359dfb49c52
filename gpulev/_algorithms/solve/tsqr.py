"""Tall-skinny QR: factor blocks of rows, then their stacked triangles."""

from typing import Any

from ..._backends import Array, Backend, Block, Kernels
from ..._backends.arrays import map_arrays
from ..._backends.derivatives import Operands, Rule
from ..._rows import Rows


def _phases(bk: Backend, r: Array) -> Array:
    """Unit numbers that make the diagonal of R non-negative, and so R the same for every way of blocking."""
    size = bk.xp.abs(r.diagonal())
    return bk.xp.where(size > 0, r.diagonal() / bk.xp.where(size > 0, size, 1), 1)


def triangle(rows: Rows) -> Array:
    bk = rows.backend
    r = bk.guarded(bk.detach(rows).triangle())[0][: min(rows.shape)]
    r = bk.cast(_phases(bk, r).conj()[:, None] * r + 0, rows.dtype)  # adding zero clears the sign of zeros
    return _differentiable(rows, (r,))[0]


def _differentiable(rows: Rows, factors: tuple[Array, ...]) -> Any:
    bk = rows.backend
    return bk.attach(
        Rule("qr"), Operands(rows.storage.a), factors, lambda r: bk.invert_upper(r[:, : len(r)]), factors[0]
    )


def reduced(rows: Rows) -> tuple[Array, Array]:
    """R and Q. The blocks are factored twice, which spares holding their Q between the passes."""
    bk, given, rows = rows.backend, rows, rows.backend.detach(rows)
    height = rows.storage.kernels.triangle_height(rows.shape[1])

    def first(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        r = kernels.backend.qr(kernels.dense(block))[1]
        return r, kernels.backend.xp.full(len(r), block.start, kernels.backend.index_dtype)

    def stacked(upper: tuple[Array, Array], lower: tuple[Array, Array]) -> tuple[Array, Array]:
        return map_arrays(lambda *parts: bk.xp.concatenate(parts), upper, lower)

    stack, starts = rows.storage.fold(rows.job("QR", first, height)._replace(whole=True), stacked)
    mixing, r = bk.qr(bk.widen(bk.guarded(stack)[0]))
    phases = _phases(bk, r)
    mixing = bk.cast(mixing * phases[None, :], rows.dtype)

    def second(kernels: Kernels, block: Block) -> Array:
        xp, q = kernels.backend.xp, kernels.backend.qr(kernels.dense(block))[0]
        return q @ mixing[(starts < block.start).sum() + xp.arange(q.shape[1])]

    q = rows.storage.map(rows.job("Q", second, height)._replace(whole=True), (len(r),), rows.dtype)
    return _differentiable(given, (bk.cast(phases.conj()[:, None] * r, rows.dtype), q))

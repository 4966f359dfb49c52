"""The Gram route: one pass, and as safe as the others wherever it reports itself sound."""

from __future__ import annotations

from typing import Any

from .._backends import Array
from .._backends.base import adjoint, column_squares
from .factor import Factor, Part, assemble, clear_of_cutoff, safe_norms, strongest, truncated, whole
from .problem import Problem

# In units of epsilon times the largest eigenvalue. Rounding usually moves eigenvalues by 1, and by up to 100 where
# all terms of a sum round the same way.
_NOISE = 256
_TRUSTED = 4096
_NULL_ROUNDS = 6


def by_gram(problem: Problem) -> Factor:
    bk, xp, eps = problem.backend, problem.backend.xp, problem.eps
    gram, cross, b_squares = problem.gram()
    norms = safe_norms(bk, gram.diagonal().real)
    gram, cross = gram / norms[:, None] / norms[None, :], cross / norms[:, None]
    full = whole(bk, bk.cholesky(gram), cross)
    full = full._replace(projection=adjoint(full.inverse) @ cross)
    blur = eps * full.condition**2

    def verified() -> tuple[Part, Array]:
        weakest = full.inverse @ strongest(bk, full.inverse)[1] / norms
        return full, xp.abs(problem.without_b().gradient(weakest[:, None])[2][0] - 1) < 0.25

    def uncertain() -> tuple[Part, Array]:
        usable = (blur * _NOISE < 1) & clear_of_cutoff(problem, full.condition)
        return bk.cond(usable, verified, lambda: _by_eigenvectors(problem, gram, cross, norms))

    trusted = (blur * _TRUSTED < 1) & clear_of_cutoff(problem, full.condition)
    part, sound = bk.cond(trusted, lambda: (full, trusted), uncertain)
    return assemble(part, norms, xp.sqrt(b_squares), 4 * eps * part.condition**2, sound)


def _by_eigenvectors(problem: Problem, gram: Array, cross: Array, norms: Array) -> tuple[Part, Array]:
    """Drop the eigenvectors lost in the noise. That is sound if a pass shows them to be null."""
    bk, xp = problem.backend, problem.backend.xp
    squares, vectors = bk.eigh(gram)
    squares, vectors = xp.maximum(squares[::-1], 0), vectors[:, ::-1]
    noise, cutoff = _NOISE * problem.eps * squares[0], problem.rcond**2 * squares[0]
    kept = squares > xp.maximum(noise, cutoff)
    part = truncated(bk, xp.sqrt(squares), vectors, kept, cross)
    part = part._replace(projection=adjoint(part.inverse) @ cross)
    gap = (cutoff > noise) | ~((squares > noise / 4) & (squares < 4 * noise)).any()

    def confirmed() -> tuple[Part, Array]:
        null, left = _refined_null(problem, part, norms, squares[0])
        return part._replace(null=null, dropped=xp.sqrt(left.sum())), (left <= cutoff * 1.01).all()

    def unconfirmed() -> tuple[Part, Array]:
        return part._replace(dropped=xp.sqrt(part.dropped**2 + noise * (~kept).sum())), kept.all()

    return bk.cond(gap & ~kept.all(), confirmed, unconfirmed)


def _refined_null(problem: Problem, part: Part, norms: Array, largest: Array) -> tuple[Array, Array]:
    """Refine the dropped directions N like solutions of M x = 0. Returns them and the squares of M N."""
    bk, xp, eps = problem.backend, problem.backend.xp, problem.eps
    homogeneous, distortion = problem.without_b(), 4 * eps * part.condition**2

    def improve(state: Any) -> Any:
        null, _, _, rounds = state
        gradient, _, squares = homogeneous.gradient(null / norms[:, None])
        step = adjoint(part.inverse) @ (gradient / norms[:, None])
        # The step removes |step|^2 from the squares, give or take the distortion. That spares a pass to measure them.
        removed = column_squares(step)
        doubt = distortion * removed
        left = xp.maximum(squares - removed, 0) + doubt
        settled = (doubt <= eps * eps * largest) | (4 * doubt < left)
        return null + part.inverse @ step, left, ~settled.all(), rounds + 1

    start = part.null, xp.zeros(part.null.shape[1], norms.dtype), True, 0
    null, left, _, _ = bk.while_loop(lambda state: state[3] < _NULL_ROUNDS * state[2], improve, start)
    return null, left


def looks_hopeless(problem: Problem) -> Array:
    """Whether a few rows show directions too weak for a Gram matrix, yet not null. A wrong guess costs only time."""
    rows, bk, xp, eps = problem.rows, problem.backend, problem.backend.xp, problem.eps
    (n, d), count = rows.shape, probe_size(rows.shape[1])
    sample = rows.gather(xp.arange(count, dtype=bk.index_dtype) * (n // count), xp.ones(count, bk.float_dtype))
    peaks = xp.abs(sample).max(axis=0)
    sample = sample / xp.where(peaks > 0, peaks, 1)[None, :]
    sample = sample / safe_norms(bk, column_squares(sample))[None, :]
    damping = 0.0
    if problem.penalty is not None:
        sizes = peaks if rows.scale is None else peaks * rows.scale
        damping = (problem.penalty / xp.where(peaks > 0, sizes, 1)).max() * n**-0.5
    # A pivot overstates the smallest singular value, by about sqrt(d) where the singular vectors are spread out.
    weak = (_NOISE * eps * d) ** 0.5

    def weak_but_not_null() -> Array:
        pivots = xp.abs(bk.triangle(sample).diagonal())
        return ((pivots < weak) & (pivots > 8 * problem.rcond)).any() & (damping < weak)

    strong = (bk.cholesky(adjoint(sample) @ sample).diagonal().real > weak).all()
    return bk.cond(strong, lambda: ~strong, weak_but_not_null)


def probe_size(columns: int) -> int:
    return columns + columns // 4 + 32

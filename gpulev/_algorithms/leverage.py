"""Leverage scores: the squared row norms of an orthonormal basis of the matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from .._backends import Array
from .._backends.base import abs2, adjoint, real_dtype
from .._backends.derivatives import Rule, Spectrum, Whitening
from .._backends.hashing import Key, normal
from .._rows import Rows
from .factor import Factor, from_triangle, kept_directions, reciprocal
from .lstsq import Factored, whiten
from .nullspace import minimum_norm
from .plan import Plan
from .problem import Problem, in_range, require_finite
from .routes import Scored, checked_scores, exact_factor, square_factor
from .sketched import polished


class Kind(NamedTuple):
    """Which scores are meant."""

    rank: int | None = None  # only the top singular directions count
    auto_ridge: bool = False  # all count, under the ridge |A - A_rank|_F^2 / rank
    axis: int = 0


class Sizes(NamedTuple):
    sketch: int
    nonzeros: int | None  # None for a Gaussian sketch
    projection: int | None  # None for no Johnson-Lindenstrauss projection


def exact(rows: Rows, ridge: Any, rcond: Any, *, kind: Kind, plan: Plan) -> Scored:
    bk = rows.backend
    spectral = kind.rank is not None or ((kind.axis == 1 or plan.thin) and ridge is not None)

    def run(problem: Problem) -> tuple[Scored, Problem, Factor | None]:
        plain = replace(problem, damping=None) if spectral else problem
        factor = exact_factor(plain, plan)
        if spectral:
            return Scored(_spectral(problem, factor, kind), factor.sound), problem, factor if kind.rank else None
        if kind.axis == 1:
            return Scored(_column_scores(problem, _row_space_shares(plain, factor)), factor.sound), problem, None
        return checked_scores(problem, factor, has_safer=plan.routes != ("qr",)), problem, factor

    scored, problem, factor = in_range(run, bk.detach(Problem.of(rows, ridge, rcond)))
    name, prepare = ("scores", _whiten) if kind.rank is None else ("top scores", _spectrum)
    rule = Rule(name, kind.axis, kind.rank, kind.auto_ridge)
    return scored._replace(
        scores=bk.attach(rule, problem.operands(rows, ridge), scored.scores, prepare, (problem, factor))
    )


def _whiten(state: tuple[Problem, Factor | None]) -> Whitening:
    problem, factor = state
    return whiten((problem, None if factor is None else minimum_norm(problem, factor)))


def _spectrum(state: tuple[Problem, Factor]) -> Spectrum:
    problem, factor = replace(state[0], damping=None), state[1]
    bk, dtype = problem.backend, problem.rows.dtype
    if len(factor.root) < problem.rows.shape[1]:
        factor = square_factor(problem)
    (_, values, right), unit = _given_svd(problem, factor)
    kept, real = kept_directions(bk, factor), real_dtype(dtype)
    return Spectrum(bk.cast(adjoint(right), dtype), bk.cast((values * kept) ** 2, real), bk.cast(unit, real), kept)


def _given_svd(problem: Problem, factor: Factor) -> tuple[tuple[Array, Array, Array], Array]:
    """The SVD of the root in the caller's units, which has the singular values of A, and the unit that they are in."""
    sizes = factor.norms * (problem.metric.min() / problem.metric)
    return problem.backend.svd(factor.root * (sizes / sizes.max())[None, :]), sizes.max() / problem.metric.min()


def _column_scores(problem: Problem, scores: Array) -> Array:
    bk = problem.backend
    return bk.cast(problem.spoiled(bk.xp.clip(scores, 0, 1)), real_dtype(problem.rows.dtype))


def _row_space_shares(problem: Problem, factor: Factor) -> Array:
    """The diagonal of the projector onto the row space. Unlike an SVD, it is right for columns in any units."""
    bk, d = problem.backend, problem.rows.shape[1]
    shares = (minimum_norm(problem, factor).inverse * factor.root.T).sum(axis=1).real
    return bk.xp.where(factor.rank == d, 1, shares)


def shrinkage(
    problem: Problem, values: Array, unit: Array, kept: Array, kind: Kind, tail: Any = 0
) -> tuple[Array, Any]:
    """What each singular direction counts for, and the ridge, given singular values in multiples of `unit`."""
    bk, xp, squares = problem.backend, problem.backend.xp, values * values
    top = xp.arange(len(values)) < (len(values) if kind.rank is None else kind.rank)
    if kind.auto_ridge:
        ridge = (xp.where(kept & ~top, squares, 0).sum() + tail) / kind.rank
    else:
        ridge, kept = 0 * values[0] if problem.damping is None else (problem.damping / unit) ** 2, kept & top
    return xp.where(ridge > 0, squares * reciprocal(bk, squares + ridge, kept), kept), ridge


def _spectral(problem: Problem, factor: Factor, kind: Kind) -> Array:
    """Scores that depend on the singular values of A as given."""
    bk, xp = problem.backend, problem.backend.xp
    (left, values, right), unit = _given_svd(problem, factor)
    kept = kept_directions(bk, factor)
    shares, _ = shrinkage(problem, values, unit, kept, kind)
    if kind.axis == 1:
        # Without a ridge or a rank, which a traced ridge may turn out to be, small columns must not be lost.
        plain = (shares == kept).all()
        scores = bk.cond(
            plain, lambda: _row_space_shares(replace(problem, damping=None), factor), lambda: shares @ abs2(right)
        )
        return _column_scores(problem, scores)
    count = len(values) if kind.rank is None or kind.auto_ridge else kind.rank
    basis = factor.whitener @ (left * xp.sqrt(shares)[None, :])[:, :count]
    return problem.rows.row_norms(problem.spoiled(basis), most=1)


def estimate(rows: Rows, ridge: Any, key: Key, *, sizes: Sizes) -> Array:
    """The estimator of Drineas, Magdon-Ismail, Mahoney and Woodruff: sketch, QR, project, row norms."""
    bk, xp = rows.backend, rows.backend.xp

    def run(problem: Problem) -> Array:
        factor = from_triangle(problem, problem.sketched_triangle(key, sizes.sketch, sizes.nonzeros))
        basis = factor.whitener
        dimension = bk.cast(factor.rank, bk.float_dtype)
        if problem.penalty is not None:
            dimension = dimension - abs2(problem.penalty[:, None] * basis).sum()
        if sizes.projection is not None:
            basis = basis @ gaussian(problem, key.branch(0), sizes.projection)
        # The inverse of a Wishart matrix is too large on average, by size / (size - dimension - 1).
        bias = sizes.sketch / xp.maximum(sizes.sketch - dimension - 1, 1)
        return problem.rows.row_norms(problem.spoiled(basis / xp.sqrt(bias)), most=1)

    return in_range(run, bk.detach(Problem.of(rows, ridge)))


def gaussian(problem: Problem, key: Key, columns: int) -> Array:
    """A d x columns matrix that preserves squared norms on average."""
    bk, rows = problem.backend, problem.rows
    numbers = normal(bk, key, bk.xp.arange(rows.shape[1], dtype=bk.index_dtype), columns, bk.float_dtype)
    return bk.cast(numbers / math.sqrt(columns), bk.wide_dtype(rows.dtype))


def of_factored(rows: Rows, ridge: Any, factored: Factored) -> Scored:
    problem, factor = factored.problem, factored.factor
    scores, sound = checked_scores(problem, polished(problem, factor), len(factor.root) == rows.shape[1])
    state = problem, factored.shortest
    return Scored(rows.backend.attach(Rule("scores"), problem.operands(rows, ridge), scores, whiten, state), sound)


def of_new_rows(new: Rows, rows: Rows, ridge: Any, factored: Factored) -> Array:
    """a G^+ a^H for each new row a, where G is the regularised Gram matrix of the factored rows."""
    bk, problem = rows.backend, factored.problem
    whitener = problem.spoiled(polished(problem, factored.shortest).whitener)
    scores = replace(bk.detach(new), scale=problem.rows.scale).row_norms(whitener)
    if not (new.storage.lazy or new.storage.exports):
        scores = require_finite(bk, scores)
    data = problem.operands(rows, ridge, new.storage.a)
    scores = bk.attach(Rule("scores"), data, scores, whiten, (problem, factored.shortest))
    return (
        scores
        if problem.rows.gain is None
        else bk.cast(scores * problem.rows.storage.export(problem.rows.gain) ** 2, scores.dtype)
    )


def relative_row_norms(rows: Rows) -> Array:
    """Row norms, times a common factor that keeps their squares in range."""
    return rows.backend.detach(Problem.of(rows)).rescaled(alike=True).rows.row_norms() ** 0.5


def distortion(rows: Rows, indices: Array, weights: Array, *, plan: Plan) -> Array:
    """|(S U)^H (S U) - I|_2 for an orthonormal basis U of the matrix."""
    bk, xp = rows.backend, rows.backend.xp

    def run(problem: Problem) -> Array:
        factor, sampled = exact_factor(problem, plan), bk.widen(problem.rows.gather(indices, bk.detach(weights)))
        if problem.rows.scale is not None:
            sampled = sampled * problem.rows.scale[None, :]
        basis = sampled @ factor.whitener
        deviation = adjoint(basis) @ basis - xp.diag(bk.cast(kept_directions(bk, factor), bk.float_dtype))
        return bk.cast(problem.spoiled(xp.abs(bk.eigh(deviation)[0]).max()), real_dtype(rows.dtype))

    return in_range(run, bk.detach(Problem.of(rows)))

"""Ridge solutions and their leave-one-out errors, for all ridges from one factor and one more pass."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._backends import Array, Backend, Block, Kernels, abs2, adjoint, real_dtype
from ..._backends.derivatives import Operands, Rule
from ..._rows import Rows, Storage
from ..scores.exact import Kind, exact
from ..solve.fallback import DEFAULT_KEY
from ..solve.lstsq import solve
from ..solve.plan import plan as make_plan
from ..solve.preconditioner import Factor, safe_norms
from ..solve.results import Settings
from ..solve.scaling import Problem
from .fit import fit, to_callers, viewer


class Path(NamedTuple):
    x: Array  # (ridges, d, k), with any intercept first
    errors: Array  # (ridges, k)
    converged: Array


def ridge_path(rows: Rows, ridges: Array) -> Path:
    bk, xp = rows.backend, rows.backend.xp
    if rows.ones and bk.compiles and not rows.storage.kernels.sparse:  # any row will do for a centre
        heaviest = xp.zeros(1, bk.index_dtype) if rows.weights is None else rows.weights.argmax()[None]
        rows = replace(rows, shift=bk.detach(rows.gather(heaviest, xp.ones(1))[0, :-1]))
    fitted = fit(rows, None, square=rows.shape[0] == 1)
    problem, factor = fitted.problem, fitted.factor
    directions, values = _spectrum(problem, factor)
    whitener, coordinates = (
        factor.whitener @ directions,
        adjoint(directions) @ factor.root @ (fitted.refined.x * factor.norms[:, None]),
    )
    damping: Array = Problem.of(problem.rows, bk.detach(ridges)).damping
    lost = 1 / (1 + (values[:, None] / xp.where(damping == 0, 1, damping)[None, :]) ** 2) * (damping != 0)[None, :]
    kept = xp.where(damping == 0, 1, 1 / (1 + (damping[None, :] / values[:, None]) ** 2))
    view, (count, k) = viewer(fitted, whitener), (len(ridges), rows.targets)
    shrunk = problem.rows.placed((lost[:, :, None] * coordinates[:, None, :]).reshape(-1, count * k))
    shares = rows.storage.backend.send(bk.cast(lost, real_dtype(rows.dtype)))

    def squares(kernels: Kernels, block: Block) -> tuple[Array, Array]:
        """Both are that of least squares plus what the ridge adds, so nothing cancels where rows are interpolated."""
        bk, seen = kernels.backend, view(kernels, block)
        residuals = (seen.residuals * (seen.left > 0)[:, None])[:, None, :] + (seen.basis @ shrunk).reshape(
            -1, count, k
        )
        left = seen.left[:, None] + abs2(seen.basis) @ shares
        mass = 1 + 0 * seen.left if block.given_root is None else block.given_root**2
        return kernels.squares_of((residuals / left[:, :, None]).reshape(-1, count * k)), bk.total(bk.widen(mass))

    sums, mass = problem.rows.summed("leave one out", squares, 2 * rows.shape[1] + 3 * count * k)
    errors = (
        sums.reshape(count, k) / mass / (1 if problem.rows.b_scale is None else bk.widen(problem.rows.b_scale) ** 2)
    )
    x = bk.mapped(lambda share: to_callers(fitted, whitener @ (share[:, None] * coordinates)), kept.T)
    found = bk.cast(problem.spoiled(x), rows.dtype), bk.cast(problem.spoiled(errors), real_dtype(rows.dtype))
    data = Operands(rows.storage.a, rows.b, rows.weights, ridges)
    found = bk.attach(
        Rule("solution by formula"),
        data,
        found,
        lambda _: partial(_one_by_one, rows.storage.holding, rows.ones, rows.gain),
        None,
    )
    return Path(*found, fitted.refined.converged)


def _spectrum(problem: Problem, factor: Factor) -> tuple[Array, Array]:
    """The left singular vectors in the factor's basis, and the singular values. That of an intercept is infinite."""
    bk, xp = problem.backend, problem.backend.xp
    sizes = problem.column_norms(factor.norms)
    if not problem.rows.ones:
        return _graded_svd(bk, factor.root, sizes)
    # A reflection turns the ones into the first direction, and what is left of the other columns is centred.
    mirror, first = factor.root[:, -1:], (xp.arange(len(factor.root)) == 0)[:, None]
    mirror = mirror + first * xp.where(mirror[0] == 0, 1, mirror[0] / abs(mirror[0])) * xp.sqrt(bk.squares(mirror))
    turn = (
        xp.eye(len(mirror), dtype=mirror.dtype) - 2 * mirror @ adjoint(mirror) / safe_norms(bk, bk.squares(mirror)) ** 2
    )
    left, values = _graded_svd(bk, (turn @ factor.root)[1:, :-1], sizes[:-1])
    return xp.concatenate([turn[:, :1], turn[:, 1:] @ left], axis=1), xp.concatenate([values[:1] + math.inf, values])


def _graded_svd(bk: Backend, root: Array, sizes: Array) -> tuple[Array, Array]:
    """Columns in small units keep their singular values if the large ones come first, and QR goes before the SVD."""
    order = bk.xp.argsort(-sizes)
    q, r = bk.qr((root * (sizes / sizes.max())[None, :])[:, order])
    _, values, right = bk.svd(adjoint(r))
    return q @ adjoint(right), values * sizes.max()


def _one_by_one(holding: Callable[[Array], Storage], ones: bool, gain: Any, data: Operands) -> tuple[Array, Array]:
    """The same from a solve for each ridge, which has derivatives at any rank and for repeated singular values."""
    a, b = data.a, data.b
    bk = holding(b).backend
    xp, weights = bk.xp, bk.xp.ones(len(b), real_dtype(b.dtype)) if data.weights is None else data.weights
    a, shares = a @ xp.eye(a.shape[1], dtype=b.dtype), weights / weights.sum()
    means = (shares @ a, shares @ b) if ones else (0 * a[0], 0 * b[0])
    rows = Rows(holding(a - means[0]), b.dtype, b - means[1], data.weights, gain=gain)

    def one(ridge: Array) -> tuple[Array, Array]:
        x = solve(rows, Settings(ridge), DEFAULT_KEY, plan=make_plan(rows)).x
        scores = exact(
            rows.without_b(), ridge, None, kind=Kind(), plan=make_plan(rows.without_b(), solving=False)
        ).scores
        errors = shares @ abs2((rows.b - rows.storage.a @ x) / (1 - scores - ones * shares)[:, None])
        return xp.concatenate([(means[1] - means[0] @ x)[None, :], x]) if ones else x, errors

    return bk.mapped(one, data.ridge)

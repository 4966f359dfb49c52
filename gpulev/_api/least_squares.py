"""`lstsq`, `factor` and `Factorization`."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._algorithms import leverage
from .._algorithms import lstsq as algorithm
from .._algorithms.plan import ROUTES, plan
from .._algorithms.routes import DEFAULT_KEY, Scored
from .._backends import Array, Backend
from .._backends.hashing import Key
from .._backends.trees import tree
from .._inputs import Data, admit, admit_optional, is_traced, opened
from .._inputs.precision import working_dtype
from . import arguments
from .results import ConvergenceWarning, Solution, route_name

_METHODS = ("auto", *ROUTES)


def lstsq(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    ridge: Any = 0.0,
    method: str = "auto",
    tol: float | None = None,
    rcond: float | None = None,
    max_iterations: int | None = None,
    rng: Any = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise sum_i weights_i |A_i x - b_i|^2 + ridge |x|^2, and certify the answer.

    Parameters
    ----------
    A : matrix of shape (n, d)
        Of any rank. Dense or sparse, in memory, on disk or in Dask.
    b : array of shape (n,) or (n, k)
    weights : array of shape (n,), optional
        Not negative. A row of weight zero is ignored.
    ridge : float
        scikit-learn's alpha.
    method : {"auto", "gram", "sketch_gram", "sketch_iterate", "qr"}
        "auto" takes the cheapest route that can be certified. Force one only to compare: "gram" fails beyond a
        condition of about 1e6, the sketch routes suit few and many columns, and "qr" suits small problems.
    tol : float, optional
        The backward error to reach. The default is 4 machine epsilons.
    rcond : float, optional
        With columns scaled to unit norm, singular values below this share of the largest count as zero. The default
        is max(32, 2 sqrt(d)) machine epsilons.
    max_iterations : int, optional
        The most corrections to make to x; 200 by default.
    rng : int, numpy.random.Generator or JAX key, optional
        For the sketch routes. It changes only rounding errors, and the default is a fixed seed.
    device : {"cpu", "cuda"}, optional
        "cuda" streams host data through the GPU.
    progress : bool, optional
        Whether passes over streamed data show a bar. By default long ones do, on a terminal.

    Returns
    -------
    Solution

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not reached.

    Examples
    --------
    >>> import gpulev
    >>> solution = gpulev.lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> solution.x.round(12), solution.rank, solution.converged
    (array([1., 2.]), 2, True)
    """
    arguments.choice("method", method, _METHODS)
    b, weights = admit(b, "b"), admit_optional(weights, "weights")
    with opened(A, others=(b, weights, ridge, tol, rcond, rng), device=device, progress=progress) as data:
        data = data.with_operands(b, weights)
        settings = settings_of(data.backend, ridge, rcond, tol, max_iterations)
        return solve(data, b.shape, settings, method, _key(data.backend, rng))


def solve(
    data: Data, b_shape: Any, settings: algorithm.Settings | None = None, method: str = "auto", key: Key = DEFAULT_KEY
) -> Solution:
    solved = data.run(algorithm.solve, settings or algorithm.Settings(), key, plan=plan(data.rows, method))
    return _solution(data, b_shape, solved)


def solve_and_score(data: Data, b_shape: Any, settings: algorithm.Settings) -> tuple[Solution, Array]:
    solved, scored = data.run(algorithm.solve_and_score, settings, DEFAULT_KEY, plan=plan(data.rows))
    return _solution(data, b_shape, solved), checked(data.backend, scored)


def checked(bk: Backend, scored: Scored) -> Array:
    """Scores that failed their check come with a warning, or under a trace as NaN."""
    if not bk.is_concrete(scored.sound):
        return bk.xp.where(scored.sound, scored.scores, math.nan)
    if not scored.sound:
        message = "the scores do not sum to the rank, which is too close to the cutoff to tell; raise rcond"
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return scored.scores


def ridge_operand(bk: Backend, ridge: Any) -> Any:
    """None spares an eager backend the penalty. A traced one keeps it, so that a new value compiles nothing."""
    ridge = arguments.ridge_of(ridge)
    return ridge if bk.traced or ridge else None


def settings_of(bk: Backend, ridge: Any, rcond: Any, tol: Any = None, iterations: Any = None) -> algorithm.Settings:
    return algorithm.Settings(
        ridge_operand(bk, ridge),
        arguments.optional_number("rcond", rcond, "[0, 1)"),
        arguments.optional_number("tol", tol, "[0, inf)"),
        algorithm.MAX_ITERATIONS if iterations is None else arguments.integer("max_iterations", iterations, least=0),
    )


def _key(bk: Backend, rng: Any) -> Key:
    return DEFAULT_KEY if rng is None else arguments.key_of(rng, bk.traced)


def _solution(data: Data, b_shape: Any, solved: algorithm.Solved) -> Solution:
    bk, d = data.backend, data.shape[1]
    columns = 0 if len(b_shape) == 1 else slice(b_shape[1])
    converged = bk.scalar(solved.converged)
    if bk.is_concrete(converged) and not converged:
        route, error = route_name(solved.route), float(solved.errors.max())
        advice = "use method='auto'" if route == "gram" else "raise max_iterations, tol or rcond"
        message = f"route {route!r} did not reach the tolerance: the backward error is {error:.1e}; {advice}"
        if (abs(solved.x) == math.inf).any():
            message = f"the solution is beyond the range of {solved.x.dtype}; scale A or b"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Solution(
        x=data.export(solved.x)[:d, columns],
        residual_norm=data.export(solved.residual_norms)[columns],
        rank=bk.scalar(solved.rank if d else 0 * solved.rank),
        backward_error=data.export(solved.errors)[columns],
        iterations=bk.scalar(solved.iterations),
        converged=converged,
        _route=solved.route,
        condition=data.export(solved.condition)[()],
    )


@tree("_data", "_ridge", "_rcond", "_factored", "_preconditioner")
@dataclass(frozen=True, eq=False)
class Factorization:
    """A factored matrix, from `factor`. It refers to A and the weights, which must not change while it is in use."""

    _data: Data = field(repr=False)
    _ridge: Any = field(repr=False)
    _rcond: Any = field(repr=False)
    _factored: algorithm.Factored = field(repr=False)
    _preconditioner: Array = field(repr=False)

    @property
    def rank(self) -> Any:
        """The numerical rank, as `lstsq` reports it."""
        rank = self._factored.factor.rank
        return self._data.backend.scalar(rank if self._data.shape[1] else 0 * rank)

    @property
    def condition(self) -> Any:
        """The condition number, as `lstsq` reports it."""
        data, factored = self._data, self._factored
        with data.rows.storage.computing():
            condition = factored.problem.spoiled(factored.shortest.condition)
            return data.export(data.backend.cast(condition, np.finfo(data.rows.dtype).dtype))[()]

    @property
    def method(self) -> str:
        """The route that gave the factor."""
        return route_name(self._factored.route)

    @property
    def preconditioner(self) -> Array:
        """A d x d matrix P for which A @ P, with weights and ridge, has `rank` nearly orthonormal columns.

        Its other columns are zero.
        """
        bk, d, columns = self._data.backend, self._data.shape[1], self._preconditioner
        if (missing := d - columns.shape[-1]) > 0:  # the factor of a wide matrix is thin
            with self._data.rows.storage.computing():
                bk.require_memory(2 * d * d * columns.dtype.itemsize, f"a {d} x {d} preconditioner")
                columns = bk.xp.concatenate([columns, bk.xp.zeros((d, missing), columns.dtype)], axis=1)
        return self._data.export(columns)[..., :d, :d]

    def solve(self, b: Any, *, tol: float | None = None, max_iterations: int | None = None) -> Solution:
        """What `lstsq` gives for b, without factoring again, unless b has a higher precision than A."""
        b, bk = admit(b, "b"), self._data.backend
        if is_traced(b) and not bk.traced:
            raise TypeError("b is traced by JAX, but the factor is not of a JAX array; use factor(jnp.asarray(A))")
        with self._data.rows.storage.computing():
            data = self._data.with_operands(b)
            settings = settings_of(bk, 0.0, None, tol, max_iterations)._replace(ridge=self._ridge)
            if np.finfo(data.rows.dtype).bits > np.finfo(self._data.rows.dtype).bits:
                return solve(data, b.shape, settings._replace(rcond=self._rcond))  # the factor is too coarse for b
            return _solution(data, b.shape, data.run(algorithm.solve_factored, self._factored, settings))

    def leverage_scores(self, rows: Any = None) -> Array:
        """The exact scores of the rows of A, or of new rows.

        For a new row a, of shape (d,) or among others in (m, d), that is a (A^H W A + ridge I)^+ a^H: the variance of
        its prediction in units of the noise. It may exceed 1.
        """
        data, operands = self._data, (self._ridge, self._factored)
        if rows is None:
            return data.cropped(checked(data.backend, data.run(leverage.of_factored, *operands)))
        rows, d = admit(rows, "rows"), data.shape[1]
        if len(rows.shape) not in (1, 2) or rows.shape[-1] != d:
            raise ValueError(f"rows has shape {rows.shape}, but must have shape (m, {d}) or ({d},) to match A")
        single = len(rows.shape) == 1
        data.paired(rows, axis=1, its_axis=-1)
        with opened(rows.loaded()[None, :] if single else rows, name="rows", like=data) as new:
            dtype = working_dtype(new.backend, (new.rows.dtype, data.rows.dtype))
            new = replace(new, rows=replace(new.rows, dtype=dtype))
            scores = new.cropped(new.run(leverage.of_new_rows, data.rows, *operands))
        return scores[0] if single else scores


def factor(
    A: Any,
    *,
    weights: Any = None,
    ridge: Any = 0.0,
    method: str = "auto",
    rcond: float | None = None,
    rng: Any = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Factorization:
    """Factor A once, to solve for right-hand sides that come later or to score new rows.

    The parameters are those of `lstsq`. Right-hand sides that are known together are faster as the columns of one b.

    Examples
    --------
    >>> import gpulev
    >>> factored = gpulev.factor([[1, 0], [1, 1], [1, 2]])
    >>> factored.solve([1, 3, 5]).x.round(12)
    array([1., 2.])
    >>> factored.leverage_scores([[1, 1], [1, 5]]).round(3)
    array([0.333, 8.333])
    """
    arguments.choice("method", method, _METHODS)
    weights = admit_optional(weights, "weights")
    with opened(A, others=(weights, ridge, rcond, rng), device=device, progress=progress) as data:
        data, bk = data.with_operands(weights=weights), data.backend
        settings = settings_of(bk, ridge, rcond)
        # Under a ridge, new rows have a score along the null space of a wide matrix too.
        chosen = plan(data.rows, method, solving=False, square=settings.ridge is not None)
        preconditioner, factored = data.run(algorithm.factorize, settings, _key(bk, rng), plan=chosen)
        if bk.is_concrete(factored.factor.sound) and not factored.factor.sound:
            message = f"route {route_name(factored.route)!r} cannot resolve this matrix; use method='auto'"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Factorization(data, settings.ridge, settings.rcond, factored, preconditioner)

"""`factor` and `Factorization`."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._algorithms.scores.exact import of_factored, of_new_rows
from .._algorithms.solve.lstsq import Factored, factorize, solve_factored
from .._algorithms.solve.plan import plan
from .._backends import Array, Numbers, tree
from .._inputs import Data, admit, admit_optional, is_traced, opened
from .._inputs.precision import working_dtype
from . import arguments
from .least_squares import SOLVE_METHODS, checked, fixed_key, settings_of, solution_of, solve
from .results import ConvergenceWarning, Solution, route_name


@tree("_data", "_ridge", "_rcond", "_factored", "_preconditioner")
@dataclass(frozen=True, eq=False)
class Factorization:
    """A factored matrix, from `factor`. It refers to A and the weights, which must not change while it is in use."""

    _data: Data = field(repr=False)
    _ridge: Any = field(repr=False)
    _rcond: Any = field(repr=False)
    _factored: Factored = field(repr=False)
    _preconditioner: Array = field(repr=False)

    @property
    def rank(self) -> int:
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
    def preconditioner(self) -> Numbers:
        """A d x d matrix P for which A @ P, with weights and ridge, has `rank` nearly orthonormal columns.

        Its other columns are zero.
        """
        bk, d, columns = self._data.rows.backend, self._data.shape[1], self._preconditioner
        if (missing := d - columns.shape[-1]) > 0:  # the factor of a wide matrix is thin
            with self._data.rows.storage.computing():
                bk.require_memory(2 * d * d * columns.dtype.itemsize, f"a {d} x {d} preconditioner")
                columns = bk.xp.concatenate([columns, bk.xp.zeros((d, missing), columns.dtype)], axis=1)
        with self._data.rows.storage.computing():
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
            return solution_of(data, b.shape, data.run(solve_factored, self._factored, settings))

    def leverage_scores(self, rows: Any = None) -> Numbers:
        """The exact scores of the rows of A, or of new rows.

        For a new row a, of shape (d,) or among others in (m, d), that is a (A^H W A + ridge I)^+ a^H: the variance of
        its prediction in units of the noise. It may exceed 1.
        """
        data, operands = self._data, (self._ridge, self._factored)
        if rows is None:
            return data.cropped(checked(data.backend, data.run(of_factored, *operands)))
        rows, d = admit(rows, "rows"), data.shape[1]
        if len(rows.shape) not in (1, 2) or rows.shape[-1] != d:
            raise ValueError(f"rows has shape {rows.shape}, but must have shape (m, {d}) or ({d},) to match A")
        single = len(rows.shape) == 1
        data.paired(rows, axis=1, its_axis=-1)
        with opened(rows.loaded()[None, :] if single else rows, name="rows", like=data) as new:
            dtype = working_dtype(new.backend, (new.rows.dtype, data.rows.dtype))
            new = replace(new, rows=replace(new.rows, dtype=dtype))
            scores = new.cropped(new.run(of_new_rows, data.rows, *operands))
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
    arguments.choice("method", method, SOLVE_METHODS)
    weights = admit_optional(weights, "weights")
    with opened(A, others=(weights, ridge, rcond, rng), device=device, progress=progress) as data:
        data, bk = data.with_operands(weights=weights).with_nearby_algebra(), data.backend
        settings = settings_of(bk, ridge, rcond)
        # Under a ridge, new rows have a score along the null space of a wide matrix too.
        chosen = plan(data.rows, method, solving=False, square=settings.ridge is not None)
        preconditioner, factored = data.run(factorize, settings, fixed_key(bk, rng), plan=chosen)
        if bk.is_concrete(factored.factor.sound) and not factored.factor.sound:
            message = f"route {route_name(factored.route)!r} cannot resolve this matrix; use method='auto'"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Factorization(data, settings.ridge, settings.rcond, factored, preconditioner)

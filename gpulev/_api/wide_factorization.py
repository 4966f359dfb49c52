"""What `factor` returns for a wide matrix: a factor of its transpose, and nothing d x d unless that is asked for."""

from dataclasses import dataclass, field

import numpy as np

from .._backends import Array, Count, Numbers, tree
from .._inputs import Data, Given, admit
from .._leverage.exact import Kind, Scored, exact, of_rows_beside_wide
from .._lstsq.factors.transposed import TransposedFactor
from .._lstsq.plan import DEFAULT_KEY
from .._lstsq.planner import plan_factor, plan_solve
from .._lstsq.results import Options, Solved
from .._lstsq.solve import solve, transposed_factor
from .._sampling.gathered import extent
from .factorization import Factorization, factorization_of


@tree("_data", "_ridge", "_rcond", "_factored", "_preconditioner", "_dual", "_summary")
@dataclass(frozen=True, eq=False)
class WideFactorization(Factorization):
    """It has no factor of A itself, so `_factored` and `_preconditioner` are None."""

    _dual: TransposedFactor | None = field(repr=False)  # the factor of the transpose, if one could be made
    _summary: Solved = field(repr=False)  # for b = 0. It has the rank, condition and route that `lstsq` reports

    @classmethod
    def of(cls, data: Data, options: Options) -> "WideFactorization":
        transposed = data.run(transposed_factor, options)
        zero_b = admit(np.zeros(data.shape[0], data.rows.dtype), "b")
        summary = _solve(data.with_operands(zero_b), options, transposed)
        return cls(
            _data=data,
            _ridge=options.ridge,
            _rcond=options.rcond,
            _factored=None,
            _preconditioner=None,
            _dual=transposed,
            _summary=data.backend.detach(summary),
        )

    @property
    def rank(self) -> int:
        rank = self._summary.rank
        assert rank is not None  # only the method "iterative" tells none
        return self._data.backend.scalar(rank)

    @property
    def condition(self) -> Numbers:
        condition = self._data.rows.backend.xp.asarray(self._summary.condition)
        return self._data.export(condition)[()]

    @property
    def preconditioner(self) -> Numbers:
        return self._factor_untransposed().preconditioner

    @property
    def _route(self) -> Count:
        return self._summary.route

    @property
    def _options(self) -> Options:
        return Options(ridge=self._ridge, rcond=self._rcond)

    def _factor_untransposed(self) -> Factorization:
        """A QR factorization of A itself, for what the factor of the transpose cannot give."""
        with self._data.rows.storage.computing():
            return factorization_of(self._data, self._options, "qr", DEFAULT_KEY)

    def _solve_with_factor(self, data: Data, options: Options) -> Solved:
        return _solve(data, options, self._dual)

    def _scores_of_own_rows(self) -> Scored:
        return self._data.run(exact, self._ridge, self._rcond, kind=Kind(), plan=plan_factor(self._data.rows))

    def _scores_of_new_rows(self, new_data: Data, given: Given) -> Array:
        """Each new row is regressed on the weighted rows of A, and its score is the objective over the ridge."""
        data = self._data
        backend = data.backend
        # A compiled regression chooses its own route when it runs. An eager one needs a reliable factor.
        if not backend.compiles and (self._dual is None or not self._dual.is_reliable):
            return self._factor_untransposed()._scores_of_new_rows(new_data, given)

        new_data.run(extent)  # so that a bad value is reported as one of the new rows
        new_rows = backend.asarray(given.loaded()).reshape(-1, data.shape[1])
        targets = backend.cast(new_rows.T, new_data.rows.dtype)
        return data.export(data.run(of_rows_beside_wide, targets, self._options, self._dual))


def _solve(data: Data, options: Options, transposed: TransposedFactor | None) -> Solved:
    """The solve of `lstsq`, which is spared factoring the transpose."""
    plan = plan_solve(data.rows, may_iterate=False)
    return data.run(solve, options, DEFAULT_KEY, transposed, plan=plan)

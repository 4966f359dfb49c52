"""What `factor` returns for a wide matrix: a factor of its transpose, and nothing d x d unless that is asked for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._algorithms.sampling.gathered import extent
from .._algorithms.scores.exact import Kind, Scored, exact, of_rows_beside_wide
from .._algorithms.solve.fallback import DEFAULT_KEY
from .._algorithms.solve.lstsq import dual_of, solve_wide
from .._algorithms.solve.plan import plan
from .._algorithms.solve.results import Settings, Solved
from .._backends import Array, Numbers, tree
from .._inputs import Data, Given, admit
from .factorization import Factorization, factored


@tree("_data", "_ridge", "_rcond", "_factored", "_preconditioner", "_dual", "_summary")
@dataclass(frozen=True, eq=False)
class WideFactorization(Factorization):
    _dual: Any = field(default=None, repr=False)
    _summary: Any = field(default=None, repr=False)  # the `Solved` for b = 0

    @classmethod
    def of(cls, data: Data, settings: Settings) -> "WideFactorization":
        dual = data.run(dual_of, settings)
        zeros = admit(np.zeros(data.shape[0], data.rows.dtype), "b")
        summary = data.with_operands(zeros).run(solve_wide, dual, settings, plan=plan(data.rows))
        return cls(data, settings.ridge, settings.rcond, None, None, dual, data.backend.detach(summary))

    @property
    def rank(self) -> int:
        return self._data.backend.scalar(self._summary.rank)

    @property
    def condition(self) -> Any:
        return self._data.export(self._summary.condition)[()]

    @property
    def _route(self) -> Any:
        return self._summary.route

    @property
    def preconditioner(self) -> Numbers:
        return self._primal().preconditioner

    def _primal(self) -> Factorization:
        with self._data.rows.storage.computing():
            return factored(self._data, Settings(self._ridge, self._rcond), "qr", DEFAULT_KEY)

    def _solved(self, data: Data, settings: Settings) -> Solved:
        return data.run(solve_wide, self._dual, settings._replace(rcond=self._rcond), plan=plan(data.rows))

    def _own_scores(self) -> Scored:
        return self._data.run(exact, self._ridge, self._rcond, kind=Kind(), plan=plan(self._data.rows, solving=False))

    def _new_scores(self, new: Data, given: Given) -> Array:
        """Regress a new row on the weighted rows of A. Its score is the objective over the ridge."""
        data, bk = self._data, self._data.backend
        if not (bk.compiles or (self._dual and self._dual.sound)):
            return self._primal()._new_scores(new, given)
        new.run(extent)
        targets = bk.cast(bk.asarray(given.loaded()).reshape(-1, data.shape[1]).T, new.rows.dtype)
        return data.export(data.run(of_rows_beside_wide, targets, Settings(self._ridge, self._rcond), self._dual))

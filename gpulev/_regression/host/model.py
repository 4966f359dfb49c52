"""A fit with its data, from which the values of single rows are computed when they are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._backends import Array, Key, backend_named
from ..._inputs import Data
from .. import dominance, influence
from ..absorption import Absorber
from ..fit import Fitted
from .host_fit import HostFit
from .left_out import beside_factors, rows, values
from .left_out.rows import Deletion

_PROBES = 128  # random right-hand sides for the estimated leverage of factors, which is then good to about an eighth
_MOST_EXTREME = 2  # rows that can each hold nearly all of the squared residuals: the two rows of a dummy can tie


@dataclass(frozen=True)
class FittedModel(ABC):
    """The measures here are those of `influence`, made accurate for dominant rows. Call them inside `computing`.

    Pickled results hold these fields, and the cached `absorbed`, by name.
    """

    data: Data  # with absorbed factors, what they leave of X and y
    fitted: Fitted
    absorber: Absorber | None
    key: Key  # for the leverage of absorbed factors, if that has to be estimated

    @abstractmethod
    def report_unconverged_leverage(self) -> None:
        """Tell the caller that the iterations for the leverage of the absorbed factors did not converge."""

    @contextmanager
    def computing(self) -> Iterator[None]:
        """The storage's context, in which NumPy is also silent about NaN, since that is an answer here."""
        with self.data.rows.storage.computing(), backend_named("numpy").computing():
            yield

    @cached_property
    def absorbed(self) -> tuple[Array | None, bool]:
        """`absorbed_leverage` and `leverage_is_exact`, which come from one computation."""
        if self.absorber is None:
            return None, True
        with self.absorber.problem.rows.storage.computing():
            leverage = self.absorber.leverage(self.key, _PROBES)
        if not leverage.converged:
            self.report_unconverged_leverage()
        return leverage.scores, leverage.is_exact

    @property
    def absorbed_leverage(self) -> Array | None:
        """(n,): the leverage of the absorbed factors alone."""
        return self.absorbed[0]

    @property
    def leverage_is_exact(self) -> bool:
        return self.absorbed[1]

    @cached_property
    def deletions(self) -> list[Deletion]:
        """The fit without each dominant row."""
        fit = HostFit(self.data, self.fitted)
        if self.absorber is None:
            numbers = rows.marked_rows(fit, fit.run(dominance.dominant_rows, least_cutoff=rows.LEFT_OUT_CUTOFF))
            return rows.deletions(fit, numbers)
        exact_leverage = np.asarray(self.absorbed_leverage) if self.leverage_is_exact else None
        numbers = beside_factors.suspects(fit, self.absorber, exact_leverage)
        return beside_factors.deletions(fit, self.absorber, numbers)

    def residuals(self) -> Array:
        return self.data.backend.run(influence.residuals, self.data.rows, self.fitted, None, None)

    def leverage(self) -> Array:
        return self.data.backend.run(influence.leverage, self.data.rows, self.fitted, self.absorbed_leverage, None)

    def loo_residuals(self) -> Array:
        return self._measure(influence.loo_residuals, values.loo_residual, self.deletions)

    def cooks_distance(self, df_residual: int, rank: int) -> Array:
        return self._measure(
            influence.cooks_distance, values.cooks_distance, self.deletions, df_residual=df_residual, rank=rank
        )

    def dfbeta(self, count: int) -> Array:
        return self._measure(influence.dfbeta, values.dfbeta, self.deletions, count=count)

    def studentized(self, df_residual: int) -> Array:
        """The formula also cancels for a row with nearly all of the squared residuals, so that is left out too."""

        def measure(deletions: Sequence[Deletion]) -> Array:
            return self._measure(influence.studentized, values.studentized, deletions, df_residual=df_residual)

        studentized = measure(self.deletions)
        fit = HostFit(self.data, self.fitted)
        backend = self.data.backend

        # For a studentized residual t, the other rows' share of the squares is about (df - 1) / t^2.
        sizes = abs(self.data.rows.storage.collected(studentized))
        is_extreme = sizes > ((df_residual - 1) / fit.resolution) ** 0.5
        if not fit.residual_squares or not is_extreme.any():
            return studentized

        extreme_rows = np.flatnonzero(backend.to_host(is_extreme))
        largest_first = np.argsort(-backend.to_host(sizes)[extreme_rows])
        numbers = extreme_rows[largest_first[:_MOST_EXTREME]]
        if self.absorber is None:
            extreme = [rows.by_refit(fit, row) for row in numbers.tolist()]
        else:
            extreme = beside_factors.deletions(fit, self.absorber, numbers)
        return measure([*self.deletions, *extreme])

    def _measure(
        self,
        by_formula: Callable[..., Array],
        by_deletion: Callable[..., complex | np.ndarray],
        deletions: Sequence[Deletion],
        **options: int,
    ) -> Array:
        """A measure for all rows, by a pass of `influence`, but by a function of `values` for the rows of `deletions`.

        Both get the options. If a row has two deletions, the later one counts.
        """
        backend = self.data.backend
        fit = HostFit(self.data, self.fitted)
        deletion_of_row = {deletion.row: deletion for deletion in deletions}
        overrides = None
        if deletion_of_row:
            numbers = sorted(deletion_of_row)
            accurate = [by_deletion(fit, deletion_of_row[row], **options) for row in numbers]
            overrides = influence.Overrides(
                numbers=backend.asarray(np.array(numbers)), values=backend.asarray(np.array(accurate))
            )
        return backend.run(by_formula, self.data.rows, self.fitted, self.absorbed_leverage, overrides, **options)

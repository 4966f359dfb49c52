"""Linear regression and ridge regression."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._api import arguments
from .._backends import Array
from .._inputs import admit
from . import _fitting
from ._fitting import Fit
from ._history import extended
from ._validation import features, training

_REMEMBERED_FLOPS, _REMEMBERED_COLUMNS = 1e8, 300  # up to which `fit` prepares for `partial_fit`, in milliseconds
_UNDETERMINED = 1e11  # the condition from which float64 data, rounded a few times, fixes no digit of a coefficient


def _warn_if_undetermined(condition: float, dtype: Any) -> None:
    if condition > min(_UNDETERMINED, 1e-3 / np.finfo(dtype).eps):
        warnings.warn(
            f"the columns of X are nearly dependent (condition {condition:.0e}), so the coefficients are undetermined, "
            f"though the fitted values are not. Pass rcond={min(100 / condition, 0.1):.0e} to treat the columns "
            "as dependent, or use Ridge with a larger alpha",
            stacklevel=4,
        )


class Predictor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    coef_: Array
    intercept_: Array

    def predict(self, X: Any) -> Array:
        """X @ coef_.T + intercept_."""
        check_is_fitted(self)
        return features(self, X, reset=False) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _Regressor(Predictor):
    def __init__(self, *, fit_intercept: bool = True, rcond: float | None = None, leverage: bool = True) -> None:
        self.fit_intercept, self.rcond, self.leverage = fit_intercept, rcond, leverage

    def _ridges(self, targets: int) -> Array:
        return np.zeros(1)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d), dense or sparse, and y of shape (n,) or (n, k)."""
        X, y, weights = training(self, X, y, sample_weight)
        intercept, score = self._flag("fit_intercept"), self._flag("leverage")
        self._adopt(
            y, lambda columns, ridge: _fitting.fit(X, y[..., columns], weights, ridge, intercept, self.rcond, score)
        )
        cheap = X.shape[0] * X.shape[1] ** 2 <= _REMEMBERED_FLOPS and X.shape[1] <= _REMEMBERED_COLUMNS
        self._history = extended(None, X, y, weights, intercept) if cheap else None
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows, and fit to all that were given so far. Only O(d^2) numbers are kept, so `leverage_` is None."""
        history = getattr(self, "_history", None)
        if history is None and hasattr(self, "coef_"):
            raise ValueError(
                "fit kept nothing of so large an X to go on from; give that X to partial_fit of a new estimator"
            )
        X, y, weights = training(self, X, y, sample_weight, reset=history is None, ignorable=history is not None)
        history = extended(history, X, y, weights, self._flag("fit_intercept"))
        self._adopt(y, lambda columns, ridge: history.fit(columns, ridge, self.rcond))
        self._history = history
        return self

    def _flag(self, name: str) -> bool:
        return bool(arguments.choice(name, getattr(self, name), (True, False)))

    def _adopt(self, y: Array, fit: Callable[[Any, float], Fit]) -> None:
        """Set the attributes, from a fit to the targets of each ridge."""
        ridges, intercept = self._ridges(1 if y.ndim == 1 else y.shape[1]), self._flag("fit_intercept")
        distinct, groups = np.unique(ridges, return_inverse=True)
        fits = [
            fit(slice(None) if len(ridges) == 1 else groups == group, ridge) for group, ridge in enumerate(distinct)
        ]

        def joined(values: list[Any]) -> Any:
            order = np.argsort(np.argsort(groups, kind="stable"))
            return values[0] if len(ridges) == 1 else np.concatenate(values, axis=-1)[..., order]

        self.coef_ = joined([fit.coefficients for fit in fits]).T
        self.intercept_ = joined([fit.intercept for fit in fits]) if intercept else 0.0
        self.backward_error_ = joined([fit.solution.backward_error for fit in fits])
        ranks = [fit.solution.rank for fit in fits if fit.solution.rank is not None]
        self.rank_ = min(ranks) - intercept if ranks else None
        scores: Any = [fit.leverage for fit in fits]
        self.leverage_ = np.stack(scores, axis=1)[:, groups] if scores[0] is not None and len(ridges) > 1 else scores[0]
        _warn_if_undetermined(max(fit.solution.condition for fit in fits), self.coef_.dtype)


class LinearRegression(_Regressor):
    """Certified least squares, with the coefficients of smallest norm. X is centred as it is read, with no copy.

    Parameters
    ----------
    fit_intercept : bool
    rcond : float, optional
        As in `gpulev.lstsq`.
    leverage : bool
        Whether to compute `leverage_`, which takes about as long as the fit itself.

    Attributes
    ----------
    coef_ : array of shape (d,) or (k, d)
    intercept_ : float, or array of shape (k,)
    leverage_ : array of shape (n,), or None
        The diagonal of the hat matrix, with the intercept, the weights and any penalty. None for a sparse X that
        has to be solved by iteration.
    rank_ : int, or None in that case
        The numerical rank, not counting the intercept.
    backward_error_ : float, or array of shape (k,)
        The certificate, as in `gpulev.Solution`.

    Examples
    --------
    >>> from gpulev.sklearn import LinearRegression
    >>> model = LinearRegression().fit([[0], [1], [2]], [1, 3, 5])
    >>> model.predict([[10]]).round(9), model.leverage_.round(3)
    (array([21.]), array([0.833, 0.333, 0.833]))
    """


class Ridge(_Regressor):
    """`LinearRegression` with the penalty alpha |coef_|^2, which spares the intercept.

    `alpha` is a number, or an array with one for each target. `leverage_` then has a column for each.
    """

    def __init__(
        self, alpha: Any = 1.0, *, fit_intercept: bool = True, rcond: float | None = None, leverage: bool = True
    ) -> None:
        super().__init__(fit_intercept=fit_intercept, rcond=rcond, leverage=leverage)
        self.alpha = alpha

    def _ridges(self, targets: int) -> Array:
        alphas = admit(self.alpha, "alpha").loaded() if np.ndim(self.alpha) else [self.alpha]
        if np.shape(alphas) not in ((1,), (targets,)):
            raise ValueError(
                f"alpha has shape {np.shape(alphas)}, but needs one for each of the {targets} targets, or just one"
            )
        return np.array([arguments.number("alpha", alpha, "[0, inf)") for alpha in alphas])

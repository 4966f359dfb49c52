"""Ridge regression that chooses its penalty."""

from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from .._api.ridges import ridge_path
from .._backends import Array
from .._inputs import admit
from ._regressors import Predictor
from ._validation import training


class RidgeCV(Predictor):
    """`Ridge` with the alpha of least cross-validated squared error, from `gpulev.ridge_path`.

    Parameters
    ----------
    alphas : array of shape (m,)
    fit_intercept : bool
    cv : int, splitter or iterable of splits, optional
        By default each row is left out in turn, which needs no refit. Otherwise each fold costs one path.
    alpha_per_target : bool

    Attributes
    ----------
    alpha_, best_score_ : float, or array of shape (k,) with `alpha_per_target`
        The score is the negative weighted mean squared error.
    coef_, intercept_
        As in `LinearRegression`.

    Examples
    --------
    >>> from gpulev.sklearn import RidgeCV
    >>> RidgeCV([0.1, 1, 10], fit_intercept=False).fit([[1], [2], [3], [4]], [1, 3, 2, 3]).alpha_
    1.0
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        cv: Any = None,
        alpha_per_target: bool = False,
    ) -> None:
        self.alphas, self.fit_intercept, self.cv, self.alpha_per_target = alphas, fit_intercept, cv, alpha_per_target

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d), dense or sparse, and y of shape (n,) or (n, k)."""
        X, y, weights = training(self, X, y, sample_weight)
        alphas, targets = (
            np.atleast_1d(self.alphas),
            admit(y.reshape(len(y), -1).astype(X.dtype if X.dtype == np.float32 else float), "y"),
        )
        path = ridge_path(admit(X, "X"), targets, alphas, weights=weights, intercept=self.fit_intercept)
        errors = np.asarray(path.loo_error) if self.cv is None else self._by_folds(X, targets.array, alphas, weights)
        errors = errors if self.alpha_per_target else errors.mean(axis=1, keepdims=True)
        best, columns = np.where(np.isnan(errors), np.inf, errors).argmin(axis=0), np.arange(targets.shape[1])
        self.coef_, self.intercept_ = path.x[best, :, columns], path.intercepts[best, columns]
        self.alpha_, self.best_score_ = alphas[best].astype(float), -errors[best, np.arange(len(best))]
        if y.ndim == 1 or not self.alpha_per_target:
            self.alpha_, self.best_score_ = float(self.alpha_[0]), float(self.best_score_[0])
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def _by_folds(self, X: Any, y: Array, alphas: Array, weights: Array | None) -> Array:
        weights, X = np.ones(len(y)) if weights is None else weights, X.tocsr() if hasattr(X, "tocsr") else X
        squares, mass = np.zeros((len(alphas), y.shape[1])), 0.0
        for train, test in check_cv(self.cv).split(X, y):
            test = np.asarray(test)[weights[test] > 0]
            path = ridge_path(
                X, y, alphas, weights=weights * np.bincount(train, minlength=len(y)), intercept=self.fit_intercept
            )
            rows, mass = X[test], mass + weights[test].sum()
            squares += [
                weights[test] @ (y[test] - rows @ x - constant) ** 2
                for x, constant in zip(np.asarray(path.x), np.asarray(path.intercepts), strict=True)
            ]
        return squares / mass

"""Estimators for scikit-learn. This module needs the extra `sklearn`."""

from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ._api import arguments
from ._api.columns import select_columns
from ._api.least_squares import regress
from ._backends import Array

__all__ = ["ColumnSelector", "LinearRegression", "Ridge"]

_MATRIX: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo")}


def _weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, ensure_non_negative=True, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must have shape ({rows},) to match X")
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive")
    return weights


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    def __init__(self, *, fit_intercept: bool = True, rcond: float | None = None, leverage: bool = True) -> None:
        self.fit_intercept, self.rcond, self.leverage = fit_intercept, rcond, leverage

    def _ridge(self) -> float:
        return 0.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d), dense or sparse, and y of shape (n,) or (n, k)."""
        # The solver's first pass finds bad values in X, so no pass is spent on that here.
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_all_finite=False, **_MATRIX)
        d, y = X.shape[1], y.astype(np.float32 if X.dtype == np.float32 else np.float64, copy=False)
        intercept, score = (
            bool(arguments.choice(name, getattr(self, name), (True, False))) for name in ("fit_intercept", "leverage")
        )
        X = np.asarray(X) if isinstance(X, np.memmap) else X
        weights = _weights(sample_weight, X.shape[0])
        solution, self.leverage_ = regress(X, y, weights, self._ridge(), intercept, self.rcond, score)
        self.coef_, self.intercept_ = solution.x[:d].T, solution.x[d] if intercept else 0.0
        self.rank_, self.backward_error_ = solution.rank - intercept, solution.backward_error
        return self

    def predict(self, X: Any) -> Array:
        """X @ coef_.T + intercept_."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_MATRIX) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearRegression(_Regressor):
    """Certified least squares, with the coefficients of smallest norm. X is neither copied nor centred.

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
        The diagonal of the hat matrix, with the intercept, the weights and any penalty.
    rank_ : int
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
    """`LinearRegression` with the penalty alpha |coef_|^2, which spares the intercept."""

    def __init__(
        self, alpha: float = 1.0, *, fit_intercept: bool = True, rcond: float | None = None, leverage: bool = True
    ) -> None:
        super().__init__(fit_intercept=fit_intercept, rcond=rcond, leverage=leverage)
        self.alpha = alpha

    def _ridge(self) -> float:
        return arguments.number("alpha", self.alpha, "[0, inf)")


class ColumnSelector(SelectorMixin, BaseEstimator):
    """Keep distinct columns whose span approximates X, drawn by `gpulev.select_columns`. It does not look at y.

    Parameters
    ----------
    n_features_to_select : int, optional
        Half of the columns by default.
    scores, rank, ridge
        As in `gpulev.select_columns`.
    random_state : int or numpy.random.RandomState, optional

    Attributes
    ----------
    support_ : boolean array of shape (d,)

    Examples
    --------
    >>> from gpulev.sklearn import ColumnSelector
    >>> ColumnSelector(2, random_state=0).fit_transform([[1, 0, 0], [0, 0, 2], [1, 0, 1]]).tolist()
    [[1, 0], [0, 2], [1, 1]]
    """

    def __init__(
        self,
        n_features_to_select: int | None = None,
        *,
        scores: Any = "ridge",
        rank: int | None = None,
        ridge: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_features_to_select, self.scores = n_features_to_select, scores
        self.rank, self.ridge, self.random_state = rank, ridge, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the columns."""
        X = validate_data(self, X, **_MATRIX)
        d, size, state = X.shape[1], self.n_features_to_select, self.random_state
        size = max(d // 2, 1) if size is None else arguments.integer("n_features_to_select", size)
        if size > d:
            raise ValueError(f"n_features_to_select={size} is more than the {d} feature(s) of X")
        rng = None if state is None else int(check_random_state(state).randint(2**31))
        sample = select_columns(X, size, scores=self.scores, rank=self.rank, ridge=self.ridge, rng=rng)
        self.support_ = np.isin(np.arange(d), sample.indices)
        return self

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

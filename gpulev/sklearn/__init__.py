"""Estimators for scikit-learn. This package needs the extra `sklearn`."""

from ._regressors import LinearRegression, Ridge
from ._ridge_cv import RidgeCV
from ._selector import ColumnSelector

__all__ = ["ColumnSelector", "LinearRegression", "Ridge", "RidgeCV"]

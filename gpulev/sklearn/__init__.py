"""Estimators for scikit-learn. This package needs the extra `sklearn`."""

from ._regressors import LinearRegression, Ridge
from ._selector import ColumnSelector

__all__ = ["ColumnSelector", "LinearRegression", "Ridge"]

"""A feature selector that draws columns by leverage."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._api import arguments
from .._api.columns import select_columns
from .._backends import Array
from .._inputs.arrays import unmasked
from ._validation import features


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
        X = features(self, X)
        d, size, state = X.shape[1], self.n_features_to_select, self.random_state
        size = max(d // 2, 1) if size is None else arguments.integer("n_features_to_select", size)
        if size > d:
            raise ValueError(f"n_features_to_select={size} is more than the {d} feature(s) of X")
        rng = None if state is None else int(check_random_state(state).randint(2**31))
        sample = select_columns(X, size, scores=self.scores, rank=self.rank, ridge=self.ridge, rng=rng)
        self.support_ = np.isin(np.arange(d), sample.indices)
        return self

    def transform(self, X: Any) -> Any:
        """The chosen columns of X."""
        return super().transform(unmasked(X))

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

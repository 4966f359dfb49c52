"""scikit-learn's checks of X, y and the weights, after the door has dealt with what those would misread."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._backends import Array
from .._inputs import admit
from .._inputs.arrays import unmasked
from .._inputs.frames import Pandas, Xarray, has_sparse_columns
from .._inputs.labels import Labels

_FORMATS = ("csr", "csc", "coo")


class Training(NamedTuple):
    x: Any
    y: Array
    weights: Array | None


def features(estimator: Any, X: Any, reset: bool = True, finite: bool = True) -> Any:
    matrix = admit(X, "X").array if has_sparse_columns(X) else _computed(X, "X")
    options: dict[str, Any] = {"accept_sparse": _FORMATS, "ensure_all_finite": finite}
    if matrix is X:
        return validate_data(estimator, X, reset=reset, **options)
    validate_data(estimator, X if has_sparse_columns(X) else matrix, reset=reset, skip_check_array=True)
    return check_array(matrix, input_name="X", estimator=estimator, **options)


def training(
    estimator: Any, X: Any, y: Any, sample_weight: Any, reset: bool = True, ignorable: bool = False
) -> Training:
    """The solver's first pass finds bad values, so no pass is spent on that here."""
    labels = Labels()
    for name, value in (("X", X), ("y", y), ("sample_weight", sample_weight)):
        found = [family.labels(value) for family in (Pandas(), Xarray()) if family.recognises(value)]
        labels = labels.matched(name, found[0][0]) if found and found[0] else labels
    if y is None:
        validate_data(estimator, X, y)  # which words the error as scikit-learn expects
    X = features(estimator, X, reset, finite=False)
    y = check_array(_computed(y, "y"), ensure_2d=False, ensure_all_finite=False, input_name="y")
    if len(y) != X.shape[0]:
        raise ValueError(f"Found input variables with inconsistent numbers of samples: {[X.shape[0], len(y)]}")
    return Training(np.asarray(X) if isinstance(X, np.memmap) else X, y, _weights(sample_weight, len(y), ignorable))


def _computed(value: Any, name: str) -> Any:
    return admit(value, name).loaded() if hasattr(value, "map_blocks") and hasattr(value, "dask") else unmasked(value)


def _weights(given: Any, rows: int, may_be_zero: bool) -> Array | None:
    if given is None:
        return None
    given = np.full(rows, given) if isinstance(given, numbers.Real) else _computed(given, "sample_weight")
    weights = check_array(given, ensure_2d=False, ensure_non_negative=True, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must have shape ({rows},) to match X")
    if not (may_be_zero or weights.any()):
        raise ValueError("sample_weight is all zero; at least one weight must be positive")
    return weights

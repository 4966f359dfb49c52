"""Columns of labels, which say which rows belong together. They are read on the host."""

from typing import Any, NamedTuple

import numpy as np

from .. import _loading
from .._backends import Array, backend_named, library_of
from .family import is_instance
from .frames import Pandas, Xarray
from .labels import Labels


class Groups(NamedTuple):
    codes: Array  # from 0 to size - 1. A row that is not used has some code
    size: int

    def is_within(self, other: "Groups", used: Array) -> bool:
        """Whether each of these groups lies inside one of the others."""
        mine, theirs, outer = self.codes[used], other.codes[used], np.zeros(self.size, np.int64)
        outer[mine] = theirs
        return bool((outer[mine] == theirs).all())


def label_columns(value: Any) -> list[Any]:
    """One column, or several as a list, a frame or a matrix."""
    if is_instance(value, "pandas", "DataFrame"):
        return [column for _, column in value.items()]
    if hasattr(value, "columns") and not hasattr(value, "name"):
        return [value[name] for name in getattr(value, "column_names", value.columns)]
    if isinstance(value, list | tuple):
        return (
            list(value)
            if not value or (hasattr(value[0], "__len__") and not isinstance(value[0], str | bytes))
            else [value]
        )
    return list(value.T) if len(getattr(value, "shape", ())) == 2 else [value]


def groups_of(column: Any, name: str, labels: Labels, used: Array) -> Groups:
    """Groups with no row in use do not count, and a row that is not used needs no label."""
    column = column.compute() if hasattr(column, "dask") and hasattr(column, "compute") else column
    for family in (Pandas(), Xarray()):
        if family.recognises(column) and (found := family.labels(column)):
            labels.matched(name, found[0])
    codes = _codes(column)
    if codes.shape != used.shape:
        raise ValueError(f"{name} has shape {codes.shape}, but must have one label for each of the {len(used)} rows")
    if (missing := (codes < 0) & used).any():
        raise ValueError(f"{name} has a missing label in row {missing.argmax()}")
    present = np.bincount(codes[used], minlength=codes.max() + 2) > 0
    return Groups(np.maximum(np.cumsum(present) - 1, 0)[np.maximum(codes, 0)], int(present.sum()))


def _codes(column: Any) -> Array:
    """Small numbers, with -1 for a missing label."""
    if Pandas().recognises(column) and column.ndim == 1:
        return np.asarray(column.factorize()[0])
    if (library := library_of(column)) != "numpy":
        column = backend_named(library).to_host(column)
    values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    hidden = np.asarray(column.mask) if isinstance(column, np.ndarray) and hasattr(column, "mask") else False
    if values.dtype.kind == "O":
        seen: dict[Any, int] = {}
        codes = np.array([-1 if _is_missing(x) else seen.setdefault(x, len(seen)) for x in values.flat], np.int64)
    elif values.dtype.kind in "iu" and values.size and values.min() >= 0 and values.max() < 4 * values.size:
        codes = values.astype(np.int64)
    else:
        codes = np.where((values != values).ravel(), -1, np.unique(values.ravel(), return_inverse=True)[1])
    return np.where(hidden, -1, codes.reshape(values.shape))


def _is_missing(label: Any) -> bool:
    return label is None or label is np.ma.masked or type(label).__name__ == "NAType" or bool(label != label)


def dummies(factors: list[Groups]) -> Any:
    """One column for each group of each factor, as a SciPy matrix."""
    n, edges = len(factors[0].codes), np.cumsum([0, *(factor.size for factor in factors)])
    index = np.int32 if n * len(factors) < 2**31 else np.int64
    columns = np.stack(
        [(factor.codes + edge).astype(index) for factor, edge in zip(factors, edges, strict=False)], axis=1
    )
    entries = np.ones(columns.size), columns.ravel(), np.arange(n + 1, dtype=index) * len(factors)
    return _loading.module("scipy.sparse").csr_array(entries, shape=(n, edges[-1]))

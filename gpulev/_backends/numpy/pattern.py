"""A glance at the pattern of a sparse matrix, which takes about as long as a pass or two."""

import numpy as np

from ..array_types import SparseMatrix
from ..kernel_jobs.elimination import Glance

_COUNTED_SHARE = 13  # one entry in so many is counted. A prime is unlikely to be the length of the rows
_SHORT_ROW = 6  # entries up to which the bound on the Gram matrix is good enough
_LAST_ROWS = 2  # for each column


def glance(a: SparseMatrix) -> Glance:
    return Glance(gram_entries=_gram_entries(a), least_left=_least_left(a))


def _gram_entries(a: SparseMatrix) -> float:
    """As if every column met as many others as a typical one does. The few that meet all add little to that."""
    n, d = a.shape
    row_entries = a.nnz / n
    if row_entries <= _SHORT_ROW:
        return a.nnz * row_entries
    counts = np.bincount(a.indices[: a.nnz : _COUNTED_SHARE], minlength=d)
    used = np.flatnonzero(counts)
    typical = used[np.argpartition(counts[used], len(used) // 2)[len(used) // 2]]
    its_entries = np.flatnonzero(a.indices[: a.nnz] == a.indices.dtype.type(typical))
    its_rows = np.searchsorted(a.indptr, its_entries.astype(a.indptr.dtype), side="right") - 1
    is_met = np.zeros(d, bool)
    is_met[a[its_rows].indices] = True
    return float(is_met.sum()) * d


def _least_left(a: SparseMatrix) -> int:
    """Give each column to the last row that holds it. Of the columns of one row, elimination can take only one."""
    n, d = a.shape
    first_row = max(n - _LAST_ROWS * d, 0)
    entries = slice(a.indptr[first_row], a.indptr[n])
    rows = np.repeat(np.arange(n - first_row, dtype=a.indptr.dtype), np.diff(a.indptr[first_row:]))
    is_nonzero = a.data[entries] != 0
    owners = np.full(d, -1, rows.dtype)
    owners[a.indices[entries][is_nonzero]] = rows[is_nonzero]
    owners = owners[owners >= 0]
    return len(owners) - int(np.count_nonzero(np.bincount(owners)))

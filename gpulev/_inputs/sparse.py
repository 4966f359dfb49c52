"""Sparse arrays on the host: SciPy's, and those of the package `sparse`."""

from __future__ import annotations

from typing import Any

from .._backends import Array, Backend, loading
from .._rows import Storage
from .family import Family, is_instance


class Sparse(Family):
    def recognises(self, value: Any) -> bool:
        return is_instance(value, "scipy.sparse", "sparray", "spmatrix") or is_instance(value, "sparse", "SparseArray")

    def unwrapped(self, value: Any, name: str) -> Any:
        if not is_instance(value, "sparse", "SparseArray"):
            return value.toarray() if value.ndim == 1 else value
        if value.ndim != 2 or value.fill_value != 0:
            return value.todense()
        entries = value.asformat("coo")
        return loading.module("scipy.sparse").coo_array((entries.data, tuple(entries.coords)), shape=value.shape)

    def loaded(self, value: Any) -> Array:
        return value.toarray()

    def storage(self, matrix: Any, bk: Backend, progress: bool | None) -> Storage:
        if bk.traced:
            matrix = loading.module("jax.experimental.sparse").BCOO.from_scipy_sparse(matrix.tocoo())
        return super().storage(matrix, bk, progress)

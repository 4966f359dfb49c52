"""From the arrays of a call to the rows that an algorithm runs on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algorithms.problem import NotFiniteError
from .._backends import Array, Backend, backend_named, library_of, why_no_gpu
from .._backends.base import T
from .._backends.trees import tree
from .._rows import Rows, Storage
from .._rows.memory import Memory
from .._rows.streamed import Streamed, read
from . import diagnosis
from .arguments import choice, is_traced
from .containers import array_like, is_dask, is_scipy_sparse, is_stored, working_dtype

_LIBRARY_NAMES = {"numpy": "NumPy", "cupy": "CuPy", "jax": "JAX"}


@tree("rows", "row_numbers")
@dataclass(frozen=True)
class Data:
    """The matrix of a call with its operands. An empty one is padded with zeros, which `shape` does not count."""

    rows: Rows
    shape: tuple[int, int]
    name: str = "A"
    flipped: bool = False  # whether `rows` are the columns of the caller's matrix
    vector: bool = False  # whether the caller's array has one dimension
    row_numbers: Array | None = None  # what errors call the rows, if not by their places

    @property
    def backend(self) -> Backend:
        return self.rows.backend

    def run(self, algorithm: Callable[..., T], *operands: Any, **options: Any) -> T:
        """Run an algorithm on the rows. If it meets a bad value, say where that is."""
        bk = self.backend
        try:
            with self.rows.storage.computing():
                result = bk.run(algorithm, self.rows, *operands, **options)
        except NotFiniteError:
            self.diagnose()
            raise ValueError(f"{self.name} is finite, but its products overflow {self.rows.dtype}; scale it") from None
        witness = result[0] if isinstance(result, tuple) else result
        if bk.traced and bk.is_concrete(witness) and not bk.xp.isfinite(witness).all():
            self.diagnose()
        return result

    def diagnose(self) -> None:
        """Raise the error for the first bad value, if there is one."""
        with self.rows.storage.computing():
            diagnosis.report(self.rows, self.name, self.flipped, self.row_numbers)

    def export(self, small: Array) -> Array:
        return self.rows.storage.export(small)

    def cropped(self, per_row: Array) -> Array:
        return per_row if self.shape[0] else per_row[:0]

    def shaped_like(self, matrix: Array) -> Array:
        """A result with one column for each of the caller's, or a vector for a vector."""
        return matrix[..., 0] if self.vector else matrix[..., : self.shape[1]]

    def with_operands(self, b: Any = None, weights: Any = None) -> Data:
        """The same matrix with right-hand sides or weights, as `array_like` returned them."""
        rows, dtype = self.rows, self.rows.dtype
        if b is not None:
            dtype = working_dtype(self.backend, (dtype, b.dtype))
            rows = replace(rows, b=self._operand(b, "b", (1, 2)), dtype=dtype)
        if weights is not None:
            if np.dtype(weights.dtype).kind == "c":
                raise TypeError(f"weights must be real, got dtype {weights.dtype}")
            rows = replace(rows, weights=self._operand(weights, "weights", (1,)))
        return replace(self, rows=rows)

    def transposed(self) -> Data:
        return replace(self, rows=self.rows.transposed(), shape=self.shape[::-1], flipped=not self.flipped)

    def require_library(self, value: Any, name: str) -> None:
        """Host data goes with every backend, and an array of a library only with that library."""
        if (library := _library(value)) not in ("numpy", self.backend.name):
            mine, theirs = _LIBRARY_NAMES[self.backend.name], _LIBRARY_NAMES[library]
            raise TypeError(f"{self.name} is a {mine} array but {name} is a {theirs} array; convert one to the other")

    def _operand(self, value: Any, name: str, dimensions: tuple[int, ...]) -> Any:
        storage, n, shape = self.rows.storage, self.shape[0], tuple(value.shape)
        if len(shape) not in dimensions or shape[0] != n:
            accepted = f"({n},) or ({n}, k)" if 2 in dimensions else f"({n},)"
            raise ValueError(f"{name} has shape {shape}, but must have shape {accepted} to match {self.name}")
        self.require_library(value, name)
        if 0 in shape:
            value = np.zeros([max(length, 1) for length in shape], np.float32)
        elif hasattr(value, "todense"):
            value = value.toarray() if hasattr(value, "toarray") else value.todense()
        elif is_dask(value) and not is_dask(storage.a):
            value = value.compute()
        elif is_stored(value) and storage.in_memory:
            value = read(value, 0, n)
        return storage.align(value)


def _library(value: Any) -> str:
    return library_of(value._meta if is_dask(value) else value)


def _storage(a: Any, bk: Backend, device: str | None, progress: bool | None) -> Storage:
    if 0 in a.shape:
        a = np.zeros([max(length, 1) for length in a.shape], a.dtype)
    if bk.traced:
        from .._rows.traced import Traced

        if is_scipy_sparse(a):
            from jax.experimental.sparse import BCOO

            a = BCOO.from_scipy_sparse(a.tocoo())
        sparse = bk.as_sparse(a)
        return Traced.of(bk, bk.asarray(read(a, 0, a.shape[0]) if is_stored(a) else a) if sparse is None else sparse)
    if is_dask(a):
        from .._rows.dask import Chunked

        return Chunked.of(a, bk)
    if device == "cuda" and library_of(a) == "numpy":
        from .._rows.uploaded import Uploaded

        return Uploaded.over(_storage(a, backend_named("numpy"), None, progress), progress)
    if is_stored(a):
        return Streamed.of(a, progress)
    sparse = bk.as_sparse(a)
    return Memory.of(bk, bk.asarray(a) if sparse is None else sparse)


def backend_for(a: Any, others: tuple[Any, ...] = (), device: str | None = None) -> Backend:
    """The matrix decides, except that host data follows a traced argument into JAX, or `device` onto the GPU."""
    library = _library(a)
    if library == "numpy" and any(map(is_traced, others)):
        library = "jax"
    if device is None:
        return backend_named(library)
    choice("device", device, ("cpu", "cuda"))
    if library == "jax" or (library, device) == ("cupy", "cpu"):
        raise ValueError(f"device={device!r} is for host data, but got a {_LIBRARY_NAMES[library]} array")
    if device == "cuda" and is_dask(a) and library == "numpy":
        raise ValueError("device='cuda' is not for Dask arrays; give them CuPy chunks, by A.map_blocks(cupy.asarray)")
    if device == "cuda" and (reason := why_no_gpu()):
        raise RuntimeError(
            f"device='cuda' needs a GPU, but {reason}. With an NVIDIA driver, install gpulev's extra cuda12 or cuda13 "
            "to match it; or leave out device= to run on the CPU"
        )
    return backend_named("cupy" if device == "cuda" else "numpy")


@contextmanager
def opened(
    a: Any,
    *,
    name: str = "A",
    others: tuple[Any, ...] = (),
    vector: bool = False,
    like: Data | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Iterator[Data]:
    """A matrix argument, with its backend's settings in force. With `vector`, one dimension means one column.

    `others` are the call's remaining arguments that might be traced. `like` is a matrix whose backend to share.
    """
    a = array_like(a, name)
    if progress not in (None, True, False):
        raise ValueError(f"progress={progress!r} is not known; use None, True or False")
    flat = vector and len(a.shape) == 1
    if flat:
        a = (read(a, 0, a.shape[0]) if is_stored(a) else a).reshape(a.shape[0], 1)
    if len(a.shape) != 2:
        hint = "; for one column use A[:, None]" if len(a.shape) == 1 else ""
        raise ValueError(f"{name} must have {'1 or 2' if vector else '2'} dimensions, got shape {tuple(a.shape)}{hint}")
    if like is not None:
        like.require_library(a, name)
        device = "cuda" if like.rows.storage.exports else device
    bk = backend_for(a, others, device) if like is None else like.backend
    with bk.computing(a) if like is None else like.rows.storage.computing():
        storage = _storage(a, bk, device, progress)
        yield Data(Rows(storage, working_dtype(bk, (a.dtype,))), (int(a.shape[0]), int(a.shape[1])), name, vector=flat)


def optional_array(value: Any, name: str) -> Any:
    return None if value is None else array_like(value, name)

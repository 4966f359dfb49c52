"""From an argument to its family, and from a matrix to the backend and the storage that work on it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from .._backends import Backend, backend_named, why_no_gpu
from .._rows import Rows, Storage
from .arrays import DeviceArrays, HostArrays
from .containers import ArrayLike, AxisLabels
from .dask import DaskArrays, DaskFrames
from .data import LIBRARY_NAMES, Data
from .family import Family, Given, is_traced
from .frames import Pandas, Polars, Xarray
from .labels import Labels
from .masked import Masked
from .precision import check_dtype, working_dtype
from .sparse import Sparse
from .stored import Sliced
from .tensors import Tensors

HOST = HostArrays()

# The first family to recognise a value takes it. The last two recognise more than their own, so they must stay last.
_FAMILIES = (
    DeviceArrays(),
    Tensors(),
    Masked(),
    Pandas(),
    Polars(),
    Xarray(),
    Sparse(),
    DaskArrays(),
    DaskFrames(),
    Sliced(),
    HOST,
)


def admit(value: ArrayLike, name: str) -> Given:
    """Unwrap an argument until a family can read it as it is, and check its dtype. Errors call it `name`.

    A DataArray may hold a Dask array, for example, so there can be several layers.
    """
    if isinstance(value, Given):
        return value
    # The commonest case needs no search: a plain, real array of NumPy.
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return Given(value, HOST, name)

    original_type = type(value)
    family = _family_of(value)
    title = getattr(value, "name", None) if isinstance(family, Pandas | Polars | Xarray) else None
    labels: tuple[AxisLabels, ...] = ()
    while True:
        if not labels:
            labels = family.labels(value)
        inner = family.unwrapped(value, name)
        if inner is value:
            check_dtype(value, name, original_type)
            return Given(array=value, family=family, name=name, labels=labels, title=title)
        value = inner
        family = _family_of(value)


def admit_optional(value: ArrayLike | None, name: str) -> Given | None:
    return None if value is None else admit(value, name)


def _family_of(value: ArrayLike) -> Family:
    return next(family for family in _FAMILIES if family.recognises(value))


def backend_for(a: Given, others: tuple[object, ...] = (), device: str | None = None) -> Backend:
    """The backend of a call whose matrix is `a`.

    The matrix decides, except that host data follows a traced argument among the `others` into JAX, or `device` onto
    the GPU.
    """
    library = a.library
    if library == "numpy" and any(map(is_traced, others)):
        library = "jax"
    if device is None:
        return backend_named(library)

    if device not in ("cpu", "cuda"):
        raise ValueError(f"device={device!r} is not known; use one of 'cpu', 'cuda'")
    if library == "jax" or (library == "cupy" and device == "cpu"):
        raise ValueError(f"device={device!r} is for host data, but got a {LIBRARY_NAMES[library]} array")
    if device == "cpu":
        return backend_named("numpy")

    if isinstance(a.family, DaskArrays) and library == "numpy":
        raise ValueError("device='cuda' is not for Dask arrays; give them CuPy chunks, by A.map_blocks(cupy.asarray)")
    reason = why_no_gpu()
    if reason:
        raise RuntimeError(
            f"device='cuda' needs a GPU, but {reason}. With an NVIDIA driver, install gpulev's extra cuda12 or cuda13 "
            "to match it; or leave out device= to run on the CPU"
        )
    return backend_named("cupy")


@contextmanager
def opened(
    matrix: ArrayLike,
    *,
    name: str = "A",
    others: tuple[object, ...] = (),
    vector: bool = False,
    like: Data | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Iterator[Data]:
    """A matrix argument as `Data`, with the settings of its backend in force until the context ends.

    With `vector`, an array of one dimension is accepted as one column. `others` are the call's remaining arguments
    that might be traced. `like` is another matrix, whose backend and device this one has to share.
    """
    a = admit(matrix, name)
    if isinstance(matrix, Given) and name == "A":
        name = a.name  # it was admitted earlier, under a name of its own
    if progress not in (None, True, False):
        raise ValueError(f"progress={progress!r} is not known; use None, True or False")

    # Make it a matrix.
    is_vector = vector and len(a.shape) == 1
    row_labels = Labels(owner=name, values=a.labels_of(0))
    column_labels = Labels(owner=name, values=None if is_vector else a.labels_of(-1))
    if is_vector:
        a = admit(a.family.as_column(a.array), name)
    if len(a.shape) != 2:
        accepted = "1 or 2" if vector else "2"
        hint = "; for one column use A[:, None]" if len(a.shape) == 1 else ""
        raise ValueError(f"{name} must have {accepted} dimensions, got shape {a.shape}{hint}")

    # Choose the backend.
    if like is None:
        backend = backend_for(a, others, device)
        settings = backend.computing(a.array)
    else:
        like.require_library(a)
        backend = like.backend
        settings = like.rows.storage.computing()
        if like.rows.storage.exports:
            device = "cuda"

    # Choose the storage. A lazy one has settings of its own.
    with settings:
        storage = _storage(a, backend, device, progress)
        rows = Rows(storage=storage, dtype=working_dtype(backend, (a.dtype,)))
        with storage.computing() if storage.lazy else nullcontext():
            yield Data(
                rows=rows,
                shape=(int(a.shape[0]), int(a.shape[1])),
                name=name,
                vector=is_vector,
                progress=progress,
                labels=(row_labels, column_labels),
            )


def _storage(a: Given, backend: Backend, device: str | None, progress: bool | None) -> Storage:
    if 0 in a.shape:
        # An empty axis gets one row or column of zeros, so that no algorithm has to know about empty matrices.
        padded_shape = [max(length, 1) for length in a.shape]
        a = Given(array=np.zeros(padded_shape, a.dtype), family=HOST, name=a.name)

    if device == "cuda" and a.library == "numpy":
        from .._rows.uploaded import Uploaded

        on_host = a.family.storage(a.array, backend_named("numpy"), progress)
        return Uploaded.over(on_host, progress)
    return a.family.storage(a.array, backend, progress)

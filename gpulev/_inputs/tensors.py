"""PyTorch's tensors: on the CPU as arrays of NumPy or SciPy, and on a GPU as CuPy's, over the same memory."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _loading
from .._backends import library_of
from .family import Family


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _cupy() -> Any:
    try:
        return _loading.module("cupy")
    except ImportError:
        major = (sys.modules["torch"].version.cuda or "13").partition(".")[0]
        raise ImportError(
            f"gpulev works on CUDA tensors through CuPy; install it with: pip install cupy-cuda{major}x"
        ) from None


def as_array(tensor: Any, name: str) -> Any:
    """Only bfloat16 and the like, which those libraries lack, are copied, and sparse layouts other than CSR."""
    torch, tensor = sys.modules["torch"], tensor.detach()
    if tensor.device.type not in ("cpu", "cuda"):
        raise TypeError(f"{name} is a tensor on {tensor.device}; move it to the CPU or to a CUDA device")
    if tensor.layout != torch.strided and tensor.ndim == 2 and not tensor.dense_dim():
        rows = tensor if tensor.layout == torch.sparse_csr else tensor.to_sparse_coo().coalesce().to_sparse_csr()
        values = rows.values() if rows.dtype.is_complex or rows.dtype.is_floating_point else rows.values().double()
        values = values.float() if values.dtype == torch.float16 else values
        parts = tuple(as_array(part, name) for part in (values, rows.col_indices(), rows.crow_indices()))
        return _loading.module("cupyx.scipy.sparse" if tensor.is_cuda else "scipy.sparse").csr_matrix(
            parts, shape=tuple(tensor.shape)
        )
    tensor = tensor.to_dense().resolve_conj().resolve_neg()
    if tensor.dtype.is_floating_point and tensor.dtype not in (torch.float16, torch.float32, torch.float64):
        tensor = tensor.float()
    return _cupy().from_dlpack(tensor) if tensor.is_cuda else tensor.numpy()


def as_tensor(array: Any, device: Any) -> Any:
    torch = sys.modules["torch"]
    if library_of(array) == "cupy":
        return torch.from_dlpack(array.copy() if min(array.strides, default=0) < 0 else array)
    array = np.asarray(array)
    return torch.from_numpy(array if array.flags.writeable and min(array.strides, default=0) >= 0 else array.copy()).to(
        device
    )


@contextmanager
def on_stream_of(device: Any) -> Iterator[None]:
    """CuPy's work is queued where PyTorch's is, so neither has to wait for the other."""
    if device.type != "cuda":
        yield
        return
    cuda, stream = _cupy().cuda, sys.modules["torch"].cuda.current_stream(device)
    modern = hasattr(cuda.Stream, "from_external") and hasattr(stream, "__cuda_stream__")
    with (
        cuda.Device(device.index),
        cuda.Stream.from_external(stream) if modern else cuda.ExternalStream(stream.cuda_stream, device.index),
    ):
        yield


class Tensors(Family):
    def recognises(self, value: Any) -> bool:
        return is_tensor(value)

    def unwrapped(self, value: Any, name: str) -> Any:
        return as_array(value, name)

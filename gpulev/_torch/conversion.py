"""One call's arguments as arrays, and its results as tensors."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from .._api.condensed import Condensed
from .._api.regression_result import Regression
from .._api.row_samples import RowSample
from .._backends import Array, library_of
from .._inputs.tensors import as_array, as_tensor, is_tensor, on_stream_of
from .calculus import refusing


class Home(NamedTuple):
    """What a result that computes later remembers of the tensors that it came from."""

    device: Any
    followed: bool  # by autograd


class Call(NamedTuple):
    function: Callable[..., Any]
    given: dict[str, Any]
    arrays: dict[str, Any]
    device: Any
    inputs: list[Array]  # that autograd follows

    @classmethod
    def of(cls, function: Callable[..., Any], given: dict[str, Any]) -> "Call":
        """The arrays are still to be made, on the stream of the device."""
        found = [tensor for value in given.values() for tensor in _tensors_in(value)]
        if any(torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None for tensor in found):
            raise NotImplementedError("gpulev has no forward-mode derivatives for tensors; use backward")
        if any(library_of(value) == "jax" for value in given.values()):
            raise TypeError("got both a PyTorch tensor and a JAX array; convert one to the other")
        device = next((tensor.device for tensor in found if tensor.is_cuda), found[0].device)
        return cls(
            function,
            given,
            {},
            device,
            [tensor for tensor in found if tensor.requires_grad and torch.is_grad_enabled()],
        )

    def with_arrays(self) -> "Call":
        return self._replace(arrays={name: self._plain(value, name) for name, value in self.given.items()})

    def _plain(self, value: Any, name: str) -> Any:
        if isinstance(value, list | tuple) and value and is_tensor(value[0]):
            return [self._plain(item, name) for item in value]
        if isinstance(value, torch.Generator):
            return int(torch.randint(2**62, (), generator=value, device=value.device))
        if isinstance(value, RowSample):
            return replace(
                value, **{part: self._plain(getattr(value, part), name) for part in ("indices", "weights", "p_det")}
            )
        if isinstance(value, Condensed):
            return replace(value, _tensors=None)
        if name == "b" and callable(value):
            return lambda rows: self._labels(value(as_tensor(rows, self.device)))
        return as_array(value, name) if is_tensor(value) else value

    def _labels(self, labels: Any) -> Any:
        self.inputs.extend(tensor for tensor in _tensors_in(labels) if tensor.requires_grad)
        return self._plain(labels, "b's result")

    def run(self, **changed: Any) -> Any:
        return self.function(**self.arrays | changed)

    def returned(self, value: Any) -> Any:
        """With tensors for its arrays. None of them has a derivative, and each says so if it is asked for one."""
        if isinstance(value, Condensed):
            return replace(value, _tensors=Home(self.device, bool(self.inputs)))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self.returned, value))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            public = {
                part.name: self.returned(getattr(value, part.name))
                for part in dataclasses.fields(value)
                if part.name[0] != "_"
            }
            later = {"_model": replace(value._model, outlet=self.outlet)} if isinstance(value, Regression) else {}
            return replace(value, **public, **later)
        if not hasattr(value, "dtype"):
            return value
        return refusing(f"this result of {self.function.__name__}", as_tensor(value, self.device), self.inputs)

    def outlet(self, compute: Callable[[], Any]) -> Any:
        with on_stream_of(self.device):
            return self.returned(compute())


def _tensors_in(value: Any) -> list[Array]:
    if isinstance(value, RowSample):
        value = [value.weights, value.indices]
    if isinstance(value, Condensed) and value._tensors is not None:
        return [torch.zeros((), device=value._tensors.device, requires_grad=value._tensors.followed)]
    if isinstance(value, list | tuple):
        return [item for item in value if is_tensor(item)] if value and is_tensor(value[0]) else []
    return [value] if is_tensor(value) else []

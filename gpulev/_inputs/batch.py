"""Arguments with leading batch axes, which broadcast against each other without being copied.

A *member* is one problem of the batch. As in NumPy's generalised ufuncs, the trailing axes that belong to one member
are an argument's *core* axes.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import Array, Backend, T
from .._rows.stack import Members, Stack
from .admission import backend_for
from .data import require_library
from .family import Given
from .precision import is_beyond, working_dtype


class Operand(NamedTuple):
    """An array whose last `core` axes belong to one member."""

    array: Array
    core: int

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[: self.array.ndim - self.core])

    @property
    def core_shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[self.array.ndim - self.core :])

    def member(self, index: tuple[int, ...]) -> Array:
        """This operand's part of the member at an index into the whole, broadcast batch."""
        own_shape = self.batch_shape
        trailing_index = index[len(index) - len(own_shape) :]
        own_index = tuple(i if length > 1 else 0 for i, length in zip(trailing_index, own_shape, strict=True))
        return self.array[own_index]

    def flat(self, shape: tuple[int, ...]) -> Members:
        """The array with one batch axis, and where along it each member of a batch of that shape is."""
        own_shape = self.batch_shape
        count = math.prod(own_shape)
        places = np.broadcast_to(np.arange(count).reshape(own_shape), shape).ravel()
        return Members(array=self.array.reshape(count, *self.core_shape), places=places)


@dataclass(frozen=True)
class Batch:
    """The array arguments of a batched call."""

    backend: Backend
    shape: tuple[int, ...]  # of the batch axes, after broadcasting
    operands: dict[str, Operand]  # by the names of the arguments

    @classmethod
    def of(cls, given: dict[str, tuple[Given | None, int]], others: tuple[object, ...] = ()) -> "Batch":
        """`given` has each argument, or None, with the number of its core axes. The first is the matrix.

        `others` are the call's remaining arguments that might be traced.
        """
        present = {name: (value, core) for name, (value, core) in given.items() if value is not None}
        values = [value for value, _ in present.values()]
        matrix = values[0]
        backend = backend_for(matrix, (*values, *others))

        operands = {}
        for name, (value, core) in present.items():
            require_library(backend, "A", value, name)
            if len(value.shape) < core:
                raise ValueError(f"{name} has shape {value.shape}, but needs at least {core} dimension(s)")
            array = value.loaded()
            if name == "weights" and is_beyond(backend, array):
                raise ValueError("the weights are beyond the range of JAX's float32; scale them, or enable x64")
            with backend.computing(matrix.array):
                operands[name] = Operand(array=backend.asarray(array), core=core)
        return cls(backend=backend, shape=_broadcast_shape(operands), operands=operands)

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def computing(self) -> AbstractContextManager[object]:
        """The backend's settings, for the device that the matrices are on."""
        return self.backend.computing(self.operands["A"].array)

    def on_member(self, function: Callable[..., T], number: int) -> T:
        """Call a function of one problem on the member of that number, counted in C order. An error names it."""
        index = tuple(map(int, np.unravel_index(number, self.shape)))
        try:
            return function(**{name: operand.member(index) for name, operand in self.operands.items()})
        except ValueError as error:
            shown_index = index[0] if len(index) == 1 else index
            raise ValueError(f"in member {shown_index} of the batch, {error}") from None

    def on_zeros(self, function: Callable[..., T]) -> T:
        """Call it on a member of zeros, which checks shapes and options and shows what a result looks like."""
        xp = self.backend.xp
        zeros = {name: xp.zeros(operand.core_shape, operand.array.dtype) for name, operand in self.operands.items()}
        return function(**zeros)

    def stack(self) -> Stack | None:
        """The members in the form in which they are worked on together, or None if they are better taken one by one.

        Shapes that do not match get None as well, and their error from the function of one problem.
        """
        a = self.operands["A"]
        b = self.operands.get("b")
        weights = self.operands.get("weights")
        ridge = self.operands.get("ridge")
        n, d = a.array.shape[-2:]
        if 0 in (self.size, n, d):
            return None
        if any(operand is not None and operand.array.dtype.kind == "c" for operand in (weights, ridge)):
            return None
        if weights is not None and weights.array.shape[-1] != n:
            return None

        targets = 0
        dtypes = [a.array.dtype]
        if b is not None:
            targets = 1 if b.core == 1 else b.core_shape[1]
            if b.core_shape[0] != n or targets == 0:
                return None
            dtypes.append(b.array.dtype)

        backend = self.backend.for_members(self.size, n, d, shares_matrices=math.prod(a.batch_shape) < self.size)
        if backend is None:
            return None
        dtype = working_dtype(backend, dtypes)
        may_fuse_passes = dtype.kind == "f" and n >= d and backend.prefers_fused_passes(n, d, targets)
        if b is not None and b.core == 1:
            b = Operand(array=b.array[..., None], core=2)
        return Stack(
            backend=backend,
            kernels=backend.member_kernels(self.size, n, d + targets) if may_fuse_passes else None,
            dtype=dtype,
            a=a.flat(self.shape),
            b=self._optional_members(b),
            weights=self._optional_members(weights),
            ridge=self._optional_members(ridge),
        )

    def _optional_members(self, operand: Operand | None) -> Members | None:
        return None if operand is None else operand.flat(self.shape)


def _broadcast_shape(operands: dict[str, Operand]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(operand.batch_shape for operand in operands.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {operand.batch_shape}" for name, operand in operands.items())
        raise ValueError(f"the batch shapes do not broadcast: {shapes}") from None

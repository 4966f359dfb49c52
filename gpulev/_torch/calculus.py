"""What the shared pullbacks need from PyTorch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .._backends import Array, T
from .._backends.derivatives import Operands, Whitening
from .._backends.pullbacks import Calculus, Gradients

_NAMES = ("a", "b", "weights", "ridge")


class SparseMatrix(NamedTuple):
    """One whose values autograd can follow."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Array, dtype: Any) -> "SparseMatrix":
        entries = tensor.to_sparse_coo().coalesce()
        return cls(entries.values().to(dtype), entries.indices()[0], entries.indices()[1], tuple(tensor.shape))

    @property
    def turned(self) -> "SparseMatrix":
        return SparseMatrix(self.values.conj(), self.columns, self.rows, self.shape[::-1])

    def __matmul__(self, right: Array) -> Array:
        return right.new_zeros(self.shape[0], right.shape[1]).index_add(
            0, self.rows, self.values[:, None] * right[self.columns]
        )


def _entries(operand: Any) -> Array:
    return operand.values if isinstance(operand, SparseMatrix) else operand


def _rebuilt(data: Operands, entries: Sequence[Array]) -> Operands:
    return Operands(
        data.a._replace(values=entries[0]) if isinstance(data.a, SparseMatrix) else entries[0], *entries[1:4]
    )


class _Moving(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pullback: Any, data: Operands, value: Any, *entries: Array) -> Any:
        outputs = tuple(None if part is None else part.clone() for part in value)
        ctx.pullback, ctx.data, ctx.kind = pullback, _rebuilt(data, [None] * 4), getattr(value, "_make", tuple)
        ctx.save_for_backward(*entries, *outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *incoming: Array) -> Any:
        saved, results = ctx.saved_tensors, [None, None, None]
        with torch.autocast(incoming[0].device.type, enabled=False):
            gradients = ctx.pullback(_rebuilt(ctx.data, saved), ctx.kind(saved[4:]), ctx.kind(incoming))
            for name, operand, wanted in zip(_NAMES, saved, ctx.needs_input_grad[3:], strict=False):
                results.append(gradients[name]().sum_to_size(operand.shape) if wanted else None)
        return tuple(results)


def with_derivative_of(formula: Array, value: Array) -> Array:
    return value + (formula - formula.detach())


class TorchCalculus(Calculus):
    xp = torch

    def times(self, a: Any, right: Array) -> Array:
        return a @ right

    def adjoint_times(self, a: Any, rows: Array) -> Array:
        return a.turned @ rows if isinstance(a, SparseMatrix) else (rows.mH @ a).mH

    def outer(self, a: Any, *pairs: tuple[Array, Array]) -> Array:
        left, right = (torch.cat(parts, -1) for parts in zip(*pairs, strict=True))
        if isinstance(a, SparseMatrix):
            return (left[a.rows] * right[a.columns].conj()).sum(-1)
        if left.ndim > 2 and math.prod(a.shape[:-2]) == 1:  # one matrix for the whole batch gets one product
            left, right = (x.reshape(-1, *x.shape[-2:]).transpose(0, 1).flatten(1) for x in (left, right))
            return (left @ right.mH).reshape(a.shape)
        return left @ right.mH

    def moving(self, pullback: Callable[[Operands, Any, Any], Gradients], data: Operands, value: Any) -> Any:
        return getattr(value, "_make", tuple)(_Moving.apply(pullback, data, value, *map(_entries, data[:4])))

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        while condition(state):
            state = body(state)
        return state

    def solved(self, data: Operands, whitening: Whitening, null: Array, small: Array) -> tuple[Array, Array]:
        with torch.no_grad():
            y = self.refined(data, whitening, small)
        if torch.is_grad_enabled():
            p = self.basis(data, whitening).p
            y = with_derivative_of(p @ (p.mH @ small), y)
        return y, data.a @ y


CALCULUS = TorchCalculus()


class _Refusing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, what: str, value: list[Array], *inputs: Array) -> Array:
        ctx.what = what
        return value[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> Any:
        raise NotImplementedError(f"{ctx.what} has no derivative; detach it, or its inputs, to treat it as a constant")


def refusing(what: str, value: Array, inputs: Sequence[Array]) -> Array:
    """A value that depends on the inputs, and raises if autograd asks how."""
    return (
        _Refusing.apply(what, [value], *inputs)
        if inputs and (value.is_floating_point() or value.is_complex())
        else value
    )


class Linear(torch.autograd.Function):
    """A linear map, given as two functions of arrays that are each other's adjoints."""

    @staticmethod
    def forward(ctx: Any, maps: tuple[Any, Any], tensor: Array) -> Array:
        ctx.maps = maps
        return maps[0](tensor)

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> Any:
        return None, Linear.apply(ctx.maps[::-1], gradient)

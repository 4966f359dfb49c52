"""Which results have derivatives. A rule gets the call's arguments as they were given, and returns its result."""

import functools
from dataclasses import replace
from typing import Any

import torch

from .. import _loading
from .._algorithms.solve.by_sketch import sketch_adjoint
from .._api.arguments import key_of
from .._api.transforms import nonzeros_of
from .._api.whitening import for_callers_weights, whitening_of
from .._backends import backend_named, library_of
from .._backends.derivatives import Attachment, Operands, Whitening, attachments
from .._inputs import admit
from .._inputs.tensors import as_array, as_tensor, is_tensor, on_stream_of
from .calculus import CALCULUS, Linear, SparseMatrix, with_derivative_of
from .conversion import Call

_HALF_PRECISION = 2


def _tensor(value: Any, call: Call, dtype: Any) -> Any:
    """An operand as the pullbacks take it."""
    if value is None:
        return None
    if not is_tensor(value):
        value = as_tensor(admit(value, "an argument").loaded(), call.device)
    return value.to_dense().to(call.device, dtype)


def _operands(call: Call, dtype: Any, b: Any = None, dense: bool = False) -> Operands:
    a, ridge = call.given["A"], call.given.get("ridge", 0.0)
    a = a if is_tensor(a) or dense or not hasattr(a, "tocoo") else _sparse_tensor(a.tocoo(), call.device)
    sparse = is_tensor(a) and a.layout != torch.strided and a.ndim == 2 and not dense
    weights = _tensor(call.given.get("weights"), call, dtype.to_real())
    ridge = None if isinstance(ridge, int | float) and ridge == 0 else _tensor(ridge, call, dtype.to_real())
    data = Operands(SparseMatrix.of(a, dtype) if sparse else _tensor(a, call, dtype), b, weights, ridge)
    return data if weights is None or bool(weights.all()) else _without_ignored_values(data)


def _sparse_tensor(matrix: Any, device: Any) -> Any:
    places = torch.stack([as_tensor(part, device).long() for part in (matrix.row, matrix.col)])
    return torch.sparse_coo_tensor(places, as_tensor(matrix.data, device), matrix.shape, check_invariants=False)


def _without_ignored_values(data: Operands) -> Operands:
    """A row of weight zero may hold NaN, which would spoil the products."""

    def finite(values: Any) -> Any:
        return values if values is None or bool(values.sum().isfinite()) else torch.where(values.isfinite(), values, 0)

    a = data.a._replace(values=finite(data.a.values)) if isinstance(data.a, SparseMatrix) else finite(data.a)
    return data._replace(a=a, b=finite(data.b))


def _as_tensors(found: Whitening, call: Call, dtype: Any) -> Whitening:
    p, root, deficient, distortion, condition = (as_tensor(part, call.device) for part in found)
    return Whitening(p.to(dtype), root.to(dtype), deficient if deficient.any() else False, distortion, condition)


def _whitening(call: Call, data: Operands, dtype: Any) -> Whitening:
    a = call.arrays["A"] if isinstance(data.a, SparseMatrix) else as_array(data.a, "A")
    weights, ridge = (None if x is None else as_array(x, "an argument") for x in (data.weights, data.ridge))
    with on_stream_of(call.device):
        return _as_tensors(
            whitening_of(a, weights, 0.0 if ridge is None else ridge, call.arrays.get("rcond")), call, dtype
        )


def lstsq(call: Call) -> Any:
    handed: list[Attachment] = []
    token = attachments.set(handed)
    try:
        plain = call.run(progress=call.arrays.get("progress") or False)  # which also keeps a small problem's factor
    finally:
        attachments.reset(token)
    result, shape = call.returned(plain), admit(call.arrays["A"], "A").shape
    if plain.rank is None or 0 in (*shape, *plain.x.shape):
        return result
    x, norms = (as_tensor(part, call.device) for part in (plain.x, plain.residual_norm))
    b = _tensor(call.given["b"], call, x.dtype)
    if vectors := b.ndim in (1, len(shape) - 1):
        b, x, norms = b[..., None], x[..., None], norms[..., None]
    wide = shape[-2] < shape[-1]
    data = _operands(call, x.dtype, b, dense=wide)
    if wide:
        roots = 1 if data.weights is None else data.weights.detach().sqrt()[..., None]
        whitening = _whitening(call, Operands((roots * data.a.detach()).mH, ridge=data.ridge), x.dtype)
        moved, squares = CALCULUS.wide_solution(
            data, whitening, data.weights is not None and data.weights.requires_grad
        )
        x, norms = (
            with_derivative_of(moved, x),
            with_derivative_of(torch.where(norms * squares > 0, squares, 1).sqrt(), norms),
        )
    else:

        @functools.cache
        def factor() -> Whitening:
            if len(shape) > 2 or handed[-1].rule.name != "solution":
                return _whitening(call, data, dtype)
            with on_stream_of(call.device), backend_named("numpy").computing():
                return _as_tensors(
                    for_callers_weights(handed[-1].prepare(), handed[-1].units and handed[-1].units[1]), call, dtype
                )

        dtype = x.dtype
        x, norms = CALCULUS.moving(lambda *rest: CALCULUS.solution_pullback(factor(), *rest), data, (x, norms))
    return replace(result, x=x[..., 0] if vectors else x, residual_norm=norms[..., 0] if vectors else norms)


def leverage_scores(call: Call) -> Any:
    plain = call.run()
    if call.given.get("rank") is not None or 0 in admit(call.arrays["A"], "A").shape:
        return call.returned(plain)
    scores, axis, given = as_tensor(plain, call.device), call.given.get("axis", 0) % 2, admit(call.arrays["A"], "A")
    dtype = scores.dtype.to_complex() if given.dtype.kind == "c" else scores.dtype
    weighted = call.given.get("weights") is not None
    turned = axis == 1 if weighted else given.shape[-2] < given.shape[-1]  # weights go with rows, and tall is cheaper
    data = _operands(call, dtype, dense=turned)
    data = data._replace(a=data.a.mT) if turned else data
    p = CALCULUS.basis(data, _whitening(call, data, dtype)).p
    return with_derivative_of(CALCULUS.scores(data, p, p, axis ^ turned), scores)


def coherence(call: Call) -> Any:
    scores = leverage_scores(call._replace(function=_loading.module("gpulev").leverage_scores))
    return scores.amax(-1) if scores.shape[-1] else scores.sum(-1)


def sketch(call: Call) -> Any:
    key, a = key_of(call.arrays.get("rng"), False), call.given["A"].to_dense()
    size, nonzeros = call.arrays["size"], call.arrays.get("nonzeros")

    def forward(a: Any) -> Any:
        with on_stream_of(call.device):
            return as_tensor(call.run(A=as_array(a, "A"), rng=key), call.device)

    def backward(small: Any) -> Any:
        with on_stream_of(call.device):
            array = as_array(small.reshape(size, -1), "the gradient")
            count = nonzeros_of(call.arrays.get("kind", "sparse"), nonzeros, size)
            return as_tensor(
                sketch_adjoint(backend_named(library_of(array)), array, key, shape[0], count), call.device
            ).reshape(shape)

    shape = a.shape
    return Linear.apply((forward, backward), a.float() if a.element_size() <= _HALF_PRECISION else a)


def apply(call: Call) -> Any:
    rows, sample = as_tensor(call.run(), call.device), call.given["self"]
    indices, weights = _tensor(sample.indices, call, torch.int64), _tensor(sample.weights, call, rows.dtype)
    matrix = call.given["M"]
    chosen = (
        matrix.index_select(0, indices)
        if is_tensor(matrix) and matrix.layout == torch.strided
        else _tensor(matrix, call, rows.dtype)[indices]
    )
    return with_derivative_of(chosen.to(rows.dtype) * weights.reshape(-1, *[1] * (rows.ndim - 1)), rows)


RULES = {rule.__name__: rule for rule in (lstsq, leverage_scores, coherence, sketch, apply)}

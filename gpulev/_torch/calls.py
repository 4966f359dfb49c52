"""The way of a call with tensors."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch

from .._api.factoring import factor
from .._api.factorization import Factorization
from .._api.least_squares import lstsq
from .._api.results import Solution
from .._api.scores import leverage_scores
from .._inputs import admit, admit_optional
from .._inputs.tensors import on_stream_of
from .conversion import Call
from .rules import RULES

_signature = functools.cache(inspect.signature)


@torch.compiler.disable
def with_tensors(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """`torch.compile` ends its graph here and starts another afterwards. `autocast` changes nothing."""
    call = Call.of(function, dict(_signature(function).bind(*arguments, **options).arguments))
    with on_stream_of(call.device), torch.autocast("cuda" if call.device.type == "cuda" else "cpu", enabled=False):
        call = call.with_arrays()
        if call.inputs and function.__qualname__.removeprefix("RowSample.") in RULES:
            return RULES[function.__name__](call)
        result = call.run()
        return TensorFactorization(result, call.given) if isinstance(result, Factorization) else call.returned(result)


class TensorFactorization(Factorization):
    """That of the tensors' arrays. For autograd, it calls the functions that have derivatives."""

    _plain: Factorization
    _given: dict[str, Any]

    def __init__(self, plain: Factorization, given: dict[str, Any]) -> None:
        vars(self).update(_plain=plain, _given=given)

    def _call(self, **more: Any) -> Call:
        return Call.of(factor, self._given | more)

    def _options(self, *left_out: str) -> dict[str, Any]:
        return {name: value for name, value in self._given.items() if name not in left_out}

    @property
    def rank(self) -> Any:
        return self._call().outlet(lambda: self._plain.rank)

    @property
    def condition(self) -> Any:
        return self._call().outlet(lambda: self._plain.condition)

    @property
    def preconditioner(self) -> Any:
        return self._call().outlet(lambda: self._plain.preconditioner)

    @property
    def _route(self) -> Any:
        return self._plain._route

    @torch.compiler.disable
    def solve(self, b: Any, *, tol: float | None = None, max_iterations: int | None = None) -> Solution:
        if (call := self._call(b=b)).inputs:
            return lstsq(b=b, tol=tol, max_iterations=max_iterations, **self._given)
        return call.outlet(lambda: self._plain.solve(admit(b, "b"), tol=tol, max_iterations=max_iterations))

    @torch.compiler.disable
    def leverage_scores(self, rows: Any = None) -> Any:
        if (call := self._call(rows=rows)).inputs and rows is None:
            return leverage_scores(**self._options("method", "rng"))
        return call.outlet(lambda: self._plain.leverage_scores(admit_optional(rows, "rows")))

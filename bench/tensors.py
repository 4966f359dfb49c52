"""A solve and its backward pass in PyTorch beside hand-written heads, and `condense` beside a product and a QR."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch

import gpulev

from .reference import backward_error, large_problem
from .timing import describe_machine, heading, race, relative_error, row


def by_qr(a: Any, b: Any) -> Any:
    q, r = torch.linalg.qr(a)
    return torch.linalg.solve_triangular(r, q.T @ b, upper=True)


def by_cholesky(a: Any, b: Any) -> Any:
    return torch.cholesky_solve(a.T @ b, torch.linalg.cholesky(a.T @ a))


def heads(dtype: str) -> None:
    host = large_problem(300_000, 64, 10, dtype)

    def step(head: Any, a: Any, b: Any) -> Any:
        return torch.autograd.grad(head(a, b[:, None]).square().sum(), (a, b))[0]

    tensors = [torch.from_numpy(part).requires_grad_() for part in host]
    exact = step(by_qr, *(part.double() for part in tensors)).numpy()
    contenders = {"gpulev": lambda a, b: gpulev.lstsq(a, b).x, "QR": by_qr, "Cholesky": by_cholesky}
    timed = race({name: partial(step, head, *tensors) for name, head in contenders.items()})
    for name, (seconds, gradient) in timed.items():
        row(
            f"300,000 x 64, {dtype}",
            name,
            seconds,
            f"{seconds / timed['gpulev'].seconds:.2f}x",
            f"gradient {relative_error(gradient, exact):.0e}",
        )


def condensing(condition: float) -> None:
    a, b = large_problem(100_000, 100, condition)
    timed = race(
        {
            "condense": lambda: gpulev.condense(a, b),
            "A.T @ A": lambda: a.T @ a,
            "scipy.linalg.qr": lambda: scipy.linalg.qr(a, mode="r", check_finite=False),
        }
    )
    error = backward_error(a, b, timed["condense"].result.solve().x) / np.finfo(float).eps
    for name, (seconds, _) in timed.items():
        row(
            f"100,000 x 100, condition {condition:g}",
            name,
            seconds,
            f"{seconds / timed['condense'].seconds:.2f}x",
            f"{error:.2g} eps" if name == "condense" else "",
        )


def main() -> None:
    describe_machine()
    heading("case", "by", "seconds", "over gpulev", "error")
    for dtype in ("float32", "float64"):
        heads(dtype)
    for condition in (10, 1e4, 1e11, 1e17):
        condensing(condition)


if __name__ == "__main__":
    main()

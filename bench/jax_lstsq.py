"""Jitted `lstsq` beside `jax.numpy.linalg.lstsq` and lineax's QR, with its gradient, compilation and memory."""

from __future__ import annotations

import argparse
from typing import Any

import jax
import lineax
import numpy as np

import gpulev

from .reference import backward_error, large_problem, spectrum
from .timing import clocked, describe_machine, heading, race, row, shape_of


def solve(a: Any, b: Any) -> Any:
    return gpulev.lstsq(a, b).x


CONTENDERS = {
    "gpulev": solve,
    "gpulev with its gradient in b": jax.value_and_grad(lambda a, b: solve(a, b).sum(), 1),
    "jax.numpy": lambda a, b: jax.numpy.linalg.lstsq(a, b)[0],
    "lineax": lambda a, b: lineax.linear_solve(lineax.MatrixLinearOperator(a), b, lineax.QR()).value,
}


def measure(shape: tuple[int, int], dtype: str, condition: float) -> None:
    host = large_problem(*shape, condition, dtype)
    a, b = map(jax.numpy.asarray, host)
    jax.clear_caches()
    built = {name: clocked(lambda f=f: jax.jit(f).lower(a, b).compile()) for name, f in CONTENDERS.items()}
    timed = race({name: lambda f=f: jax.block_until_ready(f(a, b)) for name, (_, f) in built.items()})
    of_a = spectrum(host[0])
    for name, (seconds, x) in timed.items():
        error = (
            ""
            if isinstance(x, tuple)
            else f"{backward_error(*host, np.asarray(x), of_a) / np.finfo(dtype).eps:.2g} eps"
        )
        memory = built[name].result.memory_analysis().temp_size_in_bytes / a.nbytes
        ratio = f"{seconds / timed['gpulev'].seconds:.2f}x"
        row(shape, dtype, f"{condition:g}", name, seconds, ratio, error, built[name].seconds, f"{memory:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", type=shape_of, default=[(1_000_000, 100)], help="like 1e6x100")
    shapes = parser.parse_args().shapes
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    titles = "seconds", "over gpulev", "backward error", "seconds to compile", "temporary memory over A"
    heading("shape", "dtype", "condition", "solver", *titles)
    for shape in shapes:
        for dtype, condition in (("float64", 10), ("float32", 10), ("float64", 1e10)):
            measure(shape, dtype, condition)


if __name__ == "__main__":
    main()

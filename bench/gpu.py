"""The CuPy backend beside CuPy's own solvers and operations, timed by CUDA events. It needs a GPU."""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

import gpulev
from gpulev._backends import backend_named, why_no_gpu
from gpulev._backends.hashing import Key
from gpulev._backends.numpy.dense import sketch_columns
from gpulev._inputs import admit, opened

from .reference import backward_error, large_problem, spectrum
from .timing import Timed, heading, race, row, shape_of

SHAPES = [(16_000_000, 8), (2_000_000, 100), (400_000, 500), (50_000, 4000)]


def by_events(function: Callable[[], Any]) -> Timed:
    cuda = importlib.import_module("cupy").cuda
    start, end = cuda.Event(), cuda.Event()
    start.record(cuda.get_current_stream())
    result = function()
    end.record(cuda.get_current_stream())
    end.synchronize()
    return Timed(cuda.get_elapsed_time(start, end) / 1000, result)


def solvers(shape: tuple[int, int], dtype: str, condition: float) -> None:
    import cupy
    from cupyx.scipy.linalg import solve_triangular

    host = large_problem(*shape, condition, dtype)
    a, b = map(cupy.asarray, host)

    def by_qr() -> Any:
        r = cupy.linalg.qr(cupy.concatenate([a, b[:, None]], axis=1), mode="r")
        return solve_triangular(r[:-1, :-1], r[:-1, -1])

    contenders = {
        "gpulev": lambda: gpulev.lstsq(a, b).x,
        "cupy.linalg.lstsq": lambda: cupy.linalg.lstsq(a, b, rcond=None)[0],
        "cuSOLVER QR": by_qr,
        "normal equations": lambda: cupy.linalg.solve(a.T @ a, a.T @ b),
    }
    timed, of_a = race(contenders, by_events), spectrum(host[0])
    for name, (seconds, x) in timed.items():
        error = backward_error(*host, x.get(), of_a) / np.finfo(dtype).eps
        row(
            shape,
            dtype,
            f"{condition:g}",
            name,
            seconds,
            f"{seconds / timed['gpulev'].seconds:.2f}x",
            f"{error:.2g} eps",
        )


def kernels(shape: tuple[int, int], dtype: str, order: str) -> None:
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    (n, d), key, size = shape, Key.of(0), 4 * shape[1]
    a, b = (cupy.asarray(part, order=order) for part in large_problem(n, d, 10, dtype))
    s = csr_matrix(sketch_columns(backend_named("numpy"), np.arange(n), key, size, 4, a.dtype))
    x, indices = cupy.ones((d, 1), dtype), cupy.asarray(np.random.default_rng(0).integers(n, size=n // 2))
    factors = cupy.full(len(indices), 2, dtype)
    bandwidth = 2 * a.nbytes / race({"copy": lambda: a.copy("K")}, by_events)["copy"].seconds
    with opened(a) as data:
        rows, with_b = data.rows, data.with_operands(admit(b, "b")).rows
        pairs = {  # each moves as many bytes as A has
            ("gradient", "two products"): (lambda: with_b.gradient(x)[0], lambda: a.T @ (b[:, None] - a @ x)),
            ("sketch", "cuSPARSE"): (lambda: rows.sketch(key, size, 4), lambda: s @ a),
            ("row norms", "square and sum"): (rows.row_norms, lambda: (a * a).sum(axis=1)),
            ("gather", "fancy indexing"): (
                lambda: rows.gather(indices, factors),
                lambda: a[indices] * factors[:, None],
            ),
        }
        for (name, peer), calls in pairs.items():
            own, other = race(dict(zip("12", calls, strict=True)), by_events).values()
            difference = float(abs(own.result - other.result).max() / abs(other.result).max())
            share, ratio = f"{a.nbytes / own.seconds / bandwidth:.0%}", f"{other.seconds / own.seconds:.2f}x"
            row(shape, dtype, order, name, own.seconds, share, f"{peer} {ratio}", difference)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", type=shape_of, default=SHAPES, help="like 1e6x100")
    shapes = parser.parse_args().shapes
    if reason := why_no_gpu():
        print(f"Nothing is measured: {reason}.")
        return
    importlib.import_module("gpulev._cli.info").main()
    heading("shape", "dtype", "condition", "solver", "seconds", "over gpulev", "backward error")
    for shape in shapes:
        for dtype, condition in (("float64", 10), ("float64", 1e10), ("float32", 10)):
            solvers(shape, dtype, condition)
    heading("shape", "dtype", "order", "kernel", "seconds", "of a copy's bandwidth", "peer's time", "difference")
    for shape in shapes:
        for dtype in ("float64", "float32"):
            for order in "CF":
                kernels(shape, dtype, order)


if __name__ == "__main__":
    main()

"""A float32 ridge head and its gradient under JAX, beside hand-written heads: compiling, and a step."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gpulev

from .timing import clocked, describe_machine, heading, race, relative_error, repeated, row

RIDGE, TARGETS = 1e-1, 10
CASES = [(1024, 64), (8192, 256), (65_536, 128), (64, 1024, 64), (32, 25, 512)]


def ours(a: Any, b: Any) -> Any:
    return gpulev.lstsq(a, b, ridge=RIDGE).x


def by_qr(a: Any, b: Any) -> Any:
    q, r = jnp.linalg.qr(jnp.concatenate([a, RIDGE**0.5 * jnp.eye(a.shape[1])]))
    return jax.scipy.linalg.solve_triangular(r, q[: len(a)].T @ b)


def by_cholesky(a: Any, b: Any) -> Any:
    def solve(gram: Any, right: Any) -> Any:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram + RIDGE * jnp.eye(len(gram))), right)

    return solve(a.T @ a, a.T @ b) if len(a) >= a.shape[1] else a.T @ solve(a @ a.T, b)


def step(head: Any, batched: bool) -> Any:
    return jax.jit(jax.value_and_grad(lambda a, b: jnp.sin((jax.vmap(head) if batched else head)(a, b)).sum()))


def measure(shape: tuple[int, ...]) -> None:
    rng, wide = np.random.default_rng(0), shape[-2] < shape[-1]
    a, b = (np.tanh(rng.standard_normal(size, "f4")) for size in (shape, (*shape[:-1], 5 if wide else TARGETS)))
    with jax.enable_x64(True):
        exact = np.asarray(step(by_cholesky, len(shape) > 2)(a.astype(float), b.astype(float))[1])
    a, b, heads = (
        jnp.asarray(a),
        jnp.asarray(b),
        {"gpulev": ours, "Cholesky": by_cholesky} | ({} if wide else {"QR": by_qr}),
    )
    built = {
        name: clocked(lambda h=head: step(h, len(shape) > 2).lower(a, b).compile()) for name, head in heads.items()
    }
    timed = race({name: lambda f=f: jax.block_until_ready(f(a, b)) for name, (_, f) in built.items()}, repeated)
    for name, (seconds, (_, gradient)) in timed.items():
        ratio = f"{seconds / timed['gpulev'].seconds:.2f}x"
        row(shape, name, built[name].seconds, 1e3 * seconds, ratio, relative_error(gradient, exact))


def main() -> None:
    describe_machine()
    heading("shape", "head", "seconds to compile", "ms for a step", "over gpulev", "error of the gradient")
    for shape in [tuple(map(int, text.split("x"))) for text in sys.argv[1:]] or CASES:
        measure(shape)


if __name__ == "__main__":
    main()

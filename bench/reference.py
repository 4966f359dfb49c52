"""Test problems, and measures of accuracy that share no code with gpulev. The tests use them too."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array = NDArray[Any]


def gaussian(rng: np.random.Generator, shape: Any, dtype: Any = np.float64) -> Array:
    if np.dtype(dtype).kind == "c":
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(dtype)
    return rng.standard_normal(shape, dtype=dtype)


def problem(
    n: int, d: int, condition: float = 10, residual: float = 0.1, dtype: Any = np.float64, coherent: bool = False
) -> tuple[Array, Array]:
    """A with singular values from 1 down to 1 / condition, and b = A x + r with |x| = 1 and r orthogonal to A."""
    rng, wide = np.random.default_rng([n, d]), np.promote_types(dtype, np.float64)
    left, right = gaussian(rng, (n, d + 1), wide), gaussian(rng, (d, d), wide)
    if coherent:  # d rows hold nearly all the leverage
        left[d:, :d] *= 1e-6
    left, right = np.linalg.qr(left)[0], np.linalg.qr(right)[0]
    a, x = (left[:, :d] * np.geomspace(1, 1 / condition, d)) @ right, gaussian(rng, d, wide)
    return a.astype(dtype), (a @ x / np.linalg.norm(x) + residual * left[:, d]).astype(dtype)


def large_problem(n: int, d: int, condition: float, dtype: Any = np.float64, k: int = 1) -> tuple[Array, Array]:
    """The same without a QR factorization of n rows: the condition is approximate, and the noise is 1e-3 of b."""
    rng = np.random.default_rng([n, d])
    mixing = np.geomspace(1, 1 / condition, d)[:, None] * np.linalg.qr(rng.standard_normal((d, d)))[0]
    a, step = np.empty((n, d), dtype), max(1, (1 << 22) // d)
    for start in range(0, n, step):
        part = a[start : start + step]
        part[:] = (rng.random(part.shape) - 0.5) @ mixing
    b = a @ rng.standard_normal((d, k), dtype=dtype)
    b += 1e-3 * b.std() * rng.standard_normal((n, k), dtype=dtype)
    return a, b[:, 0] if k == 1 else b


def spectrum(a: Array) -> tuple[Array, Array]:
    """Singular values and right singular vectors (as rows) in float64, by Householder QR of blocks."""
    r, step = a[:0].astype(np.promote_types(a.dtype, np.float64)), max(8 * a.shape[1], 1 << 14)
    for start in range(0, len(a), step):
        r = scipy.linalg.qr(np.concatenate([r, a[start : start + step]]), mode="r")[0][: a.shape[1]]
    _, values, vectors = np.linalg.svd(r, full_matrices=False)
    return values, vectors


def backward_error(a: Array, b: Array, x: Array, of_a: tuple[Array, Array] | None = None) -> float:
    """The Karlson-Walden estimate relative to |A|_F, with the residual and gradient in extended precision."""
    values, vectors = spectrum(a) if of_a is None else of_a
    long = np.promote_types(np.result_type(a, x), np.longdouble if x.real.itemsize == 8 else np.float64)
    x, step = np.asarray(x).astype(long), max(1, (1 << 18) // a.shape[1])
    gradient, squares = np.zeros(len(x), long), 0.0
    for start in range(0, len(a), step):
        rows = a[start : start + step].astype(long)
        residual = b[start : start + step] - rows @ x
        gradient += (residual.conj() @ rows).conj()
        squares += float(np.sum(abs(residual) ** 2))
    size = np.linalg.norm(values)
    m = 1 / np.hypot(float(np.linalg.norm(x)), np.linalg.norm(b.astype(vectors.dtype)) / size)
    damped = (vectors @ gradient.astype(np.complex128)) / np.sqrt(values**2 + m**2 * squares)
    # The estimate never exceeds that for taking all of r away. Rounding in the vectors of null directions could.
    return float(m * min(np.linalg.norm(damped), squares**0.5) / size)


def scores(a: Array, rank: int | None = None, ridge: float | str = 0.0) -> Array:
    """Leverage scores of the rows, by the SVD."""
    left, values, _ = np.linalg.svd(a.astype(np.promote_types(a.dtype, np.float64)), full_matrices=False)
    if ridge == "auto":
        ridge, rank = np.sum(values[rank:] ** 2) / (rank or 1), None
    shares = values**2 / (values**2 + float(ridge)) if ridge else values > 1e-13 * values.max(initial=0)
    return (abs(left) ** 2 * shares)[:, :rank].sum(axis=1)

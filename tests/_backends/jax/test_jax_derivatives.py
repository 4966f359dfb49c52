"""Derivatives against finite differences of independent NumPy formulas."""

import functools

import numpy as np
import pytest

import gpulev
from bench.reference import gaussian, problem, scores
from tests.backends import assert_close

jax = pytest.importorskip("jax")

n, d, STEP = 12, 4, 1e-4
RNG = np.random.default_rng(0)
# A is a product, so that moving its factors keeps its rank and turns its null space.
MATRICES = {
    "random": (RNG.standard_normal((n, d)), np.eye(d), 1),
    "stacked identities": (np.tile(np.eye(d), (3, 1)), np.eye(d), 1),
    "duplicate columns": (RNG.standard_normal((n, d)), np.eye(d)[:, [0, 1, 2, 0]], np.array([1, 1, 1, 0.0])),
}


def point(kind, tail, ridge):
    left, right, mask = MATRICES[kind]
    rng = np.random.default_rng(1)
    at = left, right, rng.standard_normal((n, *tail)), 0.5 + rng.random(n), np.array(ridge)
    along = [rng.standard_normal(part.shape) for part in at]
    return np.ones(d) * mask, at, (*along[:-1], along[-1] * ridge)


def solved(mask, left, right, b, weights, ridge):
    solution = gpulev.lstsq((left * mask[None, :]) @ right, b, weights=weights, ridge=ridge)
    return (solution.x**3).sum() + solution.residual_norm.sum()


def solved_by_numpy(mask, left, right, b, weights, ridge):
    a, b = np.sqrt(weights)[:, None] * (left * mask) @ right, (np.sqrt(weights) * b.T).T
    x = np.linalg.pinv(np.vstack([a, np.sqrt(ridge) * np.eye(d)]), 1e-10)[:, :n] @ b
    return (x**3).sum() + np.linalg.norm(b - a @ x, axis=0).sum()


def scored(mask, left, right, b, weights, ridge):
    return gpulev.leverage_scores((left * mask[None, :]) @ right, weights=weights, ridge=ridge) ** 2 @ b


def scored_by_numpy(mask, left, right, b, weights, ridge):
    return scores(np.sqrt(weights)[:, None] * (left * mask) @ right, ridge=float(ridge)) ** 2 @ b


@functools.cache
def derivatives(function):
    """The slope along a direction by forward and by reverse mode, and the curvature."""

    def all_three(mask, at, along):
        def forward(*at):
            return jax.jvp(functools.partial(function, mask), at, along)[1]

        def dot(parts):
            return sum((part * step).sum() for part, step in zip(parts, along, strict=True))

        slope, curvature = jax.jvp(jax.grad(lambda at: function(mask, *at)), (at,), (along,))
        return forward(*at), dot(slope), dot(curvature)

    return jax.jit(all_three)


@pytest.mark.parametrize(
    ("function", "reference", "tail"),
    [(solved, solved_by_numpy, ()), (solved, solved_by_numpy, (2,)), (scored, scored_by_numpy, ())],
    ids=["1-D b", "2-D b", "scores"],
)
def test_first_and_second_order(function, reference, tail):
    for kind in MATRICES:
        for ridge in (0.0, 0.7):
            mask, at, along = point(kind, tail, ridge)
            low, mid, high = (
                reference(mask, *(x + t * v for x, v in zip(at, along, strict=True))) for t in (-STEP, 0, STEP)
            )
            slope, curvature = (high - low) / (2 * STEP), (high - 2 * mid + low) / STEP**2
            assert np.allclose(
                derivatives(function)(mask, at, along), [slope, slope, curvature], rtol=1e-4, atol=1e-5
            ), (kind, ridge)


def slope(function, x, v):
    return (function(x + 1e-6 * v) - function(x - 1e-6 * v)) / 2e-6


@pytest.mark.parametrize(
    ("shape", "dtype", "function"),
    [
        ((n, d), "c16", lambda a: gpulev.lstsq(a, a[:, 0] ** 2).x),
        ((3, 7), "f8", lambda a: gpulev.lstsq(a, a[:, 0] ** 2).x),
        ((6000, 44), "f8", lambda a: gpulev.lstsq(a, a[:, 0] ** 2).x),
        ((n, d), "f8", lambda a: (f := gpulev.factor(a)).solve(a[:, 0] ** 2).x.sum() * f.leverage_scores(a[:2] + 1)),
        ((n, d), "f8", lambda a: gpulev.leverage_scores(a, ridge=2.0, axis=1)),
        ((n, d), "f8", lambda a: gpulev.sketch(a, 5, rng=0)),
    ],
    ids=["complex", "wide", "gram route", "factor", "column scores", "sketch"],
)
def test_forward_mode_against_the_numpy_backend(shape, dtype, function):
    a, v = gaussian(np.random.default_rng(0), (2, *shape), dtype)
    assert_close(jax.jit(lambda a, v: jax.jvp(function, (a,), (v,))[1])(a, v), slope(function, a, v), 1e-7)


def test_gathered_rows_carry_a_gradient_and_the_draw_does_not():
    def total(a, p):
        return gpulev.sample_rows(p, 30, rng=0).apply(a).sum()

    a, p = RNG.standard_normal((n, d)), RNG.random(n)
    of_a, of_p = jax.jit(jax.grad(total, (0, 1)))(a, p)
    sample = gpulev.sample_rows(p, 30, rng=0)
    assert_close(of_a, np.outer(np.bincount(sample.indices, sample.weights, n), np.ones(d)), 1e-13)
    assert not np.any(of_p)


def test_sparse_data_has_a_gradient():
    from jax.experimental.sparse import BCOO

    a = RNG.standard_normal((n, d)) * (np.arange(n * d).reshape(n, d) % 3 > 0)
    places, b, v = np.argwhere(a), RNG.standard_normal(n), RNG.standard_normal((n, d)) * (a != 0)
    found = jax.jit(jax.grad(lambda data: gpulev.lstsq(BCOO((data, places), shape=a.shape), b).x.sum()))(a[a != 0])
    assert_close(found @ v[a != 0], slope(lambda a: np.linalg.lstsq(a, b)[0].sum(), a, v), 1e-7)


@pytest.mark.parametrize(
    ("shape", "function"),
    [
        ((n, d), lambda a: gpulev.leverage_scores(a, rank=2)),
        ((n, d), lambda a: gpulev.leverage_scores(a, rank=2, ridge="auto", axis=1)),
        ((d, n), lambda a: gpulev.leverage_scores(a, rank=3, ridge=0.3)),
        ((n, d), lambda a: gpulev.tsqr(a)),
        ((n, d), lambda a: gpulev.tsqr(a, mode="reduced")[0]),
        ((d, n), lambda a: gpulev.tsqr(a)),
    ],
)
def test_top_scores_and_qr(shape, function):
    a, v = gaussian(np.random.default_rng(0), (2, *shape))

    def loss(a):
        return (function(a) ** 3).sum()

    first, second = jax.jit(lambda a: jax.jvp(jax.grad(loss), (a,), (v,)))(a)
    low, mid, high = (loss(a + t * v) for t in (-STEP, 0, STEP))
    expected = [(high - low) / (2 * STEP), (high - 2 * mid + low) / STEP**2]
    assert np.allclose([(first * v).sum(), (second * v).sum()], expected, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "condition"), [("f8", 1e8), ("f8", 1e4), ("f4", 1e3), ("f4", 30)])
def test_derivatives_lose_the_condition_and_not_its_square(dtype, condition):
    (a, b), v = problem(2000, 30, condition, dtype=dtype), np.cos(np.arange(30, dtype=dtype))
    with jax.enable_x64(dtype == "f8"):
        tangent, (pulled,) = jax.jit(
            lambda a, b: (jax.jvp(solve := lambda b: gpulev.lstsq(a, b).x, (b,), (a @ v,))[1], jax.vjp(solve, b)[1](v))
        )(a, b)
    assert_close(tangent, v, 4 * condition * np.finfo(dtype).eps)
    assert_close(pulled, np.linalg.pinv(a.astype(float)).T @ v, 4 * condition * np.finfo(dtype).eps)


def test_an_ignored_row_leaves_the_gradient_finite():
    (a, b), weights = problem(n, d), np.arange(n) / 7
    expected = np.linalg.pinv(np.sqrt(weights)[:, None] * a).sum(axis=0) * np.sqrt(weights)
    a[0, 0] = b[0] = np.nan
    of_a, of_b = jax.jit(jax.grad(lambda a, b: gpulev.lstsq(a, b, weights=weights).x.sum(), (0, 1)))(a, b)
    assert np.isfinite(of_a).all()
    assert_close(of_b, expected, 1e-12)

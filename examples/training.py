"""Training a network as a stand-in for a simulation, with its last layer solved by `lstsq` inside one jitted step."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import gpulev

from .plotting import panels, run

HIDDEN, BATCH, POOL, RIDGE = 64, 1024, 4096, 1e-5


def simulation(x: Any) -> Any:
    """The position of a damped oscillator, for its frequency, damping and time, each scaled to [-1, 1]."""
    frequency, damping, elapsed = 2 + x[:, 0], 0.3 + 0.2 * x[:, 1], 2 + 2 * x[:, 2]
    return np.exp(-damping * elapsed) * np.cos(frequency * elapsed)


def features(weights: Any, x: Any) -> Any:
    hidden = jax.nn.gelu(jax.nn.gelu(x @ weights["first"] + weights["offset"]) @ weights["second"])
    return jnp.concatenate([hidden, jnp.ones((len(x), 1))], axis=1)


def plain_loss(weights: Any, x: Any, y: Any, key: Any) -> Any:
    return jnp.mean((features(weights, x) @ weights["last"] - y) ** 2)


def solved_loss(weights: Any, x: Any, y: Any, key: Any) -> Any:
    """The last layer is the best one for the batch, and the gradient flows through that solve."""
    return gpulev.lstsq(features(weights, x), y, ridge=RIDGE * BATCH).residual_norm ** 2 / BATCH


def leverage_loss(weights: Any, x: Any, y: Any, key: Any) -> Any:
    """The same on a batch drawn from a larger pool, by the leverage of the current features."""
    to_score, to_draw = jax.random.split(key)
    scores = gpulev.estimate_leverage(features(weights, x), ridge=RIDGE * POOL, rng=to_score)
    sample = gpulev.sample_rows(scores, BATCH, method="hybrid", rng=to_draw)
    rows = sample.weights[:, None] * features(weights, x[sample.indices])
    return gpulev.lstsq(rows, sample.apply(y), ridge=RIDGE * POOL).residual_norm ** 2 / POOL


RATES = {plain_loss: 1e-2, solved_loss: 3e-2, leverage_loss: 3e-2}  # each the best of 0.003, 0.01 and 0.03


def train(
    loss: Callable[..., Any], rate: float, data: list[Any], steps: int, every: int
) -> tuple[list[float], list[float]]:
    """Seconds of training and the held-out error, every few steps."""
    (x, y, held_x, held_y), optimizer = data, optax.adam(rate)

    @jax.jit
    def step(weights: Any, state: Any, key: Any, x: Any, y: Any) -> Any:
        key, to_pool, to_use = jax.random.split(key, 3)
        pool = jax.random.randint(to_pool, (POOL if loss is leverage_loss else BATCH,), 0, len(x))
        updates, state = optimizer.update(jax.grad(loss)(weights, x[pool], y[pool], to_use), state)
        return optax.apply_updates(weights, updates), state, key

    @jax.jit
    def held_out_error(weights: Any, x: Any, y: Any) -> Any:
        last = weights["last"] if loss is plain_loss else gpulev.lstsq(features(weights, x), y, ridge=RIDGE * len(x)).x
        return jnp.mean((features(weights, held_x) @ last - held_y) ** 2)

    rng, shapes = (
        np.random.default_rng(0),
        {"first": (x.shape[1], HIDDEN), "offset": (HIDDEN,), "second": (HIDDEN, HIDDEN), "last": (HIDDEN + 1,)},
    )
    weights = {
        name: jnp.asarray(rng.standard_normal(shape) / (1 if name in ("first", "offset") else 8), jnp.float32)
        for name, shape in shapes.items()
    }
    carried, seconds, errors = (weights, optimizer.init(weights), jax.random.key(0)), [0.0], []
    step(*carried, x, y)  # compiles
    for _ in range(steps // every):
        start = time.perf_counter()
        for _ in range(every):
            carried = jax.block_until_ready(step(*carried, x, y))
        seconds.append(seconds[-1] + time.perf_counter() - start)
        errors.append(float(held_out_error(carried[0], x[: 2 * POOL], y[: 2 * POOL])))
    return seconds[1:], errors


def draw(steps: int = 1000, every: int = 25) -> Figure:
    """Plot the held-out error beside that of plain training."""
    x = np.random.default_rng(0).uniform(-1, 1, (120_000, 3))
    data = [jnp.asarray(part, jnp.float32) for rows in (x[20_000:], x[:20_000]) for part in (rows, simulation(rows))]
    figure, (by_step, by_time) = panels(2)
    losses = {"plain Adam": plain_loss, "last layer by lstsq": solved_loss, "and batches by leverage": leverage_loss}
    for name, loss in losses.items():
        seconds, errors = train(loss, RATES[loss], data, steps, every)
        errors = np.sqrt(errors).tolist()
        by_step.plot(np.arange(every, steps + 1, every), errors, label=name)
        by_time.plot(seconds, errors)
    by_step.set(xlabel="steps", ylabel="held-out RMS error", yscale="log", title="A damped oscillator")
    by_time.set(
        xlabel=f"seconds on {jax.default_backend().upper()}", xscale="log", yscale="log", title="The same by time"
    )
    by_step.legend()
    return figure


if __name__ == "__main__":
    run(draw)

"""Four ways to sample the rows of the flights regression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import gpulev

from .flights import regression
from .plotting import median_with_band, panels, run


def draw(sizes: Sequence[int] = (300, 500, 900, 1500, 3000, 6000, 12_000, 25_000), trials: int = 20) -> Figure:
    """Plot the excess of the squared residual against the size of the sample."""
    a, b = regression()
    optimum, leverage = gpulev.lstsq(a, b).residual_norm ** 2, gpulev.estimate_leverage(a, rng=0)
    samplers = {
        "uniform": (np.ones(len(a)), "multinomial"),
        "row norms": ((a**2).sum(axis=1), "multinomial"),
        "leverage": (leverage, "multinomial"),
        "leverage, hybrid": (leverage, "hybrid"),
    }
    figure, axes = panels(1)
    for name, (scores, method) in samplers.items():
        fits = [
            [gpulev.sampled_lstsq(a, b, size=size, scores=scores, method=method, rng=seed).x for seed in range(trials)]
            for size in sizes
        ]
        excess = [((np.array(xs) @ a.T - b) ** 2).sum(axis=1) / optimum - 1 for xs in fits]
        median_with_band(axes, sizes, excess, name)
    axes.plot(sizes, 137 / np.array(sizes), "k:", label="rank / rows")
    axes.set(xscale="log", yscale="log", xlabel="rows sampled", ylabel="squared residual over the optimum, minus 1")
    axes.set_title(f"Flights, {len(a):,} x {a.shape[1]}")
    axes.legend()
    return figure


if __name__ == "__main__":
    run(draw)

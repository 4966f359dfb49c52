"""Fitting a polynomial to a function whose values are dear, at points chosen by leverage."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpulev

from .plotting import median_with_band, panels, run

DEGREE = 30


def draw(trials: int = 40) -> Figure:
    """Plot the error against the labels asked for, and where they are asked."""
    t = np.linspace(-1, 1, 20_000)
    a = np.polynomial.legendre.legvander(t, DEGREE)
    truth = 1 / (1 + 25 * t**2) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
    optimum, asked = gpulev.lstsq(a, truth).residual_norm ** 2, []

    def measure(rows: Any) -> Any:
        asked.append(rows)
        return truth[rows]

    figure, (errors, places) = panels(2)
    sizes = np.geomspace(40, 2000, 16).astype(int)
    for name, scores in (("uniform", np.ones(len(t))), ("leverage", gpulev.leverage_scores(a))):
        options: dict[str, Any] = {"scores": scores, "method": "without_replacement"}
        fits = [
            [gpulev.sampled_lstsq(a, measure, size=size, rng=seed, **options).x for seed in range(trials)]
            for size in sizes
        ]
        ratios = ((np.array(fits) @ a.T - truth) ** 2).sum(axis=-1) / optimum
        enough = sizes[np.argmax(np.percentile(ratios, 90, axis=1) < 2)]
        median_with_band(errors, sizes, ratios - 1, f"{name}: {enough} labels")
        places.hist(t[np.concatenate(asked[-trials:])], 60, density=True, histtype="step", label=name)
    errors.set(xscale="log", yscale="log", ylim=(1e-2, 1e4), xlabel="labels", title=f"A polynomial of degree {DEGREE}")
    errors.set_ylabel("squared residual over the optimum, minus 1")
    errors.legend(title="Within 2x in nine trials of ten")
    places.set(xlabel="t", ylabel="density", title="Where labels are asked for")
    places.legend(loc="upper center")
    return figure


if __name__ == "__main__":
    run(draw)

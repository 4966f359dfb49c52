"""Two experiments with ridge leverage scores: the Hilbert matrix, and exp(-|i - j| / 1000)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import gpulev

from .plotting import median_with_band, panels, run

ORDER = 100


def error(a: Any, k: int, seed: int, options: dict[str, Any]) -> float:
    """|A - Q Q^T A|_2 for a basis Q of k columns, which are drawn with replacement unless the options differ."""
    sample = gpulev.select_columns(a, k, rank=k, rng=seed, **{"method": "multinomial"} | options)
    basis = np.linalg.qr(a[:, np.unique(sample.indices)])[0]
    return float(np.linalg.norm(a - basis @ (basis.T @ a), 2))


def compare(axes: Any, title: str, a: Any, ranks: range, trials: int, samplers: dict[str, dict[str, Any]]) -> None:
    for name, options in samplers.items():
        median_with_band(axes, ranks, [[error(a, k, seed, options) for seed in range(trials)] for k in ranks], name)
    axes.plot(ranks, scipy.linalg.svdvals(a)[ranks], "k:", label="best possible")
    axes.set(yscale="log", xlabel="columns drawn", ylabel="spectral error", title=title)
    axes.set_ylim(top=10 * axes.get_ylim()[1] ** 2.5)  # room for the legend
    axes.legend(fontsize="small", loc="upper right")


def draw(trials: int = 20, step: int = 1) -> Figure:
    """Plot the error of projecting on the drawn columns."""
    figure, (left, right) = panels(2)
    samplers: dict[str, dict[str, Any]] = {
        "uniform": {"scores": "uniform"},
        "column norms": {"scores": "norm"},
        "ridge 1e-8": {"ridge": 1e-8},
        "ridge 1e-8, without replacement": {"ridge": 1e-8, "method": "without_replacement"},
    }
    compare(left, "Hilbert matrix", scipy.linalg.hilbert(ORDER), range(1, 51, step), trials, samplers)
    samplers = {"rank-k subspace scores": {"scores": "subspace"}, 'ridge="auto"': {"ridge": "auto"}}
    slow = scipy.linalg.toeplitz(np.exp(-np.arange(ORDER) / 1000))
    compare(right, "exp(-|i - j| / 1000)", slow, range(1, ORDER, 2 * step), trials, samplers)
    return figure


if __name__ == "__main__":
    run(draw)

"""The README's picture: `lstsq` beside the fastest of NumPy, SciPy and PyTorch, for each kind of problem."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import gpulev
from examples.plotting import panels, run

from .lstsq import gels, numpy_lstsq
from .panels import lsmr, panel
from .reference import large_problem
from .timing import describe_machine, heading, race, relative_error, repeated, row


def by_torch(a: Any, b: Any) -> Any:
    return (
        torch.linalg.lstsq(torch.from_numpy(a), torch.from_numpy(b)[..., None], driver="gels").solution[..., 0].numpy()
    )


def cases() -> Iterator[tuple[str, Any, Any, dict[str, Any]]]:
    rng, dense = np.random.default_rng(0), {"NumPy": numpy_lstsq, "SciPy gels": gels, "torch gels": by_torch}
    for n, d, condition in [
        (100, 5, 10),
        (5000, 20, 10),
        (1_000_000, 100, 10),
        (1_000_000, 100, 1e10),
        (200_000, 500, 10),
    ]:
        yield f"{n:,} x {d}" + ", condition 1e10" * (condition > 10), *large_problem(n, d, condition), dense
    yield (
        "batch: 10,000 x (200 x 8)",
        rng.standard_normal((10_000, 200, 8)),
        rng.standard_normal((10_000, 200)),
        {"torch gels": by_torch},
    )
    yield (
        "wide: 300 x 20,000",
        rng.standard_normal((300, 20_000)),
        rng.standard_normal(300),
        {"NumPy": numpy_lstsq, "torch gels": by_torch},
    )
    design = panel(300_000, 30_000)
    yield "sparse: 2,100,000 x 329,000", design.matrix(), design.y, {"SciPy lsmr": lsmr}


def draw() -> Figure:
    """Measure, print and plot."""
    describe_machine()
    heading("problem", "seconds", "fastest peer", "its time", "difference of the fits")
    bars = {}
    for label, a, b, peers in cases():
        calls = {
            name: partial(solve, a, b)
            for name, solve in ({"gpulev": lambda a, b: gpulev.lstsq(a, b).x} | peers).items()
        }
        timed = race(calls, repeated)
        (seconds, x), name = timed.pop("gpulev"), min(timed, key=lambda name: timed[name].seconds)
        bars[label] = timed[name].seconds / seconds, name
        row(
            label,
            seconds,
            name,
            f"{bars[label][0]:.2f}x",
            relative_error(a @ x[..., None], a @ timed[name].result[..., None]),
        )
    figure, axes = panels(1)
    drawn = axes.barh(list(bars), [ratio for ratio, _ in bars.values()])
    axes.bar_label(drawn, [f" {ratio:.1f}x {name}" for ratio, name in bars.values()])
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set(
        xscale="log",
        xlim=(0.1, 100),
        xlabel="the peer's time over gpulev's",
        title="Least squares in float64 on two CPU cores",
        axisbelow=True,
    )
    axes.invert_yaxis()
    figure.set_size_inches(7.5, 3.2)
    return figure


if __name__ == "__main__":
    run(draw)

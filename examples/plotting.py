"""What the examples with pictures share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.5 * count + 1, 4), dpi=100, layout="constrained")
    axes = figure.subplots(1, count)
    for panel in figure.axes:
        panel.grid(alpha=0.25)
    return figure, axes


def median_with_band(axes: Any, x: Any, trials: Any, label: str) -> None:
    """The median over the last axis, within the band from the 10th to the 90th percentile."""
    low, median, high = np.percentile(trials, [10, 50, 90], axis=-1)
    (line,) = axes.plot(x, median, label=label)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def run(draw: Callable[[], Figure]) -> None:
    """Draw a picture into the new file that the command line names."""
    parser = argparse.ArgumentParser(description=draw.__doc__)
    parser.add_argument("picture", type=Path, help="a new PNG file")
    path = parser.parse_args().picture
    if path.exists() or not path.parent.is_dir():
        parser.error(f"{path} must be a new file in a folder that exists")
    draw().savefig(path)

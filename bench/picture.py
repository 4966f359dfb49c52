"""The README's picture, from the times that `bench.lstsq --json` wrote."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from examples.plotting import panels

_BARS = {
    "gpulev, condition 10": ("condition 10", "gpulev", "C0"),
    "gpulev, condition 1e10": ("condition 1e10", "gpulev", "C9"),
    "normal equations, condition 10": ("condition 10", "normal equations", "0.7"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("times", type=Path)
    parser.add_argument("picture", type=Path, help="a new PNG file")
    options = parser.parse_args()
    if options.picture.exists():
        parser.error(f"{options.picture} exists already")
    lines, (figure, axes) = json.loads(options.times.read_text()), panels(1)
    for place, (label, (case, solver, color)) in enumerate(_BARS.items()):
        chosen = [line for line in lines if line["case"] == case]
        places, ratios = [i + 0.28 * (place - 1) for i in range(len(chosen))], [x["numpy"] / x[solver] for x in chosen]
        axes.bar_label(axes.bar(places, ratios, 0.27, label=label, color=color), fmt="%.1f", fontsize="small")
    axes.set_xticks(range(len(chosen)), ["{:,} x {:,}".format(*line["shape"]) for line in chosen])
    axes.set(ylabel="times faster than numpy.linalg.lstsq", title="Least squares in float64 on a CPU", axisbelow=True)
    axes.margins(y=0.1)
    axes.legend()
    figure.set_size_inches(7.5, 3.2)
    figure.savefig(options.picture)


if __name__ == "__main__":
    main()

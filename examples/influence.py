"""Which flights move a regression of the arrival delay."""

from matplotlib.figure import Figure

import gpulev

from .flights import table
from .plotting import panels, run


def draw() -> Figure:
    """Plot each flight's studentized residual against its leverage."""
    flights, (figure, axes) = table(), panels(1)
    columns, factors = flights[["dep_delay", "air_time", "distance"]], flights[["carrier", "month"]]
    gpulev.regress(columns, flights["arr_delay"], absorb=factors).plot_influence(axes)
    return figure


if __name__ == "__main__":
    run(draw)

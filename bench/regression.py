"""`regress` beside statsmodels and pyfixest, and `ridge_path` beside scikit-learn's `RidgeCV`."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import gpulev

from .panels import panel
from .reference import large_problem
from .timing import describe_machine, extra_memory, heading, race, relative_error, row


def compare(work: str, peer: str, mine: Callable[[], Any], theirs: Callable[[], Any], size: int) -> None:
    (seconds, value), (other, reference) = race({"gpulev": mine, peer: theirs}).values()
    row(
        work,
        seconds,
        f"{peer} {other / seconds:.1f}x",
        relative_error(value, reference),
        f"{extra_memory(mine) / size:.0%}",
    )


def robust() -> None:
    x, y = large_problem(500_000, 50, 10)
    model = importlib.import_module("statsmodels.api").OLS
    compare(
        "HC3, 500,000 x 50",
        "statsmodels",
        lambda: gpulev.regress(x, y, covariance="HC3").standard_errors,
        lambda: model(y, x).fit(cov_type="HC3").bse,
        x.nbytes,
    )


def ridges() -> None:
    (x, y), alphas = large_problem(200_000, 200, 10), np.geomspace(1e-3, 1e3, 30)
    model = importlib.import_module("sklearn.linear_model").RidgeCV(alphas)
    compare(
        "30 ridges, 200,000 x 200",
        "RidgeCV",
        lambda: gpulev.ridge_path(x, y, alphas, intercept=True).loo_error.min(),
        lambda: -model.fit(x, y).best_score_,
        x.nbytes,
    )


def absorbing() -> None:
    (workers, firms), x, y = panel(300_000, 30_000)
    frame = importlib.import_module("pandas").DataFrame(
        {"y": y, "worker": workers, "firm": firms} | dict(zip("uvw", x.T, strict=True))
    )
    fit = importlib.import_module("pyfixest").feols
    compare(
        "two factors and clusters, 2,100,000 rows",
        "pyfixest",
        lambda: (
            gpulev.regress(
                frame[list("uvw")], frame["y"], absorb=[frame["worker"], frame["firm"]], clusters=frame["firm"]
            ).standard_errors
        ),
        lambda: fit("y ~ u + v + w | worker + firm", frame, vcov={"CRV1": "firm"}).se().to_numpy(),
        x.nbytes,
    )


def main() -> None:
    describe_machine()
    heading("work", "seconds", "peer's time", "difference", "extra memory over X")
    for name in sys.argv[1:] or ("robust", "ridges", "absorbing"):
        globals()[name]()


if __name__ == "__main__":
    main()

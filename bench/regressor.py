"""`gpulev.sklearn.LinearRegression` beside scikit-learn's, and scikit-learn-intelex's if that is installed."""

import importlib.util
from typing import Any

import numpy as np
import sklearn.linear_model

from examples.flights import regression
from gpulev.sklearn import LinearRegression

from .reference import large_problem
from .timing import describe_machine, heading, race, row


def measure(name: str, x: Any, y: Any, peers: dict[str, Any]) -> None:
    models = {"gpulev, leverage=False": LinearRegression(leverage=False), "gpulev": LinearRegression()} | peers
    timed = race({name: lambda model=model: model.fit(x, y) for name, model in models.items()})
    for label, (seconds, model) in timed.items():
        ratio = f"{seconds / timed['gpulev, leverage=False'].seconds:.2f}x"
        row(name, label, seconds, ratio, f"{np.linalg.norm(y - model.predict(x)):.6f}")


def main() -> None:
    describe_machine()
    heading("data", "model", "seconds to fit", "over the first", "residual norm")
    a, y = regression()
    measure("flights", a[:, 1:].copy(), y, {"scikit-learn": sklearn.linear_model.LinearRegression()})
    if importlib.util.find_spec("sklearnex"):
        for shape in [(1_000_000, 100), (200_000, 500)]:
            peer = importlib.import_module("sklearnex.linear_model").LinearRegression()
            measure(" x ".join(map(str, shape)), *large_problem(*shape, 10), {"intelex": peer})


if __name__ == "__main__":
    main()

"""`gpulev.sklearn.LinearRegression` beside scikit-learn's, fitted to the flights table."""

from __future__ import annotations

import numpy as np
import sklearn.linear_model

from examples.flights import regression
from gpulev.sklearn import LinearRegression

from .timing import describe_machine, heading, race, row


def main() -> None:
    a, y = regression()
    x = a[:, 1:].copy()  # the models bring their own intercept
    models = {
        "gpulev": LinearRegression(),
        "gpulev, leverage=False": LinearRegression(leverage=False),
        "scikit-learn": sklearn.linear_model.LinearRegression(),
    }
    timed = race({name: lambda model=model: model.fit(x, y) for name, model in models.items()})
    describe_machine()
    heading("model", "seconds to fit", "scikit-learn's time", "residual norm")
    for name, (seconds, model) in timed.items():
        ratio = f"{timed['scikit-learn'].seconds / seconds:.1f}x"
        row(name, seconds, ratio, f"{np.linalg.norm(y - model.predict(x)):.6f}")


if __name__ == "__main__":
    main()

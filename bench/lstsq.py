"""`lstsq` with its defaults beside NumPy, the normal equations, SciPy's `gels` and scikit-learn."""

from __future__ import annotations

import argparse
from collections.abc import Callable

import numpy as np
import scipy.linalg

import gpulev

from .reference import Array, backward_error, large_problem, spectrum
from .timing import describe_machine, heading, race, row, shape_of

SHAPES = [(4_000_000, 16), (1_000_000, 100), (200_000, 500), (100_000, 2000)]


def normal_equations(a: Array, b: Array) -> Array:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(a.T @ a, check_finite=False), a.T @ b, check_finite=False)


def gels(a: Array, b: Array) -> Array:
    solve, query = scipy.linalg.get_lapack_funcs(("gels", "gels_lwork"), (a,))
    return solve(a, b, lwork=int(query(*a.shape, 1)[0]))[1][: a.shape[1]]


def scikit_learn(a: Array, b: Array) -> Array:
    from sklearn.linear_model import LinearRegression

    return LinearRegression(fit_intercept=False).fit(a, b).coef_


def numpy_lstsq(a: Array, b: Array) -> Array:
    return np.linalg.lstsq(a, b)[0]


def measure(label: str, a: Array, b: Array, peers: dict[str, Callable[[Array, Array], Array]]) -> None:
    """Print one line: each peer's time as a multiple of gpulev's, with its backward error in machine epsilons."""
    calls = {name: lambda peer=peer: peer(a, b) for name, peer in peers.items()}
    timed, of_a = race({"gpulev": lambda: gpulev.lstsq(a, b)} | calls), spectrum(a)
    seconds, solution = timed.pop("gpulev")

    def error(x: Array) -> str:
        return f"{backward_error(a, b, x, of_a) / np.finfo(a.dtype).eps:.2g} eps"

    others = "; ".join(f"{name} {time / seconds:.2f}x ({error(x)})" for name, (time, x) in timed.items())
    row(a.shape, label, solution.method, seconds, error(solution.x), others)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", type=shape_of, default=SHAPES, help="like 1e6x100")
    parser.add_argument("--variants", action="store_true", help="more peers, float32 and Fortran order instead")
    parser.add_argument("--flights", action="store_true", help="the flights table too")
    options = parser.parse_args()
    describe_machine()
    heading("shape", "case", "route", "seconds", "backward error", "peers: time over gpulev's (backward error)")
    numpy, both = {"numpy": numpy_lstsq}, {"numpy": numpy_lstsq, "normal equations": normal_equations}
    for shape in options.shapes:
        a, b = large_problem(*shape, 10)
        if options.variants:
            measure("condition 10", a, b, {"gels": gels, "scikit-learn": scikit_learn})
            measure("float32", a.astype(np.float32), b.astype(np.float32), both)
            measure("Fortran order", np.asfortranarray(a), b, both)
        else:
            measure("condition 10", a, b, both)
            measure("condition 1e10", *large_problem(*shape, 1e10), numpy)
    if options.flights:
        from examples.flights import regression

        measure("flights", *regression(), numpy)


if __name__ == "__main__":
    main()

"""The families of problems, and the case that a seed and an index stand for.

A new family takes a function that draws a case, one that makes its contest, and a
line in `FAMILIES`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np
from numpy.random import Generator

from . import patterns, regressions, ridges, scores, solves, sparse, targets
from .cases import Case, choose, draw_matrix
from .contest import Contest


@dataclass(frozen=True, kw_only=True)
class Family:
    share: float  # of the draws
    draw: Callable[[Generator, str], Case]
    contest: Callable[[Case], Contest]
    aim: targets.Aim
    peer: str
    package: str  # that the peer needs
    most_work: float = 3e10  # see `Case.work`; a case above it is drawn again, which bounds the time of a run

    @property
    def is_available(self) -> bool:
        return find_spec(self.package) is not None


FAMILIES = {
    "lstsq": Family(
        share=0.3,
        draw=solves.draw,
        contest=solves.single,
        aim=targets.single_problem,
        peer="numpy.linalg.lstsq",
        package="numpy",
    ),
    "scores": Family(
        share=0.15,
        draw=draw_matrix,
        contest=scores.single,
        aim=targets.single_problem,
        peer="scipy.linalg.qr",
        package="scipy",
    ),
    "batch_lstsq": Family(
        share=0.17,
        draw=partial(solves.draw, is_batch=True),
        contest=solves.batch,
        aim=targets.batch,
        peer="torch.linalg.lstsq",
        package="torch",
        most_work=1e10,
    ),
    "batch_scores": Family(
        share=0.08,
        draw=partial(draw_matrix, is_batch=True),
        contest=scores.batch,
        aim=targets.batch,
        peer="torch.linalg.qr",
        package="torch",
        most_work=1e10,
    ),
    "factor": Family(
        share=0.1,
        draw=solves.draw,
        contest=solves.stored_factor,
        aim=targets.speed_of(0.3),
        peer="a stored QR",
        package="scipy",
        most_work=1e10,
    ),
    "ridge_path": Family(
        share=0.1,
        draw=ridges.draw,
        contest=ridges.contest,
        aim=targets.speed_of(1),
        peer="RidgeCV",
        package="sklearn",
        most_work=2e10,
    ),
    "regress": Family(
        share=0.1,
        draw=regressions.draw,
        contest=regressions.contest,
        aim=targets.speed_of(1),
        peer="statsmodels",
        package="statsmodels",
        most_work=5e9,
    ),
    "sparse": Family(
        share=0.12,
        draw=partial(sparse.draw, kinds=patterns.FOR_LSMR),
        contest=sparse.beside_lsmr,
        aim=targets.speed_of(1 / 1.5),
        peer="lsmr",
        package="scipy",
    ),
    "sparse_direct": Family(
        share=0.04,
        draw=partial(sparse.draw, kinds=patterns.FOR_SUPERLU),
        contest=sparse.beside_superlu,
        aim=targets.speed_of(1 / 3),
        peer="SuperLU",
        package="scipy",
    ),
}


def case_of(seed: int, index: int) -> Case:
    rng = np.random.default_rng([seed, index])
    name = choose(rng, {name: family.share for name, family in FAMILIES.items()})
    family = FAMILIES[name]
    while True:
        case = family.draw(rng, name)
        if case.work <= family.most_work:
            return case

"""What the planner hands to the driver. A plan holds no array, so a compiled program can depend on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._backends import Key
from .costs import Costs
from .factors.protocol import Factor
from .problem import Problem

DEFAULT_KEY = Key.of(0)


class Stage(NamedTuple):
    """Routes that follow each other in one stage share one scaling of the data.

    Under JAX they also share one compiled refinement, so their factors have to be of one class.
    """

    name: str
    is_shortcut: bool = False  # if so, it takes the data unscaled, and its x is used only if it is certified
    must_certify: bool = False  # whether that last holds for a stage that may scale the data


class Route(NamedTuple):
    """One way to a factor."""

    method: str  # what results call it, and what forces it
    number: int  # stands for `method` in arrays and in pickles, so it never changes
    stage: Stage
    build: Callable[[Problem, Workspace], Factor | None]  # None passes the problem on, which a traced route cannot do
    seconds: Callable[[Costs], float] | None = None  # None for a route that the planner takes by the problem's shape
    may_fail: bool = False  # if so, it is only ever tried in front of a route that does not
    # For a route that may fail: the share of the next route's time that it has to promise, without and with a probe.
    promised_shares: tuple[float, float] = (1.0, 1.0)
    looks_hopeless: str | None = None  # the name of the verdict of the probe that spares this route


class SparsePlan(NamedTuple):
    """What can be done for a sparse matrix without a d x d factor."""

    eliminates: bool = False  # whether to look for columns with disjoint supports
    must_iterate: bool = False  # whether no d x d factor fits, or the caller forbids one
    wants_exact_factor: bool = False  # whether a reduced factor is worth making even where iterating would be quicker
    # For the ladder of preconditioners. A step is one pass for all right-hand sides.
    owes_rank: bool = False  # whether a factor could give the rank and the shortest x, so that an iteration has to
    steps_for_next_rung: float = 0.0  # that take as long as elimination or a dense factor. With 0, none are tried first
    step_seconds: float = math.inf
    dense_seconds: float = math.inf

    @property
    def expects_to_iterate(self) -> bool:
        return self.must_iterate and not self.wants_exact_factor


class Plan(NamedTuple):
    routes: tuple[Route, ...]  # from the cheapest to the safest
    gram_sketch_size: int = 0  # rows of the sketch for "sketch_gram"
    iterate_sketch_size: int = 0
    probes: bool = False  # whether to look at a few rows before making a Gram matrix
    is_thin: bool = False  # for a wide matrix: whether its QR factor is n x d, like a thin SVD's, and not d x d
    transposes: bool = False  # whether a wide matrix is first tried as its transpose
    branch_free: bool = False  # whether QR leaves out its own shortcuts, which would have to be compiled
    stages_are_compiled: bool = False  # whether the choice between several stages is made inside a compiled program
    sparse: SparsePlan = SparsePlan()

    @property
    def is_qr_only(self) -> bool:
        return [route.method for route in self.routes] == ["qr"]


@dataclass
class Workspace:
    """What the routes of one solve share: the plan, the key for sketches, and what earlier routes found."""

    plan: Plan
    key: Key  # for sketches
    _findings: dict[str, tuple[Problem, Any]] = field(default_factory=dict)

    def remember(self, problem: Problem, name: str, finding: object) -> None:
        """Keep something that a later route would otherwise make a pass for."""
        self._findings[name] = problem, finding

    def recall(self, problem: Problem, name: str) -> Any:
        """That finding, or None if there is none or the problem has been rescaled since."""
        owner, finding = self._findings.get(name, (None, None))
        return finding if owner is problem else None

"""Where the two factors of a problem in the cache come from: they are made for one use, made exact, or kept."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from .._backends import Array, adjoint, epsilon
from .equations import PlainProblem
from .factors import cholesky, householder, row_gram, row_reflections
from .factors.cholesky import CholeskyFactor
from .factors.householder_factor import HouseholderFactor
from .factors.plain_step import SAFETY
from .factors.reorthogonalize import SCORE_DISTORTION
from .factors.row_gram import RowGramFactor

# Its rows are a `Whole`, or for real and tall members they may be a `Slab`.
InCacheProblem: TypeAlias = PlainProblem[Any]
FirstFactor: TypeAlias = CholeskyFactor | RowGramFactor
SecondFactor: TypeAlias = HouseholderFactor | RowGramFactor
InCacheFactor: TypeAlias = FirstFactor | SecondFactor

_FEW = 1 / 4  # of a slab. For so many members, the second factor costs about as much as one round for all
_ONE_STEP_DISTORTION = 1e-7  # with which one step makes x as accurate as QR does
_CHEAP_DISTORTION = 2e-13  # for a small problem. It is that of a Cholesky factor at a condition of 15
_CHEAP_FLOPS = 1e7  # up to which a second pass takes no time worth saving


class NewFactors:
    """Factors for one solve."""

    def first(self, problem: InCacheProblem) -> FirstFactor:
        """The Cholesky factor of the smaller of the two Gram matrices."""
        shape = problem.rows.shape
        if shape[-2] < shape[-1]:
            return row_gram.build(problem)
        problem.gram = problem.rows.gram()
        factor = cholesky.from_gram(problem, problem.gram)
        return _without_stragglers(problem, factor) if len(shape) > 2 else factor

    def second(self, problem: InCacheProblem) -> SecondFactor:
        """For the members that the first factor leaves."""
        n, d = problem.rows.shape[-2:]
        of_rows = row_reflections.build(problem) if n < d else None
        return of_rows or householder.build(problem, self.distortion(problem))

    def distortion(self, problem: InCacheProblem) -> float:
        """That which a whitener may have."""
        return _ONE_STEP_DISTORTION


def _without_stragglers(problem: InCacheProblem, factor: CholeskyFactor) -> CholeskyFactor:
    """The factor, with its trust withdrawn from members that the second factor would solve at less cost.

    A round of refinement works on all members of a slab, whether they need it or not. So if only a few members are
    trusted, they go to the second factor with the rest. So do a few that would need more rounds than the others.
    """
    rows = problem.rows
    is_trusted = problem.backend.xp.asarray(factor.is_trusted)
    # The first x is off by about the distortion, and its step leaves as much of that again.
    is_slow = SAFETY * factor.distortion(rows.precision) ** 2 > epsilon(rows.dtype)
    is_quick = is_trusted & ~problem.backend.xp.asarray(is_slow)
    if problem.backend.certainly(is_quick):
        return factor
    few = _FEW * len(is_quick)
    trusted_members = int(is_trusted.sum())
    if trusted_members <= few:
        return replace(factor, is_trusted=problem.backend.xp.zeros_like(is_trusted))
    return replace(factor, is_trusted=is_quick) if trusted_members - int(is_quick.sum()) <= few else factor


@dataclass
class ExactFactors(NewFactors):
    """Factors whose whiteners are exact enough for leverage scores."""

    flops: float  # n d^2, summed over the whole batch

    def first(self, problem: InCacheProblem) -> FirstFactor:
        factor = super().first(problem)
        if isinstance(factor, RowGramFactor):
            return factor
        is_rough = factor.distortion(problem.rows.precision) > self.distortion(problem)
        return _reorthogonalized(problem, factor) if problem.backend.any(is_rough & factor.is_trusted) else factor

    def distortion(self, problem: InCacheProblem) -> float:
        return max(epsilon(problem.rows.dtype), SCORE_DISTORTION if self.flops > _CHEAP_FLOPS else _CHEAP_DISTORTION)


class FactorsForScores(ExactFactors):
    def second(self, problem: InCacheProblem) -> HouseholderFactor:
        return householder.build(problem, self.distortion(problem), for_solves=False)


def _reorthogonalized(problem: InCacheProblem, factor: CholeskyFactor) -> CholeskyFactor:
    """Q^H Q = S^H S for the rough Q = M W, and then Q S^-1 is orthonormal."""
    backend = problem.backend
    q = backend.product(problem.rows.whole().a, factor.whitener)
    gram = problem.rows.backend.gram(q)
    if problem.penalty is not None:
        gram = gram + backend.product(adjoint(factor.whitener), problem.penalty * factor.whitener)
    second = backend.cholesky(gram)
    return replace(
        factor,
        whitener=backend.product(factor.whitener, backend.invert_upper(second)),
        r_factor=backend.product(second, factor.r_factor),
    )


@dataclass
class KeptFactors(ExactFactors):
    """Factors that are made on their first use, and serve any right-hand sides after that."""

    _first: FirstFactor | None = None
    _second: tuple[tuple[int, ...], SecondFactor] | None = None  # with the shape of the problem that it is for

    def first(self, problem: InCacheProblem) -> FirstFactor:
        factor = self._first
        if factor is None:
            self._first = super().first(problem)
            return self._first
        if isinstance(factor, RowGramFactor) or not problem.backend.any(factor.is_trusted):
            return factor
        return factor.with_targets(problem, *problem.rows.cross())

    def second(self, problem: InCacheProblem) -> SecondFactor:
        """The first use has no right-hand sides, and its factor is the one that is kept.

        The first factor leaves those same members for every b, and for some b it leaves more. So a problem of the same
        shape has the same members, and a larger one gets a new factor.
        """
        if self._second is not None and self._second[0] == problem.rows.shape:
            _, kept = self._second
            return kept if isinstance(kept, RowGramFactor) else kept.with_targets(problem, *problem.rows.cross())
        factor = super().second(problem)
        if problem.rows.b.shape[-1] == 0:
            self._second = (problem.rows.shape, factor)
        return factor


def square_whitener(problem: InCacheProblem, factor: InCacheFactor) -> Array:
    """(d, d), for a problem that is not wide: the whitener for shortest solutions, and zeros for dropped directions."""
    assert not isinstance(factor, RowGramFactor)
    if isinstance(factor, CholeskyFactor):
        return factor.whitener
    xp = problem.backend.xp
    whitener = factor.shortest(problem.backend, factor.whitener)
    *batch_shape, d, m = whitener.shape
    return xp.concatenate([whitener, xp.zeros((*batch_shape, d, d - m), whitener.dtype)], axis=-1)

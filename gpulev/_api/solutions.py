"""From the solver's result to the caller's `Solution`."""

from .._backends import Count
from .._inputs import Data
from .._lstsq.results import Options, Solved
from .advice import why_unconverged
from .results import Solution, report


def solution_of(
    data: Data, b_shape: tuple[int, ...], solved: Solved, options: Options, is_method_forced: bool = False
) -> Solution:
    """`solved` in the caller's type of array, with a warning if it is not certified.

    The solver's x is always a matrix, and is padded where A or b has no columns. The shapes of the caller's A and b
    decide how much of it is returned.
    """
    backend = data.backend
    converged = backend.scalar(solved.converged)
    if backend.is_concrete(converged) and not converged:
        report(why_unconverged(solved, options, is_method_forced))

    d = data.shape[1]
    targets = 0 if len(b_shape) == 1 else slice(b_shape[1])
    return Solution(
        x=data.export(solved.x)[:d, targets],
        residual_norm=data.export(solved.residual_norms)[targets],
        rank=None if solved.rank is None else rank_of(data, solved.rank),
        backward_error=data.export(solved.backward_errors)[targets],
        iterations=backend.scalar(solved.iterations),
        converged=converged,
        _route=solved.route,
        condition=data.export(data.rows.backend.xp.asarray(solved.condition))[()],
    )


def rank_of(data: Data, rank: Count) -> int:
    """The rank as results hold it. The padding of a matrix with no columns does not count, even under a ridge."""
    if data.shape[1] == 0:
        rank = 0 if isinstance(rank, int) else data.rows.backend.xp.zeros_like(rank)
    return data.backend.scalar(rank)

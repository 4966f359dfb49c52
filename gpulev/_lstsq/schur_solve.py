"""Conjugate gradients on the Schur complement of a sparse Gram matrix, which take a sparse factor once that pays."""

from .._backends import Array, Backend, Count, epsilon
from .._backends.kernel_jobs.elimination import Eliminated
from .conjugate_gradients import LinearSolution, conjugate_gradients, with_curvature
from .convergence import Watch

_SOLVES = 4  # that share the cost of a factor: those for the null space, and those for x
_DIGITS = 11  # that one of them gains


def solve_on_schur(
    backend: Backend, schur: Eliminated, right_side: Array, enough: Array, budget: Count, least_curvature: float = 0.0
) -> LinearSolution:
    """The arguments are those of `conjugate_gradients`. A factor that is made here serves all later solves too."""

    def run(steps: Count, watch: Watch | None) -> LinearSolution:
        return conjugate_gradients(
            backend,
            with_curvature(backend, schur.times),
            right_side=backend.by_columns(right_side),
            enough=enough,
            budget=steps,
            eps=epsilon(backend.float_dtype),
            precondition=schur.precondition,
            least_curvature=least_curvature,
            watch=watch,
        )

    if schur.is_factored:
        return run(budget, watch=None)

    # Estimating the cost of the factor takes time too, so that waits until the steps look slow.
    watch = Watch(
        digits=_DIGITS,
        affordable_steps=schur.STEPS_OF_AN_ESTIMATE,
        reconsider=lambda: schur.factor_seconds / schur.step_seconds / _SOLVES,
    )
    found = run(budget, watch)
    if not watch.has_given_up:
        return found
    schur.factor()
    factored = run(budget - found.steps, watch=None)
    return factored._replace(steps=found.steps + factored.steps)

"""The one routine for conjugate gradients: G y = g, where G is positive semidefinite and may be singular."""

from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array, Backend, Count, Scalar
from .._rows.progress import tick
from .guards import reciprocal, safe_norms

MAX_STEPS = 20_000  # by default, where no factor keeps them few
_DIGITS_SHARE = 0.65  # of the precision's digits that one run is trusted to gain


class Product(NamedTuple):
    image: Array  # G p
    curvature: Array  # p^H G p, which a pass can measure more accurately than the image gives it


class LinearSolution(NamedTuple):
    y: Array
    residual: Array  # g - G y
    steps: Count


class StepReport(NamedTuple):
    """For each column, with its right side scaled to unit norm."""

    length: Array  # of the step, in units of its direction. It is zero for a column that has stopped
    momentum: Array  # of that direction in the next one
    squares: Array  # of the residual, or zero for a column that has stopped


class _Iterate(NamedTuple):
    y: Array
    residual: Array
    residual_squares: Array


class _State(NamedTuple):
    y: Array
    residual: Array
    direction: Array
    residual_energy: Array  # r^H P r, for the residual r and the preconditioner P
    is_active: Array
    steps: Count
    best: _Iterate


def with_curvature(backend: Backend, times: Callable[[Array], Array]) -> Callable[[Array], Product]:
    """For a function that gives only the image."""

    def product(direction: Array) -> Product:
        image = times(direction)
        return Product(image=image, curvature=backend.inner(direction, image))

    return product


def conjugate_gradients(
    backend: Backend,
    times: Callable[[Array], Product],
    *,
    right_side: Array,
    enough: Array | Callable[[Array], Array],
    budget: Count,
    eps: float,
    precondition: Callable[[Array], Array] | None = None,
    attainable_share: Scalar | None = None,
    floor: float = 0.0,
    least_curvature: float = 0.0,
    watch: Callable[[StepReport], bool] | None = None,
) -> LinearSolution:
    """Solve for each column of the right side by itself. G has a diagonal of about 1, and `times` has precision `eps`.

    A column stops once its squared residual is `enough`, which may be a function of y, or once its residual is the
    `attainable_share` of the right side. With a `floor`, that share is this times the norm of y instead. It also stops
    at a direction p that is null to rounding, where p^H G p <= max(eps, least_curvature) |p|^2. All columns stop when
    `watch`, which is told of each step, returns False.

    Rounding errors in the null space cannot be solved for, and lead the steps astray once they are all that is left.
    So the iterate of the smallest residual is returned, and a column stops when its residual grows far beyond that one.
    """
    xp = backend.xp
    # The iteration runs on right sides of unit norm, so that no square overflows.
    norms = safe_norms(backend, backend.squares(right_side))
    if attainable_share is None:
        attainable_share = eps**_DIGITS_SHARE
    attainable = attainable_share**2
    least_curvature = max(eps, least_curvature)

    def needs_more(y: Array, squares: Array) -> Array:
        limit = enough(y * norms) if callable(enough) else enough
        least_squares = floor**2 * backend.squares(y) if floor else attainable
        return (squares > limit / norms / norms) & (squares > least_squares)

    def step(state: _State) -> _State:
        tick()
        image, curvature = times(state.direction)
        is_active = state.is_active & (curvature > least_curvature * backend.squares(state.direction))
        length = state.residual_energy * reciprocal(backend, curvature, is_active)
        y = state.y + length * state.direction
        residual = state.residual - length * image
        squares = backend.squares(residual)

        is_best = squares < state.best.residual_squares
        best = _better_of(backend, is_best, _Iterate(y=y, residual=residual, residual_squares=squares), state.best)

        preconditioned = residual if precondition is None else precondition(residual)
        energy = squares if precondition is None else backend.inner(residual, preconditioned)
        has_strayed = squares * eps >= best.residual_squares
        is_active = is_active & needs_more(y, squares) & (energy > 0) & ~has_strayed
        momentum = energy * reciprocal(backend, state.residual_energy, is_active)
        if watch is not None and not watch(StepReport(length=length, momentum=momentum, squares=squares * is_active)):
            is_active = xp.zeros_like(is_active)
        return _State(
            y=y,
            residual=residual,
            direction=preconditioned + momentum * state.direction,
            residual_energy=energy,
            is_active=is_active,
            steps=state.steps + 1,
            best=best,
        )

    residual = right_side / norms
    direction = residual if precondition is None else precondition(residual)
    residual = backend.cast(residual, direction.dtype)
    start = _Iterate(y=xp.zeros_like(direction), residual=residual, residual_squares=backend.squares(residual))
    # A limit that depends on y is not asked about y = 0, where the caller has found x wanting already.
    has_work = start.residual_squares > 0 if callable(enough) else needs_more(start.y, start.residual_squares)
    initial = _State(
        y=start.y,
        residual=residual,
        direction=direction,
        residual_energy=backend.inner(residual, direction),
        is_active=has_work,
        steps=0,
        best=start,
    )
    final = backend.while_loop(lambda state: state.is_active.any() & (state.steps < budget), step, initial)
    return LinearSolution(y=final.best.y * norms, residual=final.best.residual * norms, steps=final.steps)


def _better_of(backend: Backend, is_new_better: Array, new: _Iterate, old: _Iterate) -> _Iterate:
    return _Iterate(*(backend.chosen(is_new_better, *pair) for pair in zip(new, old, strict=True)))

"""The step x + G^-1 g with a factor in place of G, and its certificate without a last pass.

Let W be the factor's whitener, for which W^H G W = I + E. The norm of E is the factor's distortion. The step leaves
exactly -E times the whitened gradient W^H g, so a bound on the distortion bounds the error of the new x. See "The bound
without a last pass" in docs/theory.md.
"""

from ..._backends import Array, Scalar, epsilon
from .. import backward_error
from ..backward_error import Yardstick
from ..equations import Equations, Gradient
from .protocol import Assessment, Iterate

SAFETY = 64  # on a factor's likely distortion, where a bound rests on it instead of on a pass


def after_plain_step(
    problem: Equations,
    yardstick: Yardstick,
    x: Array,
    gradient: Gradient,
    step: Array,
    energy: Array,
    contraction: Scalar,
) -> Assessment:
    """The assessment of x + step. Leading axes are a batch.

    `step` is W W^H g for the gradient g at x, and `energy` is |W^H g|^2. `contraction` bounds the share of the whitened
    gradient that the step leaves.
    """
    backend = problem.backend
    eps = epsilon(problem.rows.dtype)
    moved = x + step
    sizes = backward_error.sizes_of(backend, yardstick, moved)
    step_energy = backend.per_target(energy)
    error = contraction * (step_energy / sizes.size_squared) ** 0.5

    # The step takes its energy off the objective. Some of that change is in the penalty.
    residual_squares = backend.per_target(gradient.residual_squares) - step_energy
    penalty = problem.penalty
    if penalty is not None:
        residual_squares = residual_squares - backend.inner(step, penalty * (x + moved))
    # Rounding, in the new x and in the residual that led to it, is worth about half an epsilon of each coefficient.
    # That is all the residual of a consistent problem. An x that needed no step was exact, so the energy limits it.
    rounding = sizes.with_unit_columns * (eps * eps / 4 / yardstick.columns)
    residual_squares = backend.as_targets(abs(residual_squares) + backend.lesser(rounding, step_energy))
    objective = residual_squares if penalty is None else abs(gradient.objective - energy)
    iterations = 1
    return Assessment(Iterate(moved), backend.as_targets(error + eps), residual_squares, objective, energy, iterations)

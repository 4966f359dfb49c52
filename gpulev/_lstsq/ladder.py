"""The part of the planner that decides how long a sparse solve may iterate before it turns to a factor.

The rungs are the diagonal, elimination, a sparse factor of what that leaves, and a dense factor. See "The ladder" in
docs/theory.md.
"""

import math

from .._backends.kernel_jobs.elimination import Glance
from .._rows import Rows
from .costs import Costs
from .factors.reduced import most_quick_columns
from .plan import SparsePlan

_FEWEST_STEPS = 24  # hardly any iteration is done in fewer
_FEWEST_COLUMNS = 200  # below which a dense factor takes no time worth saving
_STEPS_AFTER_ELIMINATION = 60  # that take as long as what follows it, at the least
_SPARSE_GRAM = 6  # entries of the Gram matrix for each of A, up to which elimination is worth its time and memory
_FEW_LEFT = 0.3  # the share of the columns up to which it is worth them all the same
_VERY_FEW_LEFT = 0.15  # the share up to which elimination comes first
_STEPS_IN_ROWS = 2000  # after which a wide matrix that no factor fits is suspected of dependent rows


def with_ladder(rows: Rows, plan: SparsePlan) -> SparsePlan:
    """The plan with the costs of its rungs."""
    storage = rows.storage
    n, d = rows.shape
    if not storage.kernels.sparse or not storage.in_memory or min(n, d) < _FEWEST_COLUMNS:
        return plan

    costs = Costs(rows)
    plan = plan._replace(owes_rank=not plan.must_iterate, step_seconds=costs.iteration_step())
    starts_by_eliminating = False
    if plan.eliminates:
        glance = storage.kernels.glance(storage.a)
        plan = _after_a_glance(rows, plan, glance)
        # If so few may be left, the columns are those of a panel, a band or a mesh, and the diagonal is too slow.
        # With one entry in a row, however, G is its own diagonal.
        starts_by_eliminating = plan.eliminates and costs.row_entries > 1 and glance.least_left <= _VERY_FEW_LEFT * d
    dense_seconds = math.inf if plan.must_iterate else costs.sparse_gram_and_factor()
    steps = dense_seconds / plan.step_seconds

    # With zero steps, the solve skips the watched iteration.
    if n < d:
        if rows.has_intercept:
            steps = 0.0
        elif plan.must_iterate:
            steps = _STEPS_IN_ROWS
    elif starts_by_eliminating:
        steps = 0.0
    elif plan.eliminates:
        steps = min(steps, costs.elimination() / plan.step_seconds + _STEPS_AFTER_ELIMINATION)
    elif plan.must_iterate:
        steps = 0.0  # there is no other rung, so the route "iterative" needs no watch
    return plan._replace(dense_seconds=dense_seconds, steps_for_next_rung=steps if steps >= _FEWEST_STEPS else 0.0)


def _after_a_glance(rows: Rows, plan: SparsePlan, glance: Glance) -> SparsePlan:
    """The plan without elimination if the pattern shows that to be of no use."""
    n, d = rows.shape
    storage = rows.storage
    row_entries = storage.kernels.row_width(storage.a)
    entries = n * row_entries

    # A reduced factor that is quick gives the rank and the shortest x, even where no dense one fits.
    if plan.must_iterate and glance.least_left <= most_quick_columns(min(entries * row_entries, d * d)):
        return plan._replace(owes_rank=True)
    is_promising = glance.gram_entries <= _SPARSE_GRAM * entries or glance.least_left <= _FEW_LEFT * min(n, d)
    return plan._replace(eliminates=is_promising)

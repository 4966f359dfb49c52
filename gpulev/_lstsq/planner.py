"""The table of routes, and the choice among them: which to try, in which order, and with what sizes of sketch.

This is the only algorithm that asks whether a backend compiles, since there every planned route costs time, taken or
not.
"""

import math
from collections.abc import Callable

from .._backends import OutOfRangeError
from .._rows import Rows
from .costs import Costs
from .driver import hopeless_routes
from .factoring import factor_for_solves
from .factors import (
    cholesky,
    diagonal,
    eliminated,
    gram,
    iterative,
    qr,
    reduced,
    row_iteration,
    sketch_gram,
    sketch_iterate,
    transposed,
)
from .factors.dense import DenseFactor
from .factors.preconditioner import Preconditioner
from .factors.transposed import TransposedFactor
from .ladder import with_ladder
from .plan import Plan, Route, SparsePlan, Stage, Workspace
from .probe import probe_size
from .problem import Problem

_SMALL_FLOPS = 1e7  # up to here plain QR takes about a millisecond, and has the fewest steps
_SMALL_ROWS = 1 << 16  # beyond which the calls for its blocks of rows take longer than that, however few the columns
_SMALL_WIDE_FLOPS = 1e5  # up to here it also beats the way through the transpose
_SMALL_CONDENSING_FLOPS = 2e7  # up to which it condenses as fast as anything
_COMPILING_FLOPS = 2**33  # up to here, compiling more routes than QR takes longer than they could save in many solves
_PROBE_SHARE = 1 / 12  # the largest share of the rows that is worth probing
_PROBE_LATENCIES = 32  # on a GPU, the waits that a route has to be worth for a probe to add one
_ELIMINATE_FROM = 300  # columns from which a dense factor takes longer than looking for structure
_SPARSE_GRAM_FLOPS = 200  # of a dense factorization, that take as long as one product in a sparse Gram matrix
_SHORT_ROWS = 64  # entries up to which that matrix costs less than iterating on the rows
_FACTOR_COPIES = 6  # d x d arrays that a dense route holds at once
_SKETCH_COPIES = 3

_SHORTCUT = Stage("shortcut", is_shortcut=True)
_LADDER = Stage("ladder", must_certify=True)
_SPARSE = Stage("sparse")
_DENSE = Stage("dense")


def _dense(build: Callable[[Problem, Workspace], Preconditioner]) -> Callable[[Problem, Workspace], DenseFactor]:
    """A route that makes a `Preconditioner` leaves assessing and correcting to `DenseFactor`."""
    return lambda problem, workspace: DenseFactor(build(problem, workspace), branch_free=workspace.plan.branch_free)


def _transposed(problem: Problem, workspace: Workspace) -> TransposedFactor | None:
    return workspace.recall(problem, "transposed") or factor_transpose(problem)


GRAM = Route(
    method="gram",
    number=0,
    stage=_DENSE,
    build=_dense(gram.build),
    seconds=Costs.by_gram,
    may_fail=True,
    looks_hopeless="gram_likely_fails",
)
SINGLE_GRAM = GRAM._replace(
    build=_dense(gram.build_in_single),
    seconds=Costs.by_single_gram,
    promised_shares=(0.3, 0.8),
    looks_hopeless="single_gram_likely_fails",
)
SKETCH_GRAM = Route(
    method="sketch_gram", number=1, stage=_DENSE, build=_dense(sketch_gram.build), seconds=Costs.by_sketch_gram
)
SKETCH_ITERATE = Route(
    method="sketch_iterate",
    number=2,
    stage=_DENSE,
    build=_dense(sketch_iterate.build),
    seconds=Costs.by_sketch_iterate,
)
QR = Route(method="qr", number=3, stage=_DENSE, build=_dense(qr.build), seconds=Costs.by_qr)
# These have no `seconds`: `plan_solve` places them by the problem's shape. Those that start from a Gram matrix
# are called "gram".
ITERATIVE = Route(method="iterative", number=4, stage=_SPARSE, build=iterative.build)
CHOLESKY = Route(method="gram", number=0, stage=_SHORTCUT, build=cholesky.build)
TRANSPOSED = Route(method="gram", number=0, stage=_SHORTCUT, build=_transposed)
REDUCED = Route(method="gram", number=0, stage=_SPARSE, build=reduced.build)
DIAGONAL = ITERATIVE._replace(stage=_LADDER, build=diagonal.build)
ELIMINATED = ITERATIVE._replace(stage=_LADDER, build=eliminated.build)
ROW_ITERATION = ITERATIVE._replace(stage=_SHORTCUT, build=row_iteration.build)

# A `method` forces the first route of that name. "auto" weighs those that have `seconds`, and puts any that may fail in
# front in this order, so a later one has to beat the earlier ones too.
ROUTES = [GRAM, SINGLE_GRAM, SKETCH_GRAM, SKETCH_ITERATE, QR, ITERATIVE, CHOLESKY, TRANSPOSED, REDUCED]
ROUTES += [DIAGONAL, ELIMINATED, ROW_ITERATION]


def solve_methods() -> tuple[str, ...]:
    """The names that can be forced on a solve."""
    return tuple(dict.fromkeys(route.method for route in ROUTES))


def factor_methods() -> tuple[str, ...]:
    """Those that make a `Preconditioner`."""
    return tuple(dict.fromkeys(route.method for route in ROUTES if route.stage == _DENSE))


def method_name(number: int) -> str:
    return next(route.method for route in ROUTES if route.number == number)


def plan_solve(rows: Rows, method: str = "auto", may_iterate: bool = True) -> Plan:
    """For `lstsq`. Without `may_iterate`, a sparse matrix gets a dense factor or a `MemoryError`."""
    sparse = SparsePlan()
    if method == ITERATIVE.method:
        return Plan(routes=(ITERATIVE,), sparse=SparsePlan(eliminates=_can_eliminate(rows), must_iterate=True))
    if method == "auto" and may_iterate:
        sparse = plan_sparse(rows)
        if not rows.backend.compiles:  # a compiled program would have to hold all rungs
            sparse = with_ladder(rows, sparse)
    if sparse.must_iterate:
        return Plan(routes=(*_sparse_routes(rows, sparse), ITERATIVE), sparse=sparse)

    plan = _plan_routes(rows, method, solving=True, exact=False)
    routes = plan.routes
    compiles = rows.backend.compiles
    if plan.transposes:
        routes = (TRANSPOSED, *routes)
    elif method == "auto" and not plan.is_thin:
        # The Cholesky factor is the first step of "gram", and is far quicker than a small QR factorization. In a
        # compiled program it stands in front of QR alone, and otherwise "gram" does its work.
        if _is_small(rows, solving=True):
            routes = (CHOLESKY, *routes)
            plan = plan._replace(branch_free=compiles)
        elif routes[0] is GRAM and not compiles:
            routes = (CHOLESKY, *routes)
    has_several_stages = len({route.stage for route in routes}) > 1
    return plan._replace(
        routes=(*_sparse_routes(rows, sparse), *routes),
        sparse=sparse,
        stages_are_compiled=compiles and has_several_stages,
    )


def _sparse_routes(rows: Rows, sparse: SparsePlan) -> list[Route]:
    """Those in front of a dense factor or of the last iteration, from the lowest rung of the ladder up."""
    n, d = rows.shape
    is_wide = n < d
    routes = []
    if sparse.steps_for_next_rung:
        routes.append(ROW_ITERATION if is_wide else DIAGONAL)
    if sparse.eliminates and not (sparse.must_iterate or is_wide):
        routes.append(ELIMINATED)
    if sparse.eliminates:
        routes.append(REDUCED)
    return routes


def plan_fit(rows: Rows, square: bool = False) -> Plan:
    """For a solve whose preconditioner gives exact scores too. With `square` that is d x d for any shape."""
    return _plan_routes(rows, "auto", solving=True, exact=True, square=square)


def plan_factor(rows: Rows, method: str = "auto", square: bool = False) -> Plan:
    """For a preconditioner that is to be exact by itself. If the plan `transposes`, its routes come second."""
    return _plan_routes(rows, method, solving=False, exact=True, square=square)


def plan_sparse(rows: Rows, wants_exact_factor: bool = False) -> SparsePlan:
    """What to do about a matrix that may be too large for a d x d factor. For a dense one, nothing."""
    kernels = rows.storage.kernels
    if not kernels.sparse:
        return SparsePlan()
    backend = rows.backend
    n, d = rows.shape
    entry_bytes = 16 if rows.dtype.kind == "c" else 8
    factor_bytes = _FACTOR_COPIES * min(n, d) * (d + rows.targets) * entry_bytes
    if backend.has_room(factor_bytes):
        gram_is_cheaper = d**3 > _SPARSE_GRAM_FLOPS * n * kernels.row_width(rows.storage.a) ** 2
        eliminates = _can_eliminate(rows) and d >= _ELIMINATE_FROM and gram_is_cheaper
        return SparsePlan(eliminates=eliminates, wants_exact_factor=wants_exact_factor)
    if n < d and transpose_fits(rows) and not (backend.compiles or rows.has_intercept):
        return SparsePlan()
    return SparsePlan(eliminates=_can_eliminate(rows), must_iterate=True, wants_exact_factor=wants_exact_factor)


def transpose_fits(rows: Rows) -> bool:
    """Whether there is room for the n x n factors of a wide matrix."""
    return rows.backend.has_room(16 * _FACTOR_COPIES * rows.shape[0] ** 2)


def _can_eliminate(rows: Rows) -> bool:
    kernels = rows.storage.kernels
    n, d = rows.shape
    row_entries = kernels.row_width(rows.storage.a)
    sparse_gram_bytes = int(4 * min(n * row_entries**2, d * d))
    return kernels.eliminates and row_entries <= _SHORT_ROWS and rows.backend.has_room(sparse_gram_bytes)


def _is_small(rows: Rows, solving: bool) -> bool:
    """Whether QR is the only dense route worth planning."""
    n, d = rows.shape
    is_short = n <= _SMALL_ROWS or rows.backend.compiles
    if is_short and n * (d + rows.targets) ** 2 <= _SMALL_FLOPS:
        return True
    return solving and rows.backend.compiles and not rows.storage.kernels.sparse and n * d * d <= _COMPILING_FLOPS


def _plan_routes(rows: Rows, method: str, solving: bool, exact: bool, square: bool = False) -> Plan:
    """The routes that are chosen by their cost or by name. Only dense ones can give an `exact` factor."""
    n, d = rows.shape
    if n < d and not square and method in ("auto", QR.method):
        plan = Plan(routes=(QR,), is_thin=True, transposes=method == "auto" and _transpose_pays(rows, solving))
        return plan if plan.transposes else _with_room(rows, plan)
    if method == QR.method or (method == "auto" and _is_small(rows, solving)):
        return _with_room(rows, Plan(routes=(QR,)))

    costs = Costs(rows, solving=solving, exact=exact)
    sized = Plan(routes=(), gram_sketch_size=costs.gram_sketch_size, iterate_sketch_size=costs.iterate_sketch_size)
    if method != "auto":
        return _with_room(rows, sized._replace(routes=(next(route for route in ROUTES if route.method == method),)))

    seconds = {
        route: route.seconds(costs) for route in ROUTES if route.seconds and (route.stage == _DENSE or not exact)
    }
    cheapest_safe = min((route for route in seconds if not route.may_fail), key=seconds.__getitem__)
    routes = list(dict.fromkeys([cheapest_safe, QR]))
    can_probe = rows.storage.in_memory and not costs.is_sparse and probe_size(d) <= _PROBE_SHARE * n
    probes = can_probe and min(seconds.values()) > _PROBE_LATENCIES * costs.machine.latency
    for route in seconds:
        without_probe, with_probe = route.promised_shares
        promised_share = with_probe if probes else without_probe
        if route.may_fail and seconds[route] < promised_share * seconds[routes[0]]:
            routes.insert(0, route)
    return _with_room(rows, sized._replace(routes=tuple(routes), probes=probes and routes[0] is not cheapest_safe))


def _transpose_pays(rows: Rows, solving: bool) -> bool:
    n, d = rows.shape
    if rows.has_intercept:  # which counts for nothing in the norm of x, and so has no place in T u
        return False
    if rows.backend.compiles:
        return solving and not rows.storage.kernels.sparse
    return d * n * n > _SMALL_WIDE_FLOPS


def after_probe(problem: Problem, plan: Plan) -> Plan:
    """A plan that starts with the Cholesky factor, without that and without "gram" if a probe finds them hopeless.

    The driver would probe only when it comes to "gram", which is after the pass that is to be spared.
    """
    if not (plan.probes and plan.routes[0] is CHOLESKY):
        return plan
    is_hopeless = any(hopeless_routes(problem, [GRAM]))
    routes = tuple(route for route in plan.routes if not (is_hopeless and route in (CHOLESKY, GRAM)))
    return plan._replace(routes=routes, probes=False)


def factor_transpose(wide: Problem) -> TransposedFactor | None:
    """None if the data is out of range, or if it holds NaN, which may yet be in a row that is ignored."""
    tall = transposed.tall_problem(wide)
    if tall.backend.compiles:
        return transposed.by_cholesky(tall)
    try:
        return transposed.from_factored(factor_for_solves(tall, plan_factor(tall.rows)))
    except OutOfRangeError:
        return None


def condenses_by_products(rows: Rows) -> bool:
    """Whether Gram matrices are worth trying before QR. A backend that compiles would have to compile both."""
    n, d = rows.shape
    return not rows.backend.compiles and n * d * d >= _SMALL_CONDENSING_FLOPS and n >= 8 * d


def _with_room(rows: Rows, plan: Plan) -> Plan:
    """The plan, if its first route fits in memory."""
    n, d = rows.shape
    sketch_sizes = {SKETCH_GRAM: plan.gram_sketch_size, SKETCH_ITERATE: plan.iterate_sketch_size}
    directions = n if plan.is_thin else d
    require_room(rows, _FACTOR_COPIES * directions + _SKETCH_COPIES * sketch_sizes.get(plan.routes[0], 0), "factoring")
    return plan


def require_room(rows: Rows, height: int, work: str) -> None:
    """Fail early unless `height` dense rows of [A b] fit in memory."""
    backend = rows.storage.backend
    n, d = rows.shape
    size = math.prod((height, d + rows.targets, backend.upcast_dtype(rows.dtype).itemsize))
    backend.require_memory(size, f"{work} a {n} x {d} matrix")

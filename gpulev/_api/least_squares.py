"""`lstsq`, from its signature to the solver.

A call takes one of three ways, and all of them end in the refinement of `_lstsq.refinement`, which certifies x:

- A small or nearly square problem on the host is held whole, and needs no planning (`small_problems`).
- A batch is solved in the same way, for all members together (`batches`).
- Any other problem goes to `solve` below, which has the planner choose routes and the driver try them.
"""

from contextlib import nullcontext

from .._backends import Key
from .._inputs import ArrayLike, Data, admit, admit_optional, opened
from .._inputs.held_whole import is_wide_with_room
from .._lstsq import solve as solver
from .._lstsq.plan import DEFAULT_KEY
from .._lstsq.planner import plan_solve, solve_methods
from .._lstsq.results import Options
from . import arguments, batches, small_problems
from .in_kind import in_kind
from .results import Solution
from .solutions import solution_of


@in_kind
def lstsq(
    A: ArrayLike,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    method: str = "auto",
    tol: float | None = None,
    rcond: float | None = None,
    max_iterations: int | None = None,
    rng: object = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise sum_i weights_i |A_i x - b_i|^2 + ridge |x|^2, and certify the answer.

    Parameters
    ----------
    A : matrix of shape (n, d), or a batch of shape (..., n, d)
        Of any rank. Dense or sparse, in memory, on disk or in Dask. For a batch, b is (..., n) if it has one
        dimension fewer than A and otherwise (..., n, k), `weights` is (..., n), and `ridge` may be (...). The batch
        shapes broadcast.
    b : array of shape (n,) or (n, k)
    weights : array of shape (n,), optional
        Not negative. A row of weight zero is ignored.
    ridge : float
        scikit-learn's alpha.
    method : {"auto", "gram", "sketch_gram", "sketch_iterate", "qr", "iterative"}
        "auto" takes the cheapest route that can be certified. Force one only to compare: "gram" fails beyond a
        condition of about 1e6, the sketch routes suit few and many columns, and "qr" suits small problems.
        "iterative" needs no factor, and "auto" turns to it for a sparse A where that is quicker. If it is forced, or
        if no factor would fit, it tells no rank, and its x is shortest with the columns scaled to unit norm.
    tol : float, optional
        The backward error to reach. The default is 4 machine epsilons. What `rcond` drops is reported on top of it.
    rcond : float, optional
        With columns scaled to unit norm, singular values below this share of the largest count as zero. The default
        is max(32, 2 sqrt(d)) machine epsilons.
    max_iterations : int, optional
        The most corrections to make to x; 200 by default, or 20,000 steps of "iterative".
    rng : int, numpy.random.Generator or JAX key, optional
        For the sketch routes. It changes only rounding errors, and the default is a fixed seed.
    device : {"cpu", "cuda"}, optional
        "cuda" streams host data through the GPU.
    progress : bool, optional
        Whether passes over streamed data show a bar. By default long ones do, on a terminal.

    Returns
    -------
    Solution

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not reached.

    Examples
    --------
    >>> import gpulev
    >>> solution = gpulev.lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> solution.x.round(12), solution.rank, solution.converged
    (array([1., 2.]), 2, True)
    """
    A = admit(A, "A")
    b = admit(b, "b")
    weights = admit_optional(weights, "weights")

    # A problem that is held whole, with the default options. For a small one, planning would cost more than solving.
    has_default_options = tol is max_iterations is rng is device is progress is None
    may_hold_whole = has_default_options and type(method) is str and method == "auto"
    if may_hold_whole:
        solution = small_problems.try_to_solve(A, b, weights, ridge, rcond)
        if solution is not None:
            return solution

    arguments.choice("method", method, ("auto", *solve_methods()))

    # A batch of problems.
    if len(A.shape) > 2:
        keywords = {
            "method": method,
            "tol": tol,
            "rcond": rcond,
            "max_iterations": max_iterations,
            "rng": rng,
            "device": device,
            "progress": progress,
        }
        return batches.solve(lstsq, A, b, weights, ridge, keywords)

    # One problem, of any size and storage. Opening A chooses the backend, which is JAX if any of `others` is traced.
    with opened(A, others=(b, weights, ridge, tol, rcond, rng), device=device, progress=progress) as data:
        data = data.with_operands(b, weights)
        options = arguments.options_of(data.backend, ridge, rcond, tol, max_iterations)
        key = arguments.fixed_key(data.backend, rng)

        # If the transpose of a large, wide matrix fails, holding it whole is several times faster than the driver's QR.
        if may_hold_whole and data.backend.name == "numpy" and is_wide_with_room(A, b, weights):
            solution = _by_transpose(data, b.shape, options)
            solution = solution or small_problems.try_to_solve(A, b, weights, ridge, rcond, is_last_resort=True)
            if solution is not None:
                return solution
        return solve(data, b.shape, options, method, key)


def _by_transpose(data: Data, b_shape: tuple[int, ...], options: Options) -> Solution | None:
    """The solution by the first route for a wide matrix alone, or None if that cannot certify one."""
    plan = plan_solve(data.rows)
    transposed = data.run(solver.transposed_factor, options) if plan.transposes else None
    if transposed is None or not transposed.is_reliable:
        return None
    solved = data.run(solver.solve, options, DEFAULT_KEY, transposed, plan=plan._replace(routes=plan.routes[:1]))
    return solution_of(data, b_shape, solved, options) if solved.converged else None


def solve(
    data: Data, b_shape: tuple[int, ...], options: Options | None = None, method: str = "auto", key: Key = DEFAULT_KEY
) -> Solution:
    """`lstsq` for a matrix that is open, with its operands. `b_shape` is (n,) or (n, k), as the caller gave b."""
    if options is None:
        options = Options()
    data = data.with_host_algebra()

    # Choose the routes to try, from the cheapest to the safest.
    plan = plan_solve(data.rows, method)

    # Try them until one gives a certified x. See "The certificate" in docs/theory.md.
    progress_bar = data.counting() if plan.sparse.must_iterate or plan.sparse.steps_for_next_rung else nullcontext()
    with progress_bar:
        solved = data.run(solver.solve, options, key, plan=plan)

    # Return it in the caller's type and shape, with a warning if no route could certify it.
    return solution_of(data, b_shape, solved, options, is_method_forced=method != "auto")

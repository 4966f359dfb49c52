"""Checks of solutions, factors and scores, for every kind of array and storage."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

import gpulev

from ..reference import Array
from . import rungs, structures
from .judge import Faults, judge_rank, judge_scores, judge_solution
from .problems import Problem, any_shape, draw_problem, draw_ridge, log_uniform, pick, small_shape
from .trial import NoAnswerError, Trial

# JAX compiles for seconds for each shape and dtype, with and without a ridge.
_JAX_MENU = (((120, 12), "float64", False), ((120, 12), "float32", True), ((12, 40), "float64", False))
_MOST_LADDER_ENTRIES = 1e5
_CONDENSED_CUTOFF = 128  # epsilons, as `Condensed.solve` documents


def _solve_or_score(trial: Trial, problem: Problem, store: Callable[[Array], Any], note: str) -> Faults:
    """One of the two, for the matrix in another form, against the references of the dense NumPy call."""
    a = store(problem.a)
    if trial.rng.random() < 0.6:
        reference = trial.pose(problem, f"{note} lstsq")
        yield from judge_solution(reference, trial.call(gpulev.lstsq, a, problem.b, **problem.options))
    else:
        reference = trial.pose(problem, f"{note} scores")
        scores = trial.call(lambda: np.asarray(gpulev.leverage_scores(a, **problem.options)))
        yield from judge_scores(reference, scores)


def lstsq(trial: Trial) -> Faults:
    problem = draw_problem(trial.rng, any_shape(trial.rng))
    reference = trial.pose(problem)
    yield from judge_solution(reference, trial.call(gpulev.lstsq, problem.a, problem.b, **problem.options))


def routes(trial: Trial) -> Faults:
    """The routes that suit any condition, forced, since "auto" takes them only for large matrices."""
    d = log_uniform(trial.rng, 2, 40)
    problem = draw_problem(trial.rng, (log_uniform(trial.rng, 2 * d, 3000), d))
    method = pick(trial.rng, {"sketch_gram": 2, "sketch_iterate": 2, "qr": 1})
    reference = trial.pose(problem, method)
    solution = trial.call(gpulev.lstsq, problem.a, problem.b, method=method, **problem.options)
    yield from judge_solution(reference, solution)


def scores(trial: Trial) -> Faults:
    problem = draw_problem(trial.rng, any_shape(trial.rng))
    reference = trial.pose(problem)
    yield from judge_scores(reference, trial.call(gpulev.leverage_scores, problem.a, **problem.options))


def factor(trial: Trial) -> Faults:
    problem = draw_problem(trial.rng, any_shape(trial.rng))
    reference = trial.pose(problem)
    factorization = trial.call(gpulev.factor, problem.a, **problem.options)
    yield from judge_rank(reference, factorization.rank)
    yield from judge_solution(reference, trial.call(factorization.solve, problem.b))
    yield from judge_scores(reference, trial.call(factorization.leverage_scores))


def sparse(trial: Trial) -> Faults:
    rng = trial.rng
    if rng.random() < 0.04:  # the elimination starts at 300 columns
        shape = log_uniform(rng, 400, 1500), log_uniform(rng, 300, 360)
        problem = draw_problem(rng, shape, among=structures.SPARSE)
    else:
        problem = draw_problem(rng, any_shape(rng))
    store = pick(rng, {scipy.sparse.csr_array: 3, scipy.sparse.csc_array: 1, scipy.sparse.coo_matrix: 1})
    yield from _solve_or_score(trial, problem, store, store.__name__)

    if rungs.has_ladder() and problem.a.size < _MOST_LADDER_ENTRIES:
        rung = rungs.RUNGS[rng.integers(len(rungs.RUNGS))]
        reference = trial.reference
        trial.description = f"{problem} {store.__name__} from the rung {rung!r}"
        with rungs.starting_at(rung):
            solution = trial.call(gpulev.lstsq, store(problem.a), problem.b, **problem.options)
        yield from judge_solution(reference, solution)


def dask(trial: Trial) -> Faults:
    import dask.array

    problem = draw_problem(trial.rng, any_shape(trial.rng))
    n, d = problem.a.shape
    chunks = -(-n // int(trial.rng.integers(1, 5))), -(-d // int(trial.rng.integers(1, 3)))
    with dask.config.set(scheduler="synchronous"):
        yield from _solve_or_score(trial, problem, lambda a: dask.array.from_array(a, chunks), f"chunks={chunks}")


def torch(trial: Trial) -> Faults:
    import torch

    problem = draw_problem(trial.rng, any_shape(trial.rng))
    yield from _solve_or_score(trial, problem, torch.from_numpy, "tensor")


def jax(trial: Trial) -> Faults:
    import jax

    jax.config.update("jax_enable_x64", True)
    shape, dtype, has_ridge = _JAX_MENU[trial.rng.integers(len(_JAX_MENU))]
    problem = draw_problem(trial.rng, shape, dtype).with_one_target()
    ridge = draw_ridge(trial.rng, problem.a, problem.weights) if has_ridge else 0.0
    problem = replace(problem, weights=problem.row_weights, ridge=ridge)  # to compile once, with or without weights
    yield from _solve_or_score(trial, problem, jax.numpy.asarray, "array")


def batched(trial: Trial) -> Faults:
    """A few unrelated members. Repeating them sometimes makes the batch large enough for the compiled loops."""
    rng = trial.rng
    shape = small_shape(rng, longest=100, shortest=20)
    first = draw_problem(rng, shape)
    others = [draw_problem(rng, shape, first.a.dtype) for _ in range(2)]
    members = [member.with_one_target() for member in (first, *others)]
    repeats = 90 if rng.random() < 0.1 else 1
    a = np.stack([member.a for member in members] * repeats)
    b = np.stack([member.b for member in members] * repeats)
    weights = np.stack([member.row_weights for member in members] * repeats)
    ridge = np.array([member.ridge for member in members] * repeats)

    references = [trial.pose(member) for member in members]
    # A flag is needless only if LAPACK is accurate on every member.
    trial.reference = min(references, key=lambda reference: reference.lapack_is_accurate)
    trial.description = f"{trial.reference.problem} among {len(a)} members"
    wants_scores = rng.random() < 0.3
    if wants_scores:
        result = trial.call(gpulev.leverage_scores, a, weights=weights, ridge=ridge)
    else:
        result = trial.call(gpulev.lstsq, a, b, weights=weights, ridge=ridge)
    for index, reference in enumerate(references):
        if wants_scores:
            faults = list(judge_scores(reference, result[index]))
        else:
            fields = {name: getattr(result, name)[index] for name in ("x", "rank", "residual_norm", "backward_error")}
            faults = list(judge_solution(reference, SimpleNamespace(**fields)))
        if faults:
            trial.description = f"{reference.problem} as member {index} of {len(a)}"
            yield from faults
            return


def _exponent_range(sizes: Array, dtype: np.dtype) -> tuple[int, int]:
    """The least and the most that may be added to the exponents of nonzero sizes, for them to stay normal numbers."""
    exponents = np.frexp(np.append(sizes[sizes > 0], 1))[1]
    limits = np.finfo(dtype)
    return limits.minexp + 2 - exponents.min(), limits.maxexp - 2 - exponents.max()


def _near_an_end(rng: np.random.Generator, low: int, high: int) -> int:
    if low > high:
        raise NoAnswerError
    return int(low + (high - low) * rng.beta(0.4, 0.4))


def _times_power_of_two(values: Array, exponent: int) -> Array:
    """In two steps, since the power itself may be out of range."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def ranges(trial: Trial) -> Faults:
    """A and b times powers of two that take them near overflow or underflow. That changes no digit of the answer."""
    rng = trial.rng
    problem = draw_problem(rng, any_shape(rng))
    weights = None if problem.weights is None else problem.weights / problem.weights.max()
    problem = replace(problem, weights=weights, ridge=0.0)
    reference, dtype = trial.pose(problem), problem.a.dtype

    # The data, x and the residual norm all have to stay in range, and so do the rounding errors of the last two.
    target_sizes = np.outer([reference.eps, 1], np.linalg.norm(reference.c, axis=0)).ravel()
    x_sizes = np.append(np.outer(target_sizes, 1 / reference.norms), reference.finest.longest_x)
    a_exponent = _near_an_end(rng, *_exponent_range(abs(problem.a), dtype))
    b_low, b_high = _exponent_range(np.append(abs(problem.b), target_sizes), dtype)
    x_low, x_high = _exponent_range(x_sizes, dtype)
    b_exponent = _near_an_end(rng, max(b_low, a_exponent + x_low), min(b_high, a_exponent + x_high))
    trial.description += f" A*2^{a_exponent} b*2^{b_exponent}"

    a, b = _times_power_of_two(problem.a, a_exponent), _times_power_of_two(problem.b, b_exponent)
    solution = trial.call(gpulev.lstsq, a, b, weights=weights)
    x = _times_power_of_two(solution.x, a_exponent - b_exponent)
    residual_norm = _times_power_of_two(solution.residual_norm, -b_exponent)
    yield from judge_solution(reference, replace(solution, x=x, residual_norm=residual_norm))
    yield from judge_scores(reference, trial.call(gpulev.leverage_scores, a, weights=weights))


def precisions(trial: Trial) -> Faults:
    """The same values in single precision, in double precision, and with only b in double precision."""
    single = draw_problem(trial.rng, small_shape(trial.rng), pick(trial.rng, {"float32": 4, "complex64": 1}))
    dtype = np.promote_types(single.a.dtype, np.float64)
    double = replace(single, a=single.a.astype(dtype), b=single.b.astype(dtype))
    for problem, a in (double, double.a), (double, single.a), (single, single.a):
        reference = trial.pose(problem, f"of float32 values, A in {a.dtype}")
        solution = trial.call(gpulev.lstsq, a, problem.b, **problem.options)
        if faults := list(judge_solution(reference, solution)):
            yield from faults
            return


def condensed(trial: Trial) -> Faults:
    """A sum of parts, each of which may discount those before it, against one solve with the weights that gives."""
    rng = trial.rng
    problem = draw_problem(
        rng, small_shape(rng, longest=200) if rng.random() < 0.9 else (log_uniform(rng, 300, 9000), 12)
    )
    n = len(problem.a)
    forgetting = pick(rng, {1.0: 4, 0.9: 2, 1e-3: 2, 1e-10: 1})
    edges = [0, *np.sort(rng.integers(n + 1, size=rng.integers(1, 5))), n]
    parts = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    weights = problem.row_weights.copy()
    for part in parts:
        weights[: part.start] *= forgetting
    note = f"in {len(parts)} parts, forgetting={forgetting}"
    reference = trial.pose(replace(problem, weights=weights), note, least_cutoff=_CONDENSED_CUTOFF)

    def summed() -> gpulev.Solution:
        first, *rest = (gpulev.condense(rows.a, rows.b, weights=rows.weights) for rows in map(problem.rows, parts))
        total = first
        for addend in rest:
            total = forgetting * total + addend
        return total.solve(ridge=problem.ridge)

    yield from judge_solution(reference, trial.call(summed))

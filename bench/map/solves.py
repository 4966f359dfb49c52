"""The families of `lstsq`: one problem, a batch, and a factor that is kept."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
from numpy.random import Generator

import gpulev

from ..reference import Array
from .cases import Case, draw_matrix, with_drawn_targets
from .contest import Answer, Contest, Error
from .data import Data, data_of
from .reference import Reference, cutoff_of

# `numpy.linalg.lstsq` crashes the process from about 2^22 real or 2^21 complex columns, in NumPy 2.4.6.
_MOST_COLUMNS = {"f": 4_000_000, "c": 2_000_000}


def draw(rng: Generator, family: str, is_batch: bool = False) -> Case:
    case = with_drawn_targets(rng, draw_matrix(rng, family, is_batch=is_batch))
    return replace(case, columns=min(case.columns, _MOST_COLUMNS[np.dtype(case.dtype).kind]))


def single(case: Case) -> Contest:
    data = data_of(case)
    cutoff = cutoff_of(data.a)

    def by_numpy() -> Answer:
        return Answer(np.linalg.lstsq(data.weighted(data.a), data.weighted(data.b), rcond=cutoff)[0])

    return Contest(ours=partial(_by_gpulev, data), peer=by_numpy, errors=partial(_errors, data))


def batch(case: Case) -> Contest:
    import torch

    data = data_of(case)
    a = torch.from_numpy(data.a)
    b = torch.from_numpy(data.b.reshape(case.members, case.rows, case.targets))
    weights = None if data.weights is None else torch.from_numpy(data.weights)

    def by_torch() -> Answer:
        if weights is None:
            x = torch.linalg.lstsq(a, b).solution
        else:
            roots = weights.sqrt()[..., None]
            x = torch.linalg.lstsq(roots * a, roots * b).solution
        return Answer(x.numpy()[..., 0] if case.targets == 1 else x.numpy())

    def errors(x: Array) -> Iterator[Error]:
        for number, member in data.some_members().items():
            yield from _errors(member, x[number])

    return Contest(ours=partial(_by_gpulev, data), peer=by_torch, errors=errors)


def stored_factor(case: Case) -> Contest:
    """Neither side is timed while it factors."""
    data = data_of(case)
    reference = Reference(data)
    factorization = gpulev.factor(data.a, weights=data.weights)
    apply_qr = _stored_qr(data.weighted(data.a), reference.rank)

    def by_gpulev() -> Answer:
        solution = factorization.solve(data.b)
        return Answer(solution.x, solution.converged)

    return Contest(ours=by_gpulev, peer=lambda: Answer(apply_qr(data.weighted(data.b))), errors=reference.errors_of_x)


def _by_gpulev(data: Data) -> Answer:
    solution = gpulev.lstsq(data.a, data.b, weights=data.weights)
    return Answer(solution.x, solution.converged)


def _errors(data: Data, x: Array) -> Iterator[Error]:
    return Reference(data).errors_of_x(x)


def _stored_qr(a: Array, rank: int) -> Callable[[Array], Array]:
    """A function from b to the shortest x, by products with stored orthonormal matrices and one triangular solve."""
    rows, columns = a.shape
    solve_triangular = partial(scipy.linalg.solve_triangular, check_finite=False)
    if rank == columns:
        q, r = scipy.linalg.qr(a, mode="economic")
        q_adjoint = q.conj().T
        return lambda b: solve_triangular(r, q_adjoint @ b)
    if rank == rows:
        z, t = scipy.linalg.qr(a.conj().T, mode="economic")
        return lambda b: z @ solve_triangular(t, b, trans="C")

    # The complete orthogonal decomposition A = Q T^H Z^H.
    q, r, pivots = scipy.linalg.qr(a, mode="economic", pivoting=True)
    q_adjoint = q[:, :rank].conj().T
    z, t = scipy.linalg.qr(r[:rank, np.argsort(pivots)].conj().T, mode="economic")
    return lambda b: z @ solve_triangular(t, q_adjoint @ b, trans="C")

"""The families of sparse `lstsq`: beside scaled `lsmr`, and beside SuperLU on the normal equations where that suits."""

from __future__ import annotations

import gzip
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from numpy.random import Generator

import gpulev

from ..reference import Array
from . import patterns
from .cases import REAL_DTYPES, Case, choose, is_single, log_uniform
from .contest import Answer, Contest, Error
from .data import Data
from .reference import SLACK

_LEAST_NONZEROS = 3e4
_MOST_NONZEROS = 6e6
_MOST_LSMR_STEPS = 20_000
_COLLECTION = ["illc1033", "illc1850", "well1033", "well1850", "ash219", "ash958", "lp_e226_transposed"]


def draw(rng: Generator, family: str, kinds: dict[str, float]) -> Case:
    kind = choose(rng, kinds)
    rows, columns, row_entries = patterns.PATTERNS[kind].shape(rng, log_uniform(rng, _LEAST_NONZEROS, _MOST_NONZEROS))
    is_wide = rows < columns
    return Case(
        family=family,
        rows=rows,
        columns=columns,
        row_entries=row_entries,
        kind=kind,
        unit_spread=log_uniform(rng, 10, 100 if is_wide else 1e4) if rng.random() < 0.25 else 1.0,
        dtype=choose(rng, REAL_DTYPES),
        has_weights=rng.random() < 0.25,
        seed=int(rng.integers(2**32)),
    )


def collection() -> list[Case]:
    """The public least-squares matrices, if GPULEV_REFERENCE_DATA names the folder that has them."""
    names = [name for name in _COLLECTION if _file_of(name) is not None]
    shapes = [_read(name).shape for name in names]
    return [
        Case(family="sparse", rows=rows, columns=columns, row_entries=1, kind=name)
        for name, (rows, columns) in zip(names, shapes, strict=True)
    ]


def _file_of(name: str) -> Path | None:
    folder = os.environ.get("GPULEV_REFERENCE_DATA")
    return next(Path(folder, "sparse").glob(f"{name}.mtx*"), None) if folder else None


def _read(name: str) -> Any:
    path = _file_of(name)
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        return scipy.sparse.csr_array(scipy.io.mmread(file), dtype=float)


def data_of(case: Case) -> Data:
    rng = np.random.default_rng(case.seed)
    if case.kind in _COLLECTION:
        a = _read(case.kind)
    else:
        make = patterns.PATTERNS.get(case.kind, patterns.PATTERNS["scattered"]).make
        a = make(rng, case.rows, case.columns, case.row_entries or min(3, case.columns))
    n, d = a.shape
    b = a @ rng.standard_normal(d)
    b += 0.1 * b.std() * rng.standard_normal(n)
    if case.unit_spread > 1:
        a.data *= (case.unit_spread ** rng.uniform(-0.5, 0.5, d))[a.indices]
    weights = rng.uniform(0.2, 5, n).astype(case.dtype) if case.has_weights else None
    return Data(a=a.astype(case.dtype), b=b.astype(case.dtype), weights=weights)


def _with_unit_columns(data: Data) -> tuple[Any, Array, Array]:
    """The weighted matrix with unit columns, the weighted b, and the columns' norms."""
    a = data.a
    entries = a.data if data.weights is None else a.data * np.repeat(np.sqrt(data.weights), np.diff(a.indptr))
    norms = np.sqrt(np.bincount(a.indices, entries * entries, a.shape[1])).astype(a.dtype)
    norms[norms == 0] = 1
    unit = scipy.sparse.csr_array((entries / norms[a.indices], a.indices, a.indptr), a.shape)
    return unit, data.weighted(data.b), norms


def _by_lsmr(data: Data) -> Answer:
    unit, b, norms = _with_unit_columns(data)
    tolerance = 1e-7 if is_single(str(unit.dtype)) else 1e-14
    x = scipy.sparse.linalg.lsmr(unit, b, atol=tolerance, btol=tolerance, conlim=0, maxiter=_MOST_LSMR_STEPS)[0]
    return Answer(x / norms)


def _by_superlu(data: Data) -> Answer:
    """A tiny shift lets it through a singular matrix, and one step of refinement takes the shift out again."""
    unit, b, norms = _with_unit_columns(replace(data, a=data.a.astype(float, copy=False)))
    gram = unit.T @ unit + 1e-13 * scipy.sparse.eye_array(unit.shape[1])
    factor = scipy.sparse.linalg.splu(gram.tocsc())
    x = factor.solve(unit.T @ b)
    x += factor.solve(unit.T @ (b - unit @ x))
    return Answer((x / norms).astype(data.a.dtype))


def _contest(peer: Callable[[Data], Answer], case: Case) -> Contest:
    data = data_of(case)

    def by_gpulev() -> Answer:
        solution = gpulev.lstsq(data.a, data.b, weights=data.weights)
        return Answer(solution.x, solution.converged)

    return Contest(ours=by_gpulev, peer=partial(peer, data), errors=partial(_errors, data))


beside_lsmr = partial(_contest, _by_lsmr)
beside_superlu = partial(_contest, _by_superlu)


def _errors(data: Data, x: Array) -> Iterator[Error]:
    """Two upper bounds on the backward error with unit columns need no factor: by the gradient, and by the residual."""
    weights = None if data.weights is None else data.weights.astype(float)
    unit, b, norms = _with_unit_columns(Data(a=data.a.astype(float), b=data.b.astype(float), weights=weights))
    unit_x = x * norms
    residual = b - unit @ unit_x
    residual_norm = np.linalg.norm(residual)
    size = unit.shape[1] ** 0.5
    by_gradient = np.linalg.norm(unit.T @ residual) / (size * residual_norm) if residual_norm else 0.0
    by_residual = residual_norm / np.hypot(size * np.linalg.norm(unit_x), np.linalg.norm(b))

    # Rounding x alone changes the gradient by an epsilon of x, which the first bound divides by the residual.
    rounding = min(np.linalg.norm(unit_x) / (size * residual_norm), 100) if residual_norm else 0.0
    error = min(by_gradient, by_residual) / float(np.finfo(data.a.dtype).eps)
    yield Error("backward error", float(error), SLACK * (2 + rounding))

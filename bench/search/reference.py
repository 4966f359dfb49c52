"""The truth about a least-squares problem, and how far rounding may move it. It shares no code with gpulev.

The weights and the ridge are folded into M = [sqrt(W) A; sqrt(ridge) I] and c = [sqrt(W) b; 0]. With the column norms
D, the matrix M / D = P S V^H is decomposed in float64, since gpulev defines the rank with unit columns.

A *floor* is the first-order change in a result when each column of M, and c, changes by one epsilon of the problem's
precision. Any backward-stable method may be that far off. The solution is refined, and residuals and backward errors
are measured, in extended precision. The other references of a float64 problem may be a floor off themselves, which is
little beside the 100 floors that the judge allows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from ..reference import Array, backward_error
from .problems import Problem

_CROWDED = 4  # a singular value within this factor of the cutoff may be kept or dropped
_FIRST_ORDER = 0.01  # the relative perturbation of a pseudoinverse up to which first-order bounds hold
_BLOCK_ROWS = 256


def default_cutoff(eps: float, columns: int) -> float:
    """The documented default of `rcond`."""
    return max(32, 2 * np.sqrt(columns)) * eps


def compressed(rows: Array) -> Array:
    """A short matrix with the same Gram matrix, by a tree of QR factorizations, whose error does not grow with n."""
    height = max(_BLOCK_ROWS, 4 * rows.shape[1])
    while len(rows) > height:
        blocks = [np.linalg.qr(rows[start : start + height], mode="r") for start in range(0, len(rows), height)]
        rows = np.vstack(blocks)
    return rows


class Truncation:
    """The problem with only the `rank` largest singular values of M / D. Solutions have shape (d, k)."""

    def __init__(self, reference: Reference, rank: int) -> None:
        self.rank = rank
        self.norms = reference.norms[:, None]
        self.values = reference.values[:rank]
        self.right = reference.right[:rank].conj().T * reference.is_nonzero[:, None]
        self.is_deficient = rank < reference.is_nonzero.sum()
        self.condition = self.values[0] / self.values[-1] if rank else 1.0
        self.largest_norm = reference.norms[reference.is_nonzero].max(initial=0)

        # What is dropped perturbs the matrix as rounding does. `noise` is the norm of both, with unit columns.
        self.largest = reference.values[0]
        self.noise = reference.eps * self.largest + reference.values[rank:].max(initial=0)
        self.target_noise = reference.eps * norm(reference.c, axis=0)

        self.coordinates = reference.left[:, :rank].conj().T @ reference.short_c
        self.fit = reference.left[:, :rank] @ self.coordinates
        self.residual_norm = norm(reference.short_c - self.fit, axis=0)

        # A whitener Z has M Z = P. This one gives the solution that is shortest with unit columns.
        self.unit_whitener = self.right / self.values / self.norms
        self.unit_x = self.unit_whitener @ self.coordinates

    @cached_property
    def whitener(self) -> Array:
        """The whitener of least norm, which solves (D V)^H Z = 1 / S.

        The rows of D V differ in size. Householder QR is accurate for each of them if the large ones come first and
        the columns are pivoted.
        """
        if not self.is_deficient or not self.rank:
            return self.unit_whitener
        graded = self.right * self.norms
        order = np.argsort(-norm(graded, axis=1))
        q, r, pivots = scipy.linalg.qr(graded[order], mode="economic", pivoting=True)
        whitener = np.empty_like(graded)
        whitener[order] = q @ scipy.linalg.solve_triangular(r, np.diag(1 / self.values)[pivots], trans="C")
        return whitener

    @cached_property
    def x(self) -> Array:
        """The solution of least norm."""
        return self.whitener @ self.coordinates

    @cached_property
    def null_space_tilt(self) -> float:
        """The angle by which the noise may turn the null space, in the caller's units."""
        return float(self.noise * self.largest_norm * norm(self.whitener)) if self.is_deficient else 0.0

    @property
    def fixes_x(self) -> bool:
        """Whether the data fix the shortest solution well enough for `x_floor` to hold."""
        return self.null_space_tilt < _FIRST_ORDER and self.noise * norm(1 / self.values) < _FIRST_ORDER

    @cached_property
    def null_shares(self) -> Array:
        """The squared length of each unit vector's part in the null space. It is 0 for an estimable coefficient."""
        return 1 - norm(self.right, axis=1) ** 2

    @property
    def is_estimable(self) -> Array:
        return self.null_shares < 1e-14

    def rounding_of(self, x: Array) -> Array:
        """The norm of the change in c - M x, for each target."""
        return self.target_noise + self.noise * norm(self.norms * x, axis=0)

    @cached_property
    def x_floor(self) -> Array:
        """For each entry of x. A change E of M moves x by M^+ E x + M^+ M^+H E^H r + (I - M^+ M) E^H M^+H x."""
        whitener = self.whitener
        unit_root = np.linalg.qr(self.norms * whitener, mode="r")
        through_x = np.outer(norm(whitener, axis=1), self.rounding_of(self.x))
        through_residual = np.outer(norm(whitener @ unit_root.conj().T, axis=1), self.noise * self.residual_norm)
        along_null_space = self.is_deficient * self.noise * self.largest_norm * norm(whitener.conj().T @ self.x, axis=0)
        return through_x + through_residual + along_null_space

    def estimate_floor(self, combinations: Array) -> Array:
        """For `combinations @ x`, of shape (m, k), where each row is estimable and so the same for every solution."""
        whitened = combinations @ self.unit_whitener
        through_x = np.outer(norm(whitened, axis=1), self.rounding_of(self.unit_x))
        through_residual = np.outer(norm(whitened / self.values, axis=1), self.noise * self.residual_norm)
        return through_x + through_residual

    def fit_floor(self, x: Array) -> Array:
        """For the norm of the change in M x."""
        return self.rounding_of(x) + self.noise / self.values.min(initial=np.inf) * self.residual_norm

    @cached_property
    def longest_x(self) -> Array:
        """A bound on the norm of the shortest solution that holds however badly the data fix that.

        The shortest solution for one singular direction may owe its shortness to rounding, by combining large columns
        that cancel. There the solution that is shortest with unit columns stands in for it.
        """
        unit_lengths = norm(self.norms * self.whitener, axis=0)
        is_genuine = (self.noise * unit_lengths < _FIRST_ORDER) | (unit_lengths * self.values < 10)
        lengths = np.where(is_genuine, norm(self.whitener, axis=0), norm(self.unit_whitener, axis=0))
        errors = self.rounding_of(self.unit_x) + np.outer(self.noise / self.values, self.residual_norm)
        return lengths @ (abs(self.coordinates) + errors)


class Reference:
    """The decomposition of one problem.

    The first `free` columns are an intercept or absorbed dummies: they bear no ridge, and do not count in the norm of
    x. `least_cutoff` is in epsilons, for functions that document a larger default than `lstsq`.
    """

    def __init__(self, problem: Problem, free: int = 0, least_cutoff: float = 0) -> None:
        self.problem, self.free = problem, free
        self.n, self.d = problem.a.shape
        self.eps = float(np.finfo(problem.a.dtype).eps)
        self.cutoff = max(default_cutoff(self.eps, self.d), least_cutoff * self.eps)

        self.roots = np.sqrt(problem.row_weights)[:, None]
        self.m = self.roots * problem.a
        self.c = self.roots * problem.b.reshape(self.n, -1)
        if problem.ridge:
            self.m = np.vstack([self.m, np.sqrt(problem.ridge) * np.eye(self.d)[free:]])
            self.c = np.vstack([self.c, np.zeros((self.d - free, self.c.shape[1]))])
        self.extended = np.promote_types(self.m.dtype, np.longdouble if self.eps < 1e-10 else np.float64)
        norms = norm(self.m, axis=0)
        self.is_nonzero = norms > 0
        self.norms = np.where(self.is_nonzero, norms, 1)

        # |short_m D x - short_c| = |M x - c| for every x.
        short = compressed(np.hstack([self.m / self.norms, self.c]))
        self.short_m, self.short_c = short[:, : self.d], short[:, self.d :]
        self.left, self.values, self.right = scipy.linalg.svd(self.short_m, full_matrices=False, lapack_driver="gesvd")

        # Taking out the free columns first is exact enough to resolve what float32 otherwise could not.
        finest_cutoff = default_cutoff(np.finfo(float).eps, self.d) if free else self.cutoff
        self.lowest_rank = int((self.values > self.values[0] * self.cutoff * _CROWDED).sum())
        self.highest_rank = int((self.values > self.values[0] * finest_cutoff / _CROWDED).sum())
        self.rank_is_clear = self.lowest_rank == self.highest_rank
        self.coarsest = Truncation(self, self.lowest_rank)
        self.finest = self.coarsest if self.rank_is_clear else Truncation(self, self.highest_rank)

    @property
    def fixes_x(self) -> bool:
        """Whether there is one right x."""
        return self.rank_is_clear and self.finest.fixes_x and not (self.free and self.finest.is_deficient)

    @cached_property
    def uncut(self) -> Reference | None:
        """For a ridge that is below the cutoff of single precision, the same problem in double precision.

        Any ridge gives a problem one exact answer. That answer is right, and so is the one that the cutoff leaves.
        """
        if not self.problem.ridge or self.highest_rank == self.d or self.eps == np.finfo(float).eps:
            return None
        dtype = np.promote_types(self.problem.a.dtype, float)
        in_double = replace(self.problem, a=self.problem.a.astype(dtype), b=self.problem.b.astype(dtype))
        uncut = Reference(in_double, self.free)
        return uncut if uncut.lowest_rank == self.d else None

    def scores(self, truncation: Truncation) -> Array:
        return norm(self.m[: self.n] @ truncation.unit_whitener, axis=1) ** 2

    def short_fit(self, x: Array) -> Array:
        """M x, in the coordinates of `short_c` and of `Truncation.fit`."""
        return self.short_m @ (self.norms[:, None] * x)

    @cached_property
    def x(self) -> Array:
        """The shortest solution at the highest rank, with two corrections from residuals in extended precision."""
        whitener = self.finest.whitener
        m, x = self.m.astype(self.extended), self.finest.x.astype(self.extended)
        for _ in range(2):
            gradient = m.conj().T @ (self.c - m @ x)
            x += whitener @ (whitener.conj().T @ gradient)
        return x.astype(self.m.dtype)

    def residual_norm(self, x: Array) -> Array:
        """Of the weighted rows, without the ridge, in extended precision."""
        residual = self.problem.b.reshape(self.n, -1) - self.problem.a.astype(self.extended) @ x.astype(self.extended)
        return norm((self.roots * residual).astype(self.m.dtype), axis=0)

    def backward_error(self, x: Array, target: int) -> float:
        """The larger of the Karlson-Walden estimates for M as given and with unit columns, for one column of x."""
        c, x = self.c[:, target], x[:, target]
        if not c.any() or not self.is_nonzero.any():
            return 0.0
        _, values, right = scipy.linalg.svd(self.short_m * self.norms, full_matrices=False, lapack_driver="gesvd")
        unit_x = self.norms * self.is_nonzero * x
        least = np.sqrt(np.finfo(float).tiny)  # a singular value of zero would give 0 / 0 for an exact fit
        as_given = backward_error(self.m, c, x, (np.maximum(values, least), right))
        in_unit_columns = backward_error(self.m / self.norms, c, unit_x, (np.maximum(self.values, least), self.right))
        return max(as_given, in_unit_columns)

    def _gelsd(self, scales: Array) -> Array:
        """LAPACK's solution for M / scales, in the problem's precision, brought back to the caller's units."""
        dtype = self.problem.a.dtype
        c_scale = abs(self.c).max() or 1.0
        m, c = (self.m / scales).astype(dtype), (self.c / c_scale).astype(dtype)
        x = scipy.linalg.lstsq(m, c, cond=self.cutoff, lapack_driver="gelsd")[0]
        return x / scales[:, None] * c_scale

    @cached_property
    def lapack_unit_x(self) -> Array:
        """By gelsd with unit columns, which gives the better fit."""
        return self._gelsd(self.norms)

    @cached_property
    def lapack_x(self) -> Array:
        """By gelsd, with unit columns unless that would change which solution is the shortest."""
        if not self.finest.is_deficient:
            return self.lapack_unit_x
        return self._gelsd(np.full(self.d, self.finest.largest_norm))

    @property
    def lapack_is_accurate(self) -> bool:
        """Whether the rank is clear and gelsd gets half the digits of x."""
        if not self.rank_is_clear:
            return False
        return bool(norm(self.lapack_x - self.x) <= np.sqrt(self.eps) * norm(self.x))

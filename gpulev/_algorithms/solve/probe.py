"""A look at a few rows, to spare a Gram pass that would fail. A wrong guess costs only time."""

from ..._backends import Array, adjoint
from ..._backends.arrays import SINGLE_EPS
from .by_gram import NOISE
from .preconditioner import safe_norms, whole
from .scaling import Problem

_EXAGGERATION = 2  # so few rows overstate the condition by at least about this much


def probe_size(columns: int) -> int:
    return columns + columns // 4 + 32


def hopeless(problem: Problem, single: bool) -> list[Array]:
    """Whether a Gram matrix looks hopeless: in single precision if that is asked, and then in the working one."""
    rows, bk, xp, eps = problem.rows, problem.backend, problem.backend.xp, problem.eps
    (n, d), count = rows.shape, probe_size(rows.shape[1])
    sample = rows.gather(xp.arange(count, dtype=bk.index_dtype) * (n // count), xp.ones(count, bk.float_dtype))
    peaks = bk.peaks(sample)
    sample = sample / xp.where(peaks > 0, peaks, 1)[None, :]
    gram = adjoint(sample) @ sample
    norms = safe_norms(bk, gram.diagonal().real)
    damping = 0.0
    if problem.penalty is not None:
        sizes = peaks if rows.scale is None else peaks * rows.scale
        damping = (problem.penalty / xp.where(peaks > 0, sizes, 1)).max() * n**-0.5
    # A pivot overstates the smallest singular value, by about sqrt(d) where the singular vectors are spread out.
    weak = (NOISE * eps * d) ** 0.5

    def weak_but_not_null() -> Array:
        pivots = xp.abs(bk.triangle(sample).diagonal()) / norms
        return ((pivots < weak) & (pivots > 8 * problem.rcond)).any() & (damping < weak)

    root = bk.cholesky(gram) / norms[None, :]
    strong = (root.diagonal().real > weak).all()
    verdict = bk.cond(strong, lambda: ~strong, weak_but_not_null)
    if not single:
        return [verdict]
    condition = whole(bk, root, root[:, :0]).condition / _EXAGGERATION
    return [verdict | ~(NOISE * SINGLE_EPS * condition**2 < 1), verdict]

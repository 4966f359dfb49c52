"""The Gram route: one pass, and as safe as the others wherever it reports itself sound."""

from ..._backends import Array, adjoint
from ..._backends.arrays import SINGLE_EPS
from .null_space import confirmed_null
from .pivoted import pivoted
from .preconditioner import Factor, Part, assemble, clear_of_cutoff, safe_norms, strongest, truncated, whole
from .scaling import Problem

# In units of epsilon times the largest eigenvalue. Rounding usually moves eigenvalues by 1, and by up to 100 where
# all terms of a sum round the same way.
NOISE = 256
_TRUSTED = 4096
_DEAR_EIGENVECTORS = 128  # columns from which they take a good part of the time of a pass


def by_gram(problem: Problem, may_give_up: bool, single: bool = False) -> Factor:
    """With `single` the pass is in single precision, which refinement makes up for if M is well conditioned.

    With `may_give_up` an unsound factor need not be usable, since another route follows.
    """
    bk, xp, eps = problem.backend, problem.backend.xp, SINGLE_EPS if single else problem.eps
    gram, cross, b_squares = problem.single_gram() if single else problem.gram()
    norms = safe_norms(bk, gram.diagonal().real)
    gram, cross = gram / norms[:, None] / norms[None, :], cross / norms[:, None]
    full = whole(bk, bk.cholesky(gram), cross)
    full = full._replace(projection=adjoint(full.inverse) @ cross)
    blur = eps * full.condition**2

    def verified() -> tuple[Part, Array]:
        weakest = full.inverse @ strongest(bk, full.inverse)[1] / norms
        return full, xp.abs(problem.without_b().gradient(weakest[:, None]).total[0] - 1) < 0.25

    def singular() -> tuple[Part, Array]:
        if not single and len(gram) >= _DEAR_EIGENVECTORS and (found := _by_pivots(problem, gram, cross, norms)):
            return found
        hopeless = single or (may_give_up and len(gram) >= _DEAR_EIGENVECTORS and _has_no_gap(problem, gram))
        return bk.cond(hopeless, lambda: (full, trusted), lambda: _by_eigenvectors(problem, gram, cross, norms))

    def uncertain() -> tuple[Part, Array]:
        return bk.cond((blur * NOISE < 1) & clear_of_cutoff(problem, full.condition), verified, singular)

    trusted = (blur * _TRUSTED < 1) & clear_of_cutoff(problem, full.condition)
    part, sound = bk.cond(trusted, lambda: (full, trusted), uncertain)
    return assemble(part, norms, xp.sqrt(b_squares), 4 * eps * part.condition**2, sound)


def _by_pivots(problem: Problem, gram: Array, cross: Array, norms: Array) -> tuple[Part, Array] | None:
    """Where exact dependencies are all that is wrong with the matrix."""
    bk, xp, d = problem.backend, problem.backend.xp, len(gram)
    if (found := pivoted(bk, gram, problem.eps)) is None or not 0 < (rank := len(found.upper)) < d:
        return None
    null, root, inverse = bk.qr(found.null)[0], xp.zeros_like(gram), xp.zeros_like(gram)
    root[:rank, found.order], inverse[:, :rank] = found.upper, found.inverse - null @ (adjoint(null) @ found.inverse)
    largest = strongest(bk, root)[0]
    condition = largest * strongest(bk, inverse)[0]
    if not (problem.eps * condition**2 * _TRUSTED < 1 and clear_of_cutoff(problem, condition)):
        return None
    part = Part(inverse, root, null, xp.asarray(rank), condition, 0 * condition, adjoint(inverse) @ cross)
    part, sound = confirmed_null(problem, part, norms, largest**2, 4 * problem.eps * condition**2)
    return (part, sound) if sound else None


def _has_no_gap(problem: Problem, gram: Array) -> Array:
    """Whether some eigenvalue is near the noise, at a tenth of the cost of finding them all.

    Four times the shift gives a null direction four times the pivot, and a strong direction the same pivot.
    """
    bk, xp, noise = problem.backend, problem.backend.xp, NOISE * problem.eps
    shift = noise / 2 * strongest(bk, gram)[0] * xp.eye(len(gram), dtype=bk.float_dtype)
    growth = (bk.cholesky(gram + 4 * shift).diagonal().real / bk.cholesky(gram + shift).diagonal().real) ** 2
    return ((growth > 1.3) & (growth < 3)).any() & (problem.rcond**2 <= noise)


def _by_eigenvectors(problem: Problem, gram: Array, cross: Array, norms: Array) -> tuple[Part, Array]:
    """Drop the eigenvectors lost in the noise. That is sound if a pass shows them to be null."""
    bk, xp = problem.backend, problem.backend.xp
    squares, vectors = bk.eigh(gram)
    squares, vectors = xp.maximum(squares[::-1], 0), vectors[:, ::-1]
    noise, cutoff = NOISE * problem.eps * squares[0], problem.rcond**2 * squares[0]
    kept = squares > xp.maximum(noise, cutoff)
    part = truncated(bk, xp.sqrt(squares), vectors, kept, cross, gram.diagonal() != 0)
    part = part._replace(projection=adjoint(part.inverse) @ cross)
    gap = (cutoff > noise) | ~((squares > noise / 4) & (squares < 4 * noise)).any()

    def confirmed() -> tuple[Part, Array]:
        return confirmed_null(problem, part, norms, squares[0], 4 * problem.eps * part.condition**2)

    def unconfirmed() -> tuple[Part, Array]:
        return part._replace(dropped=xp.sqrt(part.dropped**2 + noise * (~kept).sum())), kept.all()

    return bk.cond(gap & ~kept.all(), confirmed, unconfirmed)

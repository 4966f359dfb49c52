"""The whole path from one eigendecomposition in the smaller dimension, for a dense matrix that is held whole.

With G = M^H M = V diag(s^2) V^H, a tall matrix has x = V (s^2 + ridge)^-1 V^H M^H b. With M M^H in place of G, a wide
one has x = M^H V (s^2 + ridge)^-1 V^H b. The errors of that are relative to the largest s, so it serves only where the
least ridge leaves the problem well conditioned. Any other path is left to `tall` and `wide`.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..._backends import Array, DType, InCacheBackend, abs2, adjoint, epsilon, real_dtype
from ..._lstsq.guards import columns_are_in_range, in_safe_range
from ..centred import Centred, centred
from .results import LeastSquares, Path, Wanted

# The relative error that a leave-one-out residual may have, unless the data's own epsilon is larger. It is a tenth of
# what leverage scores may have. A small problem is held to less, since an SVD then takes no time worth saving.
_MOST_ERROR = 1e-10
_MOST_CHEAP_ERROR = 1e-11
_CHEAP_FLOPS = 1e6
_MOST_GRAM_ERROR = 1e-8  # of x, that one step of refinement can remove
_UNREFINED_ERROR = 2.5e-13  # of x, up to which it gets no step of refinement
_HARMLESS_CANCELLATION = 64  # in 1 - leverage, whatever the size of the residuals
_EVEN = 256  # the ratio of weights, or of squared column norms, up to which errors in the largest harm no other
_BLOCK_ENTRIES = 1 << 18  # of the fitted values that are worked on at once
_LEAST_BLOCK_ROWS = 256  # so that a product is long enough to repay reading the solutions


class _Spectrum(NamedTuple):
    """Of the smaller Gram matrix."""

    vectors: Array  # V
    gains: Array  # (directions, ridges): 1 / (s^2 + ridge)
    errors: Array  # (ridges,): the likely relative error of V diag(gains) V^H
    svd_errors: Array  # what that is for a spectrum from an SVD
    gram_errors: Array  # and for one from the Gram matrix. x errs by as much with either, as it comes from M^H b


class _LeftOut(NamedTuple):
    squares: Array  # (ridges, k): sums of the squared weighted leave-one-out residuals
    residuals: Array | None  # (ridges, k, n), if wanted
    cancellation: Array  # (ridges,): the factor by which errors grow in 1 - leverage


def spectral_path(
    backend: InCacheBackend,
    a: Array,
    b: Array,
    weights: Array | None,
    ridges: Array,
    *,
    has_intercept: bool,
    wanted: Wanted,
    dtype: DType,
) -> Path | None:
    """None unless the ridges are positive, the data is in range, and the errors are known to be small."""
    if not backend.certainly(in_safe_range(ridges, dtype)):
        return None
    data = centred(backend, a, b, weights, dtype, has_intercept)
    rows = data.rows
    n, d = rows.shape
    is_in_range = columns_are_in_range(backend, rows.a, data.column_squares, dtype) & columns_are_in_range(
        backend, rows.b, backend.squares(rows.b), dtype
    )
    if not (is_in_range and data.column_squares.any()):
        return None

    is_wide = n - has_intercept <= d
    if is_wide and weights is not None and not _is_even(backend, data.sqrt_weights**2, may_be_zero=False):
        return None  # a light row's residual would be lost among the errors of the heavy ones
    allowed_error = max(_MOST_ERROR if n * d * min(n, d) > _CHEAP_FLOPS else _MOST_CHEAP_ERROR, epsilon(dtype))
    for spectrum in _spectra(data, ridges, is_wide, allowed_error):
        x, left_out = (_wide if is_wide else _tall)(data, spectrum, ridges, wanted)
        if not is_wide and wanted != "nothing" and _rounding_swamps_residuals(data, left_out):
            break
        if backend.certainly(spectrum.errors * left_out.cancellation <= allowed_error):
            return _in_callers_terms(data, x, left_out)
        if not backend.certainly(spectrum.svd_errors * left_out.cancellation <= allowed_error):
            break
    return None


def _rounding_swamps_residuals(data: Centred, left_out: _LeftOut) -> bool:
    """A residual errs by an epsilon of b, and 1 - leverage magnifies that. It matters where the fit is nearly exact."""
    rows = data.rows
    backend = rows.backend
    cancellation = left_out.cancellation[:, None]
    if backend.certainly(cancellation <= _HARMLESS_CANCELLATION):
        return False
    error_squares = (epsilon(rows.precision) * cancellation) ** 2 * backend.squares(rows.b)
    is_small = error_squares <= epsilon(rows.dtype) * left_out.squares  # half of the digits
    return not backend.certainly(is_small | (cancellation <= _HARMLESS_CANCELLATION))


def _is_even(backend: InCacheBackend, squares: Array, may_be_zero: bool) -> bool:
    return backend.certainly((_EVEN * squares >= squares.max()) | ((squares == 0) & may_be_zero))


def _spectra(data: Centred, ridges: Array, is_wide: bool, allowed_error: float) -> Iterator[_Spectrum]:
    """Those that may be accurate enough: first from the Gram matrix, and then from the SVD of a QR factor."""
    rows = data.rows
    backend = rows.backend
    xp = backend.xp
    eps = epsilon(rows.precision)
    tall = adjoint(rows.a) if is_wide else rows.a

    # Centring gives a wide matrix a null direction, which must not count in its condition. A row more fills it.
    filler = tall[:0]
    if is_wide and data.ones is not None:
        filler = _filler_squares(data) ** 0.5 * backend.cast(data.ones[None, :], tall.dtype)

    eigenvalues, vectors = backend.eigh(backend.gram(tall) + adjoint(filler) @ filler)
    least_eigenvalue = xp.maximum(eigenvalues[0] - eps * eigenvalues[-1], 0)
    squared_conditions = (eigenvalues[-1] + ridges) / (least_eigenvalue + ridges)
    gram_errors = eps * squared_conditions
    svd_errors = eps * xp.sqrt(squared_conditions)

    def completed(eigenvalues: Array, vectors: Array, errors: Array) -> _Spectrum:
        gains = 1 / (xp.maximum(eigenvalues, 0)[:, None] + ridges)
        return _Spectrum(vectors=vectors, gains=gains, errors=errors, svd_errors=svd_errors, gram_errors=gram_errors)

    if backend.certainly(gram_errors <= allowed_error):
        yield completed(eigenvalues, vectors, gram_errors)
    if backend.certainly((svd_errors <= allowed_error) & (gram_errors <= _MOST_GRAM_ERROR)):
        _, values, right = backend.svd(backend.triangle(xp.concatenate([tall, filler])))
        yield completed(values**2, adjoint(right), svd_errors)


def _filler_squares(data: Centred) -> Array:
    """The mean of the other eigenvalues."""
    return data.column_squares.sum() / max(data.rows.shape[0] - 1, 1)


def _solved(backend: InCacheBackend, spectrum: _Spectrum, right_sides: Array) -> Array:
    """(Gram + ridge)^-1 right_sides, for right sides of shape (size, ridges or 1, k). The result has all ridges."""
    vectors = spectrum.vectors
    rotated = _times(backend, adjoint(vectors), right_sides)
    return _times(backend, vectors, spectrum.gains[:, :, None] * rotated)


def _times(backend: InCacheBackend, matrix: Array, stack: Array) -> Array:
    """The matrix times an array of shape (size, ridges, k), as one product."""
    return backend.product(matrix, stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])


def _is_rough(data: Centred, spectrum: _Spectrum) -> bool:
    """Whether x has more than rounding errors."""
    return not data.rows.backend.certainly(spectrum.gram_errors <= max(_UNREFINED_ERROR, epsilon(data.rows.dtype)))


def _tall(data: Centred, spectrum: _Spectrum, ridges: Array, wanted: Wanted) -> tuple[Array, _LeftOut]:
    """x, of shape (d, ridges, k), and the residuals (b - M x) / (1 - leverage), from blocks of rows."""
    rows = data.rows
    backend = rows.backend
    xp = backend.xp
    n, d = rows.shape
    count = len(ridges)
    k = rows.b.shape[1]
    height = max(_LEAST_BLOCK_ROWS, _BLOCK_ENTRIES // (d + count * k))
    blocks = [slice(start, start + height) for start in range(0, n, height)]
    ridges_at_once = max(1, _BLOCK_ENTRIES // (k * height))
    groups = [slice(first, first + ridges_at_once) for first in range(0, count, ridges_at_once)]
    flops = 2.0 * n * d * (d + count * k)

    x = _solved(backend, spectrum, rows.adjoint_times(rows.b)[:, None, :])

    def misfits_of(block: slice) -> Iterator[tuple[slice, Array]]:
        """M x - b for each group of ridges, of shape (ridges, k, rows). Each overwrites the one before it."""
        turned = rows.a[block].T
        targets = xp.ascontiguousarray(rows.b[block].T)
        room = xp.empty((min(ridges_at_once, count) * k, turned.shape[1]), x.dtype)
        for group in groups:
            solutions = x[:, group].reshape(d, -1).T
            misfits = xp.matmul(solutions, turned, out=room[: len(solutions)]).reshape(-1, *targets.shape)
            misfits -= targets
            yield group, misfits

    def gradient_of(block: slice) -> Array:
        conjugated = rows.a[block].conj()
        return xp.concatenate([misfits.reshape(-1, len(conjugated)) @ conjugated for _, misfits in misfits_of(block)])

    # V mixes the errors of all coefficients, which would swamp that of a short column.
    if _is_rough(data, spectrum) or not _is_even(backend, data.column_squares, may_be_zero=True):
        gradient = backend.summed(gradient_of, blocks, flops).T.reshape(d, count, k)
        x = x - _solved(backend, spectrum, gradient + ridges[:, None] * x)
    x = x * (data.column_squares > 0)[:, None, None]
    if wanted == "nothing":
        return x, _LeftOut(squares=xp.zeros((count, k)), residuals=None, cancellation=xp.ones(count))

    def left_out_of(block: slice) -> _LeftOut:
        complements = 1 - spectrum.gains.T @ abs2(spectrum.vectors.T @ rows.a[block].T)  # (ridges, rows)
        if data.ones is not None:
            complements -= data.ones[block] ** 2
        inflations = 1 / complements
        squares = []
        residuals = []
        for group, misfits in misfits_of(block):
            misfits *= inflations[group, None, :]
            squares.append(backend.squares(misfits[..., None])[..., 0])
            if wanted == "residuals":
                residuals.append(-misfits)
        return _LeftOut(
            squares=xp.concatenate(squares),
            residuals=xp.concatenate(residuals) if residuals else None,
            cancellation=abs(inflations).max(axis=1),
        )

    parts = backend.shared_out(left_out_of, blocks, flops)
    return x, _LeftOut(
        squares=xp.stack([part.squares for part in parts]).sum(axis=0),
        residuals=xp.concatenate([part.residuals for part in parts], axis=2) if wanted == "residuals" else None,
        cancellation=xp.stack([part.cancellation for part in parts]).max(axis=0),
    )


def _wide(data: Centred, spectrum: _Spectrum, ridges: Array, wanted: Wanted) -> tuple[Array, _LeftOut]:
    """The same from u = (M M^H + ridge)^-1 b. The residuals are ridge u, and I - H is ridge times that inverse."""
    rows = data.rows
    backend = rows.backend
    targets = rows.b[:, None, :]
    u = _solved(backend, spectrum, targets)
    x = _times(backend, adjoint(rows.a), u)
    if _is_rough(data, spectrum):
        change = _solved(backend, spectrum, targets - _times(backend, rows.a, x) - ridges[:, None] * u)
        x = x + _times(backend, adjoint(rows.a), change)
        u = u + change

    whole_diagonal = abs2(spectrum.vectors) @ spectrum.gains  # (n, ridges)
    diagonal = whole_diagonal
    if data.ones is not None:  # the intercept fits that direction exactly
        diagonal = diagonal - data.ones[:, None] ** 2 / (_filler_squares(data) + ridges)
    residuals = u / diagonal[:, :, None]
    return x, _LeftOut(
        squares=abs2(residuals).sum(axis=0) * (wanted != "nothing"),
        residuals=residuals.transpose(1, 2, 0) if wanted == "residuals" else None,
        cancellation=abs(whole_diagonal / diagonal).max(axis=0),
    )


def _in_callers_terms(data: Centred, slopes: Array, left_out: _LeftOut) -> Path | None:
    """None if x is beyond the range of the data's dtype."""
    rows = data.rows
    backend = rows.backend
    xp = backend.xp
    _, count, k = slopes.shape
    x = slopes
    if data.ones is not None:
        intercepts = data.b_means - _times(backend, data.a_means[None, :], slopes)
        x = xp.concatenate([intercepts, slopes])
    x = backend.cast(x.transpose(1, 0, 2), rows.dtype)
    if x.dtype != slopes.dtype and not xp.isfinite(x).all():
        return None

    residuals = None
    if left_out.residuals is not None:
        divisors = xp.where(data.sqrt_weights > 0, data.sqrt_weights, 1)
        residuals = (left_out.residuals / divisors).transpose(2, 0, 1)
    errors = left_out.squares / data.total_weight
    return Path(
        x=x,
        errors=backend.cast(errors, real_dtype(rows.dtype)),
        scaled_errors=errors,
        b_scale=xp.ones(k),
        residuals=residuals,
        is_in_doubt=xp.zeros(count, bool),
        least_squares=LeastSquares.not_needed(backend, k),
        is_in_range=xp.asarray(True),
    )

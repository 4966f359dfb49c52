"""The passes over a very few columns, against plain products."""

import numpy as np
import pytest

from gpulev._backends.kernels import Block
from gpulev._backends.members import Gathered
from gpulev._backends.numpy.narrow import Narrow

from ...backends import assert_close

pytestmark = [
    pytest.mark.parametrize("dtype", ["f4", "f8"]),
    pytest.mark.parametrize("order", ["C", "F"]),
    pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (17, 4, 3), (257, 3, 1), (1031, 2, 12)]),
]


def check_passes(narrow, m, b, rng):
    count, _, d = m.shape
    x, right = rng.standard_normal((count, d, b.shape[2])), rng.standard_normal((count, d, max(d - 1, 1)))
    for gram, matrix in (narrow.gram(), m), (narrow.gram(right), m @ right):
        assert_close(gram.matrix, matrix.mT @ matrix, 1e-14)
        assert_close(gram.cross, matrix.mT @ b, 1e-13)
        assert_close(gram.b_squares, (b * b).sum(axis=1), 1e-14)
    for passes, residual in (narrow, b - m @ x), (narrow._replace(b=narrow.b[..., :0]), -m @ x):
        joint = passes.gradient(x)
        assert_close(joint[:, :-1], m.mT @ residual, 1e-13)
        assert_close(joint[:, -1], (residual * residual).sum(axis=1), 1e-13)
    assert_close(narrow.row_norms(right), ((m @ right) ** 2).sum(axis=2), 1e-14)


def test_a_shifted_block(n, d, k, order, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((n, d)).astype(dtype, order=order), rng.standard_normal((n, k)).astype(dtype)
    shift, sqrt_weights = rng.standard_normal(d).astype(dtype), rng.uniform(0.3, 2, n).astype(dtype)
    narrow = Narrow.of_block(Block(a=a, b=b, sqrt_weights=sqrt_weights, start=0, shift=shift))
    m = sqrt_weights[:, None] * (a.astype(float) - shift)
    check_passes(narrow, m[None], b[None].astype(float), rng)


def test_members_that_share_matrices_and_ignore_rows(n, d, k, order, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, n + 1, d)).astype(dtype), rng.standard_normal((3, n + 1, k))
    places, sqrt_weights = np.array([1, 0, 1]), rng.uniform(0.3, 2, (3, n + 1))
    sqrt_weights[:, 0] = 0
    m = sqrt_weights[..., None] * a[places]
    a[:, 0] = np.nan
    stored = a if order == "C" else a.mT.copy().mT
    check_passes(Narrow.of_members(Gathered(a=stored, places=places, b=b, sqrt_weights=sqrt_weights)), m, b, rng)

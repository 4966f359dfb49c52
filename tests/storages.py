"""Every public function, to hold one kind of storage against a plain array."""

import numpy as np

import gpulev

from .backends import ROUTES


def _sample(n):
    return gpulev.sample_rows(np.ones(n), 200, rng=0)


def _factored(g, a, b, **options):
    factored = g.factor(a, ridge=0.5, **options)
    return factored.solve(b).x, factored.leverage_scores(), factored.leverage_scores(np.ones((2, a.shape[1])))


def _cur(g, a, b, **options):
    c, u, r, _, _ = g.cur(a, 2, rng=0, **options)
    return np.asarray(c) @ u @ r


# Each takes gpulev or a `Backend`, A, b and options, and returns an array or a tuple of them.
FUNCTIONS = {
    **{route: lambda g, a, b, m=route, **o: g.lstsq(a, b, method=m, **o).x for route in ("auto", *ROUTES)},
    "weights": lambda g, a, b, **o: g.lstsq(a, b, weights=np.arange(a.shape[0]) % 3, ridge=2.0, **o).x,
    "factor": _factored,
    "tsqr": lambda g, a, b, **o: (g.tsqr(a, **o), *g.tsqr(a, mode="reduced", **o)),
    "sketch": lambda g, a, b, **o: (g.sketch(a, 64, rng=1, **o), g.sketch(a, 8, kind="gaussian", rng=1, **o)),
    "scores": lambda g, a, b, **o: (g.leverage_scores(a, **o), g.coherence(a, **o)),
    "weighted scores": lambda g, a, b, **o: g.leverage_scores(a, weights=np.arange(a.shape[0]) % 3, **o),
    "column scores": lambda g, a, b, **o: g.leverage_scores(a, rank=3, ridge="auto", axis=1, **o),
    "estimate": lambda g, a, b, **o: g.estimate_leverage(a, rng=1, **o),
    "distortion": lambda g, a, b, **o: g.embedding_distortion(a, _sample(a.shape[0]), **o),
    # Without replacement, the rows drawn do not depend on how the scores are split.
    "sampled_lstsq": lambda g, a, b, **o: g.sampled_lstsq(a, b, size=500, method="without_replacement", rng=1, **o).x,
    "sampled_matmul": lambda g, a, b, **o: g.sampled_matmul(a, np.eye(a.shape[0], 1), 5, rng=1, **o),
    "select_columns": lambda g, a, b, **o: g.select_columns(a, 4, scores="norm", rng=1, **o).weights,
    "cur": _cur,
}


def flat(result):
    return np.concatenate([np.asarray(part).ravel() for part in (result if isinstance(result, tuple) else [result])])


class Source:
    """The least that a stored matrix offers: a shape, a dtype and row slices. It counts what is read."""

    def __init__(self, array, fail_after=np.inf):
        self._array, self._fail_after = array, fail_after
        self.shape, self.dtype, self.rows_read = array.shape, array.dtype, 0

    def __getitem__(self, rows):
        if self.rows_read >= self._fail_after:
            raise OSError("the disk is gone")
        self.rows_read += rows.stop - rows.start
        return np.array(self._array[rows])

"""Pickle one result of each kind with the gpulev that is importable: `python make_pickles.py NEW-FILE`."""

import pickle
import sys

import numpy as np
import scipy.sparse

import gpulev

A = np.cos(np.arange(60.0) ** 2).reshape(20, 3)
B, WEIGHTS = np.sin(np.arange(20.0)), np.linspace(0.1, 2, 20)

if __name__ == "__main__":
    from gpulev.sklearn import Ridge

    results = {
        "solution": gpulev.lstsq(A, B),
        "dense": gpulev.factor(A, weights=WEIGHTS, ridge=0.3),
        "sparse": gpulev.factor(scipy.sparse.csr_array(A), weights=WEIGHTS, ridge=0.3),
        "scaled": gpulev.factor(A * 1e150, weights=WEIGHTS, ridge=0.3e300),
        "wide": gpulev.factor(A.T),
        "sampled": gpulev.sampled_lstsq(A, B, size=9, rng=0),
        "cur": gpulev.cur(A, 3, rng=0),
        "draws": [
            gpulev.sample_rows(WEIGHTS**4, 9, method=m, rng=3) for m in ("multinomial", "hybrid", "without_replacement")
        ],
        "sketches": [gpulev.sketch(A, 5, kind=kind, rng=3) for kind in ("sparse", "gaussian")],
        "estimator": pickle.dumps(Ridge().fit(A, B), 4),
    }
    with open(sys.argv[1], "xb") as file:
        pickle.dump(results, file, 4)

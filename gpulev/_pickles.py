"""Where the classes in pickles of release 0.1.0 are now. Fields added to any of them since need a default."""

import importlib
import sys

_MOVED = {
    "_api.inputs": "_inputs.data",
    "_api.sampling": "_api.row_samples",
    "_api.sampled": "_api.approximate",
    "_algorithms.lstsq": "_algorithms.solve.results",
    "_algorithms.problem": "_algorithms.solve.scaling",
    "_algorithms.factor": "_algorithms.solve.preconditioner",
    "_backends.csr": "_backends.csr_kernels",
}

for _old, _new in _MOVED.items():
    sys.modules[f"gpulev.{_old}"] = importlib.import_module(f"gpulev.{_new}")
vars(importlib.import_module("gpulev._api.least_squares"))["Factorization"] = importlib.import_module(
    "gpulev._api.factorization"
).Factorization

"""Calling gpulev with one backend's arrays, from tests that are written with NumPy's."""

import dataclasses
import importlib
import os

import numpy as np
import pytest
import scipy.sparse

import gpulev
from gpulev._backends import backend_named, library_of

# Just large enough for "auto" to leave plain QR. Tests share this shape, since JAX compiles once for each.
N, D = 6000, 44
ROUTES = ["gram", "sketch_gram", "sketch_iterate", "qr"]
ALL_COMBINATIONS = bool(os.environ.get("GPULEV_ALL_COMBINATIONS"))


def leave_out(slow):
    """Where each combination is a compilation, or runs on the emulator, `make test` takes a sample."""
    if slow and not ALL_COMBINATIONS:
        pytest.skip("`make test-all` runs this combination")


class Backend:
    """`backend.lstsq(a, b)` converts the arguments, checks that results are of the same library, and converts back."""

    def __init__(self, name):
        self.name, self.library = name, "numpy" if name == "compiled" else name

    def array(self, value):
        if self.library == "numpy" or not (isinstance(value, np.ndarray) or scipy.sparse.issparse(value)):
            return value
        if isinstance(value, np.ndarray):
            return backend_named(self.library).asarray(value)
        if self.library == "cupy":
            return importlib.import_module("cupyx.scipy.sparse").csr_matrix(value)
        return importlib.import_module("jax.experimental.sparse").BCOO.from_scipy_sparse(value.tocoo())

    def host(self, value):
        if isinstance(value, gpulev.Factorization):
            return _Converting(self, value)
        if dataclasses.is_dataclass(value):
            public = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
            return dataclasses.replace(value, **{name: self.host(getattr(value, name)) for name in public})
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self.host, value))
        if not hasattr(value, "shape"):
            return value
        assert library_of(value) == self.library
        return backend_named(self.library).to_host(value)

    def __getattr__(self, name):
        return getattr(_Converting(self, gpulev), name)


class _Converting:
    def __init__(self, backend, target):
        self._backend, self._target = backend, target

    def __getattr__(self, name):
        backend, member = self._backend, getattr(self._target, name)

        def call(*arguments, **options):
            options = {name: backend.array(value) for name, value in options.items()}
            return backend.host(member(*map(backend.array, arguments), **options))

        return call if callable(member) else backend.host(member)


def assert_close(value, reference, tolerance):
    """Equal shapes, and an error within the tolerance relative to the norm of the reference."""
    value, reference = np.asarray(value), np.asarray(reference)
    assert value.shape == reference.shape
    size = abs(reference).max(initial=0) or 1
    assert np.linalg.norm((value - reference).ravel() / size) <= tolerance * max(
        np.linalg.norm(reference.ravel() / size), 1
    )

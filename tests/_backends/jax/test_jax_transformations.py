"""Pairs of transformations, in both orders. `make test-transformations` runs the whole table, and others a sample."""

import os

import pytest

from tests.processes import python

pytest.importorskip("jax")

from tests._backends.jax.test_jax import FUNCTIONS
from tests.transformed import PAIRS

TRAINING = [("grad", "vmap"), ("grad", "shard_map"), ("grad", "scan"), ("vmap", "checkpoint")]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_pairs_of_transformations(name):
    pairs = PAIRS
    if not os.environ.get("GPULEV_ALL_TRANSFORMATIONS"):
        pairs = TRAINING if name == "lstsq" else [("grad", "vmap"), PAIRS[(4 * list(FUNCTIONS).index(name) + 2) % 49]]
    cases = [",".join((name, *pair)) for pair in pairs]
    assert python("-m", "tests.transformed", *cases, timeout=60 * len(cases) + 120).split()[-1] == str(len(cases))

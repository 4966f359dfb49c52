"""The JAX settings that gpulev's code is traced under, whatever the caller's are."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def tracing() -> Iterator[None]:
    # The default precision lets a GPU multiply float32 with a 10-bit mantissa.
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield

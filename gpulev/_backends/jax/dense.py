"""Dense block kernels as XLA operations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .. import hashing
from ..base import Array, real_dtype
from ..hashing import Key
from ..kernels import Block, Kernels

_CPU_BLOCK_BYTES = 1 << 22  # stays in the last-level cache between the two products of a gradient
_GPU_BLOCK_BYTES = 1 << 27  # long enough to hide the launches of one turn of a loop


@dataclass(frozen=True)
class XlaKernels(Kernels):
    def block_bytes(self) -> int:
        return _CPU_BLOCK_BYTES if jax.default_backend() == "cpu" else _GPU_BLOCK_BYTES

    def triangle_height(self, columns: int) -> int:
        least = super().triangle_height(columns)
        return least if jax.default_backend() == "cpu" else max(least, _GPU_BLOCK_BYTES // (8 * columns))

    def window(self, a: Any, start: Any, height: int) -> Any:
        return lax.dynamic_slice_in_dim(a, start, height)

    def triangle(self, block: Block, right: Array | None) -> Array:
        # QR wants columns contiguous, and XLA would meet that by copying all of A before the loop. A flat array has
        # no order to pass on.
        flat = lax.optimization_barrier(block.a.ravel())
        return super().triangle(block._replace(a=flat.reshape(block.a.shape)), right)

    def sparse_sketch(self, block: Block, key: Key, size: int, nonzeros: int) -> Array:
        rows = self.beside_targets(self.dense(block), block)
        numbers = self.row_numbers(block)
        targets, values = hashing.sparse_stack(self.backend, key, numbers, size, nonzeros, real_dtype(rows.dtype))

        def add_slot(out: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
            return out.at[slot[0]].add(slot[1][:, None] * rows, mode="promise_in_bounds"), None

        zeros = jnp.zeros_like(rows, shape=(size, rows.shape[1]))
        return self.backend.widen(lax.scan(add_slot, zeros, (targets.T, values.T))[0])

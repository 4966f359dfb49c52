"""Every public function under pairs of JAX's transformations, against NumPy. It runs in a process of its own.

Other JAX libraries patch JAX when they are imported, and `shard_map` needs devices that are set at the start.
"""

import faulthandler
import itertools
import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec

from ._backends.jax.test_jax import FUNCTIONS

TRANSFORMS = ("jit", "vmap", "grad", "jvp", "scan", "checkpoint", "shard_map")
PAIRS = list(itertools.product(TRANSFORMS, repeat=2))
CONSTANT = {"estimate_leverage", "embedding_distortion", "select_columns"}  # whose derivative is zero by definition
# Their rows depend on the number of devices.
SPLIT = {"sample_rows", "sampled_lstsq", "sampled_matmul", "embedding_distortion"}
SECONDS, STEP = 120, 1e-4
RNG = np.random.default_rng(0)
A, V, B = RNG.standard_normal((40, 3)), RNG.standard_normal((40, 3)) / 9, RNG.standard_normal(40)


def base(name, xp):
    """A function from a number to a number, so that any transformation applies to any other's result."""

    def function(t):
        result = FUNCTIONS[name](
            xp.asarray(A) + t * (A if name == "sampled_matmul" else V), xp.asarray(B), jax.random.key(0)
        )
        parts = [result.x, result.residual_norm] if name == "lstsq" else jax.tree.leaves(result)
        return sum(xp.sin(part).sum() for part in parts if part.dtype.kind == "f")

    return function


def transformed(name, f, level):
    jnp, axis = jax.numpy, f"axis{level}"
    if name in ("jit", "grad", "checkpoint"):
        return getattr(jax, name)(f)
    if name == "jvp":
        return lambda t: jax.jvp(f, (t,), (0 * t + 1,))[1]
    mapped = {
        "vmap": jax.vmap(f),
        "scan": lambda ts: jax.lax.scan(lambda _, t: (None, f(t)), None, ts)[1],
        "shard_map": jax.shard_map(
            lambda ts: f(ts[0])[None], in_specs=PartitionSpec(axis), out_specs=PartitionSpec(axis), axis_names={axis}
        ),
    }[name]
    return lambda t: mapped(t + jnp.array([0, 1e-3])).sum()


def by_differences(name, f):
    if name in ("grad", "jvp"):
        return lambda t: (f(t + STEP) - f(t - STEP)) / (2 * STEP)
    return f if name in ("jit", "checkpoint") else lambda t: f(t) + f(t + 1e-3)


def main(cases):
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    mesh = jax.make_mesh((2, 2), ("axis0", "axis1"), (jax.sharding.AxisType.Auto,) * 2)
    for name, outer, inner in (case.split(",") for case in cases):
        print(name, outer, inner, flush=True)
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        split = name in SPLIT and "shard_map" not in (outer, inner)
        expected = by_differences(outer, by_differences(inner, base(name, jax.numpy if split else np)))(0.0)
        if name in CONSTANT and {outer, inner} & {"grad", "jvp"}:
            expected = 0.0
        with jax.set_mesh(mesh if "shard_map" in (outer, inner) else None):
            found = jax.jit(transformed(outer, transformed(inner, base(name, jax.numpy), 0), 1))(0.0)
        assert abs(found - expected) <= 1e-4 * max(abs(expected), 1), (found, expected)
    assert not {"lineax", "equinox", "optax"} & set(sys.modules)
    print(len(cases))


if __name__ == "__main__":
    main(sys.argv[1:])

"""Programs that need their own JAX process: `python -m tests.sharded devices`, or `process PORT NUMBER`."""

import functools
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import gpulev
from bench.reference import problem

from .backends import assert_close

N, D = 64_000, 16
A, B = problem(N, D, 1e9, residual=1e-9)
_MOST_SENT = 4 * 512 * (D + 1)  # entries: a sketch from each device


def job(a, b):
    solution, scores = gpulev.lstsq(a, b), gpulev.estimate_leverage(a, rng=0)
    rows = gpulev.sample_rows(scores, 50, method="without_replacement", rng=0).apply(a)
    return solution.residual_norm, rows, gpulev.sketch(a, 64, rng=0), scores


def more(a, b):
    gradient = jax.grad(lambda b: gpulev.lstsq(a, b, method="gram").x.sum())(b)
    return (
        gpulev.sample_rows(b * b, 50, method="hybrid", rng=0).p_det,
        gpulev.tsqr(a, mode="reduced")[0],
        gpulev.leverage_scores(a),
        gradient,
    )


def run(function, matrix, axis_type):
    """Results of a function on sharded rows, which sends nothing large and leaves per-row results sharded."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    a, b = (jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in (matrix, B))
    with jax.set_mesh(mesh):
        compiled = jax.jit(function).lower(a, b).compile()
    sent = re.findall(
        r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text()
    )
    sizes = [
        math.prod(map(int, re.findall(r"\d+", shape))) for line in sent for shape in re.findall(r"\[(.*?)\]", line)
    ]
    assert 0 < max(sizes) <= _MOST_SENT, sent
    results = compiled(a, b)
    assert all(x.sharding.is_equivalent_to(sharding, x.ndim) for x in results if x.shape[:1] == (N,))
    return results


def compare(results, expected):
    for result, reference in zip(results, expected, strict=True):
        shard = result.addressable_shards[-1]
        assert_close(shard.data, np.asarray(reference)[shard.index], 1e-5)


def main(mode, port=None, number=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if mode == "devices" else 1)
    if mode == "process":
        from jax._src.lib import _jax  # JAX has no option for the address that gloo binds to

        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(number), cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    compare(run(job, A, AxisType.Auto), job(A, B))
    if mode == "devices":
        a = problem(N, D)[0]
        hybrid = gpulev.sample_rows(B * B, 50, method="hybrid", rng=0).p_det
        expected = hybrid, gpulev.tsqr(a, mode="reduced")[0], gpulev.leverage_scores(a), np.linalg.pinv(a).sum(axis=0)
        for axis_type in (AxisType.Auto, AxisType.Explicit):
            compare(run(more, a, axis_type), expected)
    print("agreed")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""`lstsq` beside `dask.array.linalg.lstsq`, on two local worker processes that hold the chunks."""

from __future__ import annotations

import argparse
import logging

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

import gpulev

from .timing import describe_machine, heading, race, row, shape_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", nargs="?", type=shape_of, default=(4_000_000, 100), help="like 4e6x100")
    parser.add_argument("--chunk-rows", type=int, default=125_000)
    options = parser.parse_args()
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    describe_machine()
    heading("shape", "chunks", "solver", "seconds", "over gpulev", "relative gradient")
    with LocalCluster(**workers, **local) as cluster, Client(cluster) as client:
        rng = da.random.default_rng(0)
        a = rng.standard_normal(options.shape, chunks=(options.chunk_rows, -1))
        a, b = client.persist([a, a.sum(axis=1) + rng.standard_normal(len(a), chunks=options.chunk_rows)])
        wait([a, b])
        timed = race({"gpulev": lambda: gpulev.lstsq(a, b).x, "Dask": lambda: da.linalg.lstsq(a, b)[0].compute()})
        for name, (seconds, x) in timed.items():
            r = b - a @ x
            gradient, size, length = da.compute(r @ a, da.linalg.norm(a), da.linalg.norm(r))
            ratio = f"{seconds / timed['gpulev'].seconds:.1f}x"
            row(a.shape, a.numblocks[0], name, seconds, ratio, np.linalg.norm(gradient) / size / length)


if __name__ == "__main__":
    main()

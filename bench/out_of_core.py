"""Solving from a file: reads, memory outside the page cache, and time beside one plain read. Needs Linux."""

from __future__ import annotations

import argparse
import re
import shutil
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

import gpulev

from .reference import Array
from .timing import clocked, describe_machine, heading, relative_error, row

_COLUMNS, _STEP = 200, 50_000


class Counted:
    """A memory map that counts the rows read from it."""

    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype, self.rows_read = array, array.shape, array.dtype, 0

    def __getitem__(self, rows: slice) -> Any:
        self.rows_read += rows.stop - rows.start
        return self.array[rows]


def anonymous_bytes() -> int:
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def write(path: Path, n: int, x: Array) -> Array:
    """Write A, and return b = A x."""
    rng, b = np.random.default_rng(0), np.empty(n)
    with path.open("wb") as file:
        for start in range(0, n, _STEP):
            part = rng.random((min(_STEP, n - start), _COLUMNS))
            b[start : start + _STEP] = part @ x
            part.tofile(file)
    return b


def read_once(path: Path) -> None:
    buffer = bytearray(1 << 24)
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=16)
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="where the file is kept for the while")
    options = parser.parse_args()
    if shutil.disk_usage(options.folder).free < 1.1e9 * options.gigabytes:
        parser.error(f"{options.folder} has no room for {options.gigabytes} GB")
    n, x = int(options.gigabytes * 1e9 / 8 / _COLUMNS), np.arange(1.0, _COLUMNS + 1)
    describe_machine()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = Path(folder) / "a.bin"
        b = write(path, n, x)
        source, done, levels = Counted(np.memmap(path, float, "r", shape=(n, _COLUMNS))), threading.Event(), [0]

        def watch() -> None:
            while not done.wait(0.01):
                levels.append(anonymous_bytes())

        threading.Thread(target=watch, daemon=True).start()
        runs = [(clocked(lambda: gpulev.lstsq(source, b)), clocked(lambda: read_once(path))) for _ in range(4)][1:]
        done.set()
    seconds, plain = np.median([[timed.seconds for timed in run] for run in runs], axis=0)
    heading("shape", "file", "reads", "peak memory of the process", "seconds", "over one plain read", "error in x")
    sizes = f"{options.gigabytes:g} GB", source.rows_read / n / 4, f"{max(levels) / 1e9:.2f} GB"
    row(source.shape, *sizes, seconds, f"{seconds / plain:.1f}x", relative_error(runs[0][0].result.x, x))


if __name__ == "__main__":
    main()

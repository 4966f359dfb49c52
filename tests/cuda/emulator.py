"""Builds a CUDA source for the CPU with emulator.h, and launches its kernels."""

import atexit
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from gpulev._backends.cupy import sources

sanitizer = None  # "address" or "thread", in a process that has preloaded its runtime
concurrent = False  # whether two blocks run at once
launches = {}  # the arguments of each instantiation's launches, described as in emulator.h

_lock = threading.Lock()


class _Share(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in ("body", "arguments")] + [
        (name, ctypes.c_uint) for name in ("first", "step", "blocks", "threads")
    ]


def _siblings(name):
    files = sources.instantiations()
    return [other for other in files if files[other] == files[name]]


@functools.cache
def _built(code, names):
    folder = Path(tempfile.mkdtemp(prefix="gpulev-emulator-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    entries = "".join(
        f'extern "C" void body_{i}(void** values) {{ emulator::call({name}, values); }}\n'
        f'extern "C" void describe_{i}(char* text) {{ emulator::describe({name}, text); }}\n'
        for i, name in enumerate(names)
    )
    # In an unnamed namespace each copy has its own shared memory, and AddressSanitizer guards it.
    (folder / "kernel.cpp").write_text(f'#include "emulator.h"\nnamespace {{\n{code}\n}}\n{entries}')
    flags = ["-O1", "-g", f"-fsanitize={sanitizer}"] if sanitizer else ["-O2"]
    flags += ["-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"] if sanitizer else []  # as a GPU would fault
    command = [
        "g++",
        "-std=c++17",
        "-shared",
        "-fPIC",
        "-pthread",
        "-fno-strict-aliasing",
        "-U_FORTIFY_SOURCE",
        f"-I{Path(__file__).parent}",
        *flags,
    ]
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    subprocess.run([*command, "kernel.cpp", "-o", "0.so"], cwd=folder, check=True, env=plain)
    shutil.copy(folder / "0.so", folder / "1.so")
    return [ctypes.CDLL(str(folder / f"{copy}.so")) for copy in range(2)]


def _described(value):
    if isinstance(value, np.ndarray):
        return f"p{value.itemsize}"
    if isinstance(value, np.uint64) and value == 0:
        return "null"
    return f"{'f' if value.dtype.kind == 'f' else 'i'}{value.itemsize}"


def run(code, name, blocks, threads, arguments):
    """Arguments are NumPy arrays and scalars. A GPU would take wrong ones silently; here they are refused."""
    assert 0 < blocks < 2**31 and 0 < threads <= 1024
    with _lock:
        names = _siblings(name)
        copies, index = _built(code, tuple(names)), names.index(name)
        text, given = ctypes.create_string_buffer(1024), tuple(map(_described, arguments))
        copies[0][f"describe_{index}"](text)
        wanted = text.value.decode().split()
        fits = len(given) == len(wanted) and all(
            mine == theirs or (mine == "null" and theirs[0] == "p") for mine, theirs in zip(given, wanted, strict=True)
        )
        if not fits:
            raise TypeError(f"{name} takes {wanted}, but was launched with {given}")
        launches.setdefault(name, set()).add(given)

        cells = [np.array(x.ctypes.data if isinstance(x, np.ndarray) else x) for x in arguments]
        pointers = np.array([cell.ctypes.data for cell in cells])
        step = 2 if concurrent and blocks > 1 else 1
        bodies = [ctypes.cast(copy[f"body_{index}"], ctypes.c_void_p) for copy in copies]
        shares = [_Share(body, pointers.ctypes.data, i, step, blocks, threads) for i, body in enumerate(bodies)]
        other = copies[1].run_share if step == 2 else None
        copies[0].run_grid(ctypes.byref(shares[0]), other, ctypes.byref(shares[1]))

"""The CUDA sources, and the instantiations of their templates that gpulev launches. Needs no CuPy."""

import functools
from pathlib import Path
from typing import NamedTuple

OPTIONS = ("--std=c++17",)
SECTOR_BYTES = 32  # the least that a GPU reads from its memory
THREADS = 256  # in every block; common.cuh has the same number
C_TYPES = {"float32": "float", "float64": "double", "complex128": "Complex", "int32": "int", "int64": "Offset"}
VECTOR_BYTES = 16  # the most that one instruction loads

_WIDEST_FORTRAN = 2048  # columns whose sectors fill half of the 128 registers that a thread may have
_SAMPLER_KERNELS = ("survey", "shares", "level", "descend", "priorities", "collect")
_CSR_KERNELS = ("times", "adjoint_times", "gradient", "gram", "sketch", "gather")


class Holding(NamedTuple):
    """What a thread of the fused gradient keeps in registers. See gradient.cu."""

    entries: int
    rows: int
    share: int = 1


def holdings(itemsize: int) -> list[Holding]:
    share = SECTOR_BYTES // itemsize
    wide_fortran = Holding(_WIDEST_FORTRAN * share // THREADS, 1, share)
    return [Holding(1, 4), Holding(4, 2), Holding(16, 1), wide_fortran]


def expression(kernel: str, *arguments: object) -> str:
    """The C++ name of an instantiation, from dtypes, integers and flags."""
    return f"{kernel}<{', '.join(C_TYPES.get(str(value), str(value).lower()) for value in arguments)}>"


@functools.cache
def instantiations() -> dict[str, str]:
    """The file of each instantiation. Nothing else can be launched, so compiling these compiles everything."""
    found: dict[str, str] = {}
    for real, itemsize in (("float32", 4), ("float64", 8)):
        widths = 1, VECTOR_BYTES // itemsize
        found |= {
            expression(kernel, real, width): f"{kernel}.cu" for kernel in ("gather", "row_norms") for width in widths
        }
        found |= dict.fromkeys((expression("gram", real, real), expression("times", real)), "products.cu")
        found |= {expression(f"member_{kernel}", real): "members.cu" for kernel in ("qr", "gradient", "norms")}
        found |= {expression(kernel, real): "samplers.cu" for kernel in _SAMPLER_KERNELS}
        found |= {expression("sketch", real, tiled): "sketch.cu" for tiled in (False, True)}
        found |= {expression("gradient", real, *holding, 1): "gradient.cu" for holding in holdings(itemsize)}
        found |= {
            expression("gradient", real, *holding, widths[1]): "gradient.cu" for holding in holdings(itemsize)[1:3]
        }
    found |= dict.fromkeys(("gram<double, float>", "column_sums<double>"), "products.cu")
    found |= dict.fromkeys(("mark<bool>", "select_digit<false>", "select_digit<true>"), "samplers.cu")
    found |= {expression("member_triangular", invert): "members.cu" for invert in (False, True)}
    for value in ("float32", "float64", "complex128"):
        for index in ("int32", "int64"):
            found |= {expression(f"csr_{kernel}", value, index): "csr.cu" for kernel in _CSR_KERNELS}
    return found


def directory() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source(file: str) -> str:
    """The header is pasted in, since CuPy's cache of compiled code does not notice a change in an included file."""
    header, body = ((directory() / name).read_text(encoding="utf-8") for name in ("common.cuh", file))
    return body.replace('#include "common.cuh"', header)

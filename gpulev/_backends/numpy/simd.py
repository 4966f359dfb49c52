"""Explicit vector instructions for numba, as LLVM intrinsics.

The automatic vectoriser leaves short rows to its scalar tail and cannot keep a tile of sums in registers.
These few operations can, at the full register width of the host.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
# A tile of sums is this many rows by up to three vectors: 24 of AVX-512's 32 registers, or 12 of AVX2's 16.
TILE_ROWS = 8 if VECTOR_BYTES == 64 else 4

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FUSED = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_I32, lanes)(None))


def _address(builder: Any, pointer: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    byte_pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte_pointer, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    target = builder.bitcast(builder.gep(pointer, [offset]), byte_pointer)
    builder.call(function, [target, _I32(0), _I32(2), _I32(1)])  # for reading, into the second-level cache


@intrinsic
def at(_: Any, array: Any, row: Any, column: Any) -> Any:
    """A pointer to array[row, column], unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, array, view, arguments[1:])

    return types.CPointer(array.dtype)(array, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Start to fetch pointer[offset]. Any address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, *arguments)

    return types.void(pointer, types.int64), emit


@intrinsic
def splat(_: Any, pointer: Any, value: Any) -> Any:
    """`value` in every lane of a vector of the pointer's type."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[1], vector.lanes)

    return vector(pointer, pointer.dtype), emit


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, arguments[0], arguments[1], context.get_value_type(vector)), align=1)

    return vector(pointer, types.int64), emit


@intrinsic
def load_part(_: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """Read only the first `count` lanes; the others are zero."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, lanes = context.get_value_type(vector), vector.lanes
        numbers = ir.VectorType(_I32, lanes)(list(range(lanes)))
        mask = builder.icmp_signed("<", numbers, _spread(builder, builder.trunc(arguments[2], _I32), lanes))
        address = _address(builder, arguments[0], arguments[1], kind)
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(kind, [address.type, _I32, mask.type, kind]),
            f"llvm.masked.load.v{lanes}f{pointer.dtype.bitwidth}.p0",
        )
        return builder.call(function, [address, _I32(1), mask, kind(None)])

    return vector(pointer, types.int64, types.int64), emit


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(builder, arguments[0], arguments[1], arguments[2].type), align=1)

    return types.void(pointer, types.int64, value), emit


@intrinsic
def mul(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, arguments: builder.fsub(*arguments)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return a(a, b, c), lambda context, builder, signature, arguments: _fma(builder, *arguments)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, lanes = arguments[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            halves = [ir.VectorType(_I32, lanes)(list(range(first, first + lanes))) for first in (0, lanes)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


def tile_product(vectors: int) -> Any:
    """An intrinsic for out[i, :] += sum_t left[i, t] right[t, :], on TILE_ROWS rows of `vectors` vectors.

    Its arguments are (out, its row stride), (left, its strides in i and t), (right, its row stride), the number of
    terms, and (a pointer, a stride) that is prefetched once a term, so that memory is read during the arithmetic.
    """

    @intrinsic
    def product(_: Any, out: Any, left: Any, right: Any, depth: Any, ahead: Any) -> Any:
        vector = Vector(out[0].dtype)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            kind = context.get_value_type(vector)
            (c, c_row), (a, a_row, a_term), (b, b_term), (next_data, next_term) = (
                cgutils.unpack_tuple(builder, arguments[i]) for i in (0, 1, 2, 4)
            )
            cells = [(i, j) for i in range(TILE_ROWS) for j in range(vectors)]
            sums = {cell: cgutils.alloca_once(builder, kind) for cell in cells}
            for cell in cells:
                builder.store(kind(None), sums[cell])
            with cgutils.for_range(builder, arguments[3]) as term:
                _prefetch(builder, next_data, builder.mul(term.index, next_term))
                a_now = builder.gep(a, [builder.mul(term.index, a_term)])
                b_now = builder.gep(b, [builder.mul(term.index, b_term)])
                row = [
                    builder.load(_address(builder, b_now, _I64(j * vector.lanes), kind), align=1)
                    for j in range(vectors)
                ]
                for i in range(TILE_ROWS):
                    entry = builder.load(builder.gep(a_now, [builder.mul(_I64(i), a_row)]))
                    factor = _spread(builder, entry, vector.lanes)
                    for j in range(vectors):
                        builder.store(_fma(builder, factor, row[j], builder.load(sums[i, j])), sums[i, j])
            for i, j in cells:
                offset = builder.add(builder.mul(_I64(i), c_row), _I64(j * vector.lanes))
                address = _address(builder, c, offset, kind)
                builder.store(builder.fadd(builder.load(address, align=1), builder.load(sums[i, j])), address, align=1)

        return types.void(out, left, right, types.int64, ahead), emit

    return product

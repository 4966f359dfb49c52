"""Explicit vector instructions for numba, as LLVM intrinsics.

The automatic vectoriser leaves short rows to its scalar tail and cannot keep a tile of sums in registers.
These few operations can, at the full register width of the host.

An intrinsic runs at compile time. It is given a typing context and the numba *types* of its arguments, and returns a
signature and a function `emit`. That is given the LLVM *values* of the arguments, and writes the instructions. Compiled
code calls an intrinsic without the context, as in `load(pointer, offset)`. Offsets and strides count entries, not
bytes.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

from .jit import NumbaType

# Objects of the compiler.
Context: TypeAlias = Any  # numba's state while it types a function or generates its code
Signature: TypeAlias = Any
Builder: TypeAlias = Any  # llvmlite's writer of instructions
LlvmType: TypeAlias = Any
Value: TypeAlias = Any  # an operand of LLVM's instructions
Values: TypeAlias = Sequence[Value]
Intrinsic: TypeAlias = Callable[..., None]
Definition: TypeAlias = tuple[Signature, Callable[[Context, Builder, Signature, Values], Value]]

# Values that exist only in compiled code.
Pointer: TypeAlias = Any  # to an entry of an array, from `at`; it can be indexed without any check
Lanes: TypeAlias = Any  # the contents of one vector register


def _register_bytes() -> int:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    if "+avx512f" in features:
        return 64
    if "+avx" in features:
        return 32
    return 16


VECTOR_BYTES = _register_bytes()
# A tile of sums is this many rows by up to three vectors: 24 of AVX-512's 32 registers, or 12 of AVX2's 16.
TILE_ROWS = 8 if VECTOR_BYTES == 64 else 4

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_MAY_FUSE = ("contract",)  # lets LLVM join a product and a sum into one instruction


class Vector(types.Type):
    """numba's type for a register full of floats, or for so many `lanes` of them."""

    def __init__(self, dtype: NumbaType, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth if lanes is None else lanes
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba which type of LLVM's stands for a `Vector`."""

    def __init__(self, manager: Context, vector: Vector) -> None:
        entry_type = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(entry_type, vector.lanes))


# Instructions that several intrinsics share


def _emit_splat(builder: Builder, value: Value, lanes: int) -> Value:
    undefined = ir.VectorType(value.type, lanes)(ir.Undefined)
    in_first_lane = builder.insert_element(undefined, value, _I32(0))
    all_from_first_lane = ir.VectorType(_I32, lanes)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _emit_address(builder: Builder, pointer: Value, offset: Value, target_type: LlvmType) -> Value:
    """pointer + offset, as a pointer to another type."""
    return builder.bitcast(builder.gep(pointer, [offset]), target_type.as_pointer())


def _emit_prefetch(builder: Builder, pointer: Value, offset: Value) -> None:
    byte = ir.IntType(8)
    function_type = ir.FunctionType(ir.VoidType(), [byte.as_pointer(), _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    for_reading = _I32(0)
    into_second_level = _I32(2)
    as_data = _I32(1)
    builder.call(function, [_emit_address(builder, pointer, offset, byte), for_reading, into_second_level, as_data])


def _emit_fma(builder: Builder, a: Value, b: Value, c: Value) -> Value:
    return builder.fadd(builder.fmul(a, b, flags=_MAY_FUSE), c, flags=_MAY_FUSE)


def _lane_numbers(first: int, count: int) -> Value:
    """The constant vector first, first + 1, ..."""
    return ir.VectorType(_I32, count)(list(range(first, first + count)))


# Memory


@intrinsic
def at(_: Context, array: NumbaType, row: NumbaType, column: NumbaType) -> Definition:
    """A pointer to array[row, column], unchecked."""

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        view = context.make_array(array)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, array, view, arguments[1:])

    return types.CPointer(array.dtype)(array, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Context, pointer: NumbaType, offset: NumbaType) -> Definition:
    """Start to fetch pointer[offset] into the second-level cache. Any address is harmless."""

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> None:
        _emit_prefetch(builder, *arguments)

    return types.void(pointer, types.int64), emit


@intrinsic
def load(_: Context, pointer: NumbaType, offset: NumbaType) -> Definition:
    """The vector that starts at pointer[offset], which need not be aligned."""
    vector = Vector(pointer.dtype)

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        source, position = arguments
        return builder.load(_emit_address(builder, source, position, context.get_value_type(vector)), align=1)

    return vector(pointer, types.int64), emit


@intrinsic
def load_four(_: Context, pointer: NumbaType, group: NumbaType) -> Definition:
    """The four entries from pointer[4 * group] on, whatever the width of a register."""
    vector = Vector(pointer.dtype, 4)

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        source, position = arguments
        offset = builder.mul(position, _I64(4))
        return builder.load(_emit_address(builder, source, offset, context.get_value_type(vector)), align=1)

    return vector(pointer, types.int64), emit


@intrinsic
def load_part(_: Context, pointer: NumbaType, offset: NumbaType, count: NumbaType) -> Definition:
    """Like `load`, but it reads only the first `count` lanes. The others are zero."""
    vector = Vector(pointer.dtype)

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        source, position, wanted = arguments
        vector_type = context.get_value_type(vector)
        limit = _emit_splat(builder, builder.trunc(wanted, _I32), vector.lanes)
        mask = builder.icmp_signed("<", _lane_numbers(0, vector.lanes), limit)
        address = _emit_address(builder, source, position, vector_type)
        masked_load = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector_type, [address.type, _I32, mask.type, vector_type]),
            f"llvm.masked.load.v{vector.lanes}f{pointer.dtype.bitwidth}.p0",
        )
        alignment = _I32(1)
        zeros = vector_type(None)
        return builder.call(masked_load, [address, alignment, mask, zeros])

    return vector(pointer, types.int64, types.int64), emit


@intrinsic
def store(_: Context, pointer: NumbaType, offset: NumbaType, vector: NumbaType) -> Definition:
    """Write a vector from pointer[offset] on."""

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> None:
        target, position, value = arguments
        builder.store(value, _emit_address(builder, target, position, value.type), align=1)

    return types.void(pointer, types.int64, vector), emit


# Arithmetic, lane by lane unless it says otherwise


@intrinsic
def splat(_: Context, pointer: NumbaType, value: NumbaType) -> Definition:
    """`value` in every lane. The pointer gives only the precision."""
    vector = Vector(pointer.dtype)

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        return _emit_splat(builder, arguments[1], vector.lanes)

    return vector(pointer, pointer.dtype), emit


@intrinsic
def splat_four(_: Context, value: NumbaType) -> Definition:
    """`value` in four lanes of float64."""
    vector = Vector(types.float64, 4)
    return vector(types.float64), lambda context, builder, signature, arguments: _emit_splat(builder, arguments[0], 4)


@intrinsic
def multiply(_: Context, a: NumbaType, b: NumbaType) -> Definition:
    return a(a, b), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def add(_: Context, a: NumbaType, b: NumbaType) -> Definition:
    return a(a, b), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def subtract(_: Context, a: NumbaType, b: NumbaType) -> Definition:
    return a(a, b), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def fma(_: Context, a: NumbaType, b: NumbaType, c: NumbaType) -> Definition:
    """a * b + c, with one rounding where the processor can."""
    return a(a, b, c), lambda context, builder, signature, arguments: _emit_fma(builder, *arguments)


@intrinsic
def sum_lanes(_: Context, vector: NumbaType) -> Definition:
    """The sum of the lanes, by adding the upper half to the lower until one lane is left."""

    def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> Value:
        value = arguments[0]
        lanes = vector.lanes
        while lanes > 1:
            lanes //= 2
            lower = builder.shuffle_vector(value, value, _lane_numbers(0, lanes))
            upper = builder.shuffle_vector(value, value, _lane_numbers(lanes, lanes))
            value = builder.fadd(lower, upper)
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


def register_product(vectors: int) -> Intrinsic:
    """An intrinsic for out[i, :] += sum_t left[i, t] right[t, :], on TILE_ROWS rows of `vectors` vectors.

    This is the innermost kernel of a matrix product: all its sums stay in registers. Its arguments are

    out:    (pointer, stride from row to row)
    left:   (pointer, stride in i, stride in t)
    right:  (pointer, stride in t)
    depth:  the number of terms t
    ahead:  (pointer, stride in t). It is prefetched once a term, so that memory is read during the arithmetic.
    """

    @intrinsic
    def product(
        _: Context, out: NumbaType, left: NumbaType, right: NumbaType, depth: NumbaType, ahead: NumbaType
    ) -> Definition:
        vector = Vector(out[0].dtype)

        def emit(context: Context, builder: Builder, signature: Signature, arguments: Values) -> None:
            vector_type = context.get_value_type(vector)
            out_start, out_row_stride = cgutils.unpack_tuple(builder, arguments[0])
            left_start, left_row_stride, left_term_stride = cgutils.unpack_tuple(builder, arguments[1])
            right_start, right_term_stride = cgutils.unpack_tuple(builder, arguments[2])
            terms = arguments[3]
            ahead_start, ahead_stride = cgutils.unpack_tuple(builder, arguments[4])

            # Start each sum at zero. The sums are variables on the stack, which LLVM moves into registers.
            cells = [(i, j) for i in range(TILE_ROWS) for j in range(vectors)]
            sums = {cell: cgutils.alloca_once(builder, vector_type) for cell in cells}
            for cell in cells:
                builder.store(vector_type(None), sums[cell])

            # Add the outer product of column t of `left` and row t of `right`. Only the loop over t is in the
            # compiled code; Python's loops unroll the rest.
            with cgutils.for_range(builder, terms) as term:
                _emit_prefetch(builder, ahead_start, builder.mul(term.index, ahead_stride))
                left_column = builder.gep(left_start, [builder.mul(term.index, left_term_stride)])
                right_row = builder.gep(right_start, [builder.mul(term.index, right_term_stride)])
                right_vectors = [
                    builder.load(_emit_address(builder, right_row, _I64(j * vector.lanes), vector_type), align=1)
                    for j in range(vectors)
                ]
                for i in range(TILE_ROWS):
                    entry = builder.load(builder.gep(left_column, [builder.mul(_I64(i), left_row_stride)]))
                    factor = _emit_splat(builder, entry, vector.lanes)
                    for j in range(vectors):
                        updated = _emit_fma(builder, factor, right_vectors[j], builder.load(sums[i, j]))
                        builder.store(updated, sums[i, j])

            # Add the sums to `out`.
            for i, j in cells:
                offset = builder.add(builder.mul(_I64(i), out_row_stride), _I64(j * vector.lanes))
                address = _emit_address(builder, out_start, offset, vector_type)
                updated = builder.fadd(builder.load(address, align=1), builder.load(sums[i, j]))
                builder.store(updated, address, align=1)

        return types.void(out, left, right, types.int64, ahead), emit

    return product

"""A 16-wide vector type for Numba.

LLVM's own vectoriser gives up on recurrences, so the kernels spell their vectors out. Sixteen
doubles fill two AVX-512 registers or four AVX2 ones: independent chains of multiply-adds
that hide each other's latency. A scalar operand takes the vector's float type.

A loop that keeps many vectors alive can take the lanes in parts of two registers each, so that
it does not spill.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic

WIDTH = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_PART_BITS = 1024 if "+avx512f" in _FEATURES else 512
_I32 = ir.IntType(32)
_FUSE = ("contract",)  # Allows fused multiply-adds, and no other liberty.


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of floats in registers."""

    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Lanes({dtype}, {width})")


def _part_of(array: Any) -> Lanes:
    return Lanes(array.dtype, min(WIDTH, _PART_BITS // array.dtype.bitwidth))


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def _widen(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    scalar = context.cast(builder, value, given, lanes.dtype)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * lanes.width)


def _lanes_among(arguments: Any) -> Any:
    return next((each for each in arguments if isinstance(each, Lanes)), None)


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_among(signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, lanes) for pair in pairs))

    return generate


def _define(operations: tuple[Any, Any], instruction: str) -> None:
    generate = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for operation in operations:
        type_callable(operation)(lambda context: lambda a, b: _lanes_among((a, b)))
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *operands)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


def _pick(builder: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), chosen, other)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where a < b, and `other` elsewhere, also where either is NaN. Scalars work too."""
    if lanes := _lanes_among((a, b, chosen, other)):
        return lanes(a, b, chosen, other), _elementwise(_pick)
    return types.float64(*[types.float64] * 4), lambda _, builder, __, given: _pick(builder, *given)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """The maximum. A NaN in `a` survives."""
    return a(a, b), _elementwise(lambda builder, x, y: _pick(builder, x, y, y, x))


@intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """The minimum. A NaN in `a` survives."""
    return a(a, b), _elementwise(lambda builder, x, y: _pick(builder, y, x, y, x))


def _llvm_function(name: str, lanes: Lanes) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.v{WIDTH}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(x.type, [x.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return _elementwise(emit)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    """The absolute value."""
    return a(a), _llvm_function("fabs", a)


@intrinsic
def root(typing: Any, a: Any) -> Any:
    """The square root."""
    return a(a), _llvm_function("sqrt", a)


@intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), _elementwise(emit)


def _across_lanes(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        for half in (8, 4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, [lane ^ half for lane in range(WIDTH)]))
        return builder.extract_element(x, _I32(0))

    return _elementwise(emit)


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """The sum over lanes."""
    return a.dtype(a), _across_lanes(lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def lane_min(typing: Any, a: Any) -> Any:
    """The least value in any lane."""
    return a.dtype(a), _across_lanes(lambda builder, x, y: _pick(builder, x, y, x, y))


@intrinsic
def neighbour(typing: Any, a: Any, offset: Any) -> Any:
    """Lane i gets the value of lane i + offset, around the ring. `offset` is ± a power of two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, wanted = values
        result = vector
        # Once loops are unrolled the offset is constant, and one shuffle remains.
        for step in (1, -1, 2, -2, 4, -4, 8, -8):
            moved = _shuffle(builder, vector, [(lane + step) % WIDTH for lane in range(WIDTH)])
            result = builder.select(
                builder.icmp_signed("==", wanted, wanted.type(step)), moved, result
            )
        return result

    return a(a, types.intp), generate


@intrinsic
def split_exponent(typing: Any, a: Any) -> Any:
    """(n, 2ⁿ) for the whole number n nearest `a`, which must lie in the float type's range."""
    fraction, bias = (52, 1023) if a.dtype.bitwidth == 64 else (23, 127)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        integers = ir.VectorType(ir.IntType(a.dtype.bitwidth), x.type.count)
        # Adding this rounds x, and leaves the biased exponent in the lowest bits.
        magic = ir.Constant(x.type, [float(2**fraction + bias)] * x.type.count)
        shifted = builder.fadd(x, magic)
        bits = builder.shl(builder.bitcast(shifted, integers), integers([fraction] * x.type.count))
        parts = [builder.fsub(shifted, magic), builder.bitcast(bits, x.type)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(a, 2)(a), generate


@intrinsic
def split_mantissa(typing: Any, a: Any) -> Any:
    """(n, m) with a = m·2ⁿ and 1 ≤ m < 2, for a positive `a` that is not subnormal."""
    fraction, bias = (52, 1023) if a.dtype.bitwidth == 64 else (23, 127)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        integers = ir.VectorType(ir.IntType(a.dtype.bitwidth), x.type.count)

        def floats(bits: Any, exponent: int) -> Any:
            """Bits as the fraction of floats with this exponent."""
            top = integers([(exponent + bias) << fraction] * x.type.count)
            return builder.bitcast(builder.or_(bits, top), x.type)

        bits = builder.bitcast(x, integers)
        biased = floats(builder.lshr(bits, integers([fraction] * x.type.count)), fraction)
        exponent = builder.fsub(biased, x.type([float(2**fraction + bias)] * x.type.count))
        mantissa = floats(builder.and_(bits, integers([2**fraction - 1] * x.type.count)), 0)
        return context.make_tuple(builder, signature.return_type, [exponent, mantissa])

    return types.UniTuple(a, 2)(a), generate


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: Lanes) -> Any:
    """A vector pointer to array[index], where missing trailing indices are zero."""
    (array, index) = values[:2]
    (array_type, kind) = signature.args[:2]
    parts = cgutils.unpack_tuple(builder, index) if isinstance(kind, types.BaseTuple) else [index]
    kinds = kind if isinstance(kind, types.BaseTuple) else [kind]
    indices = [context.cast(builder, *pair, types.intp) for pair in zip(parts, kinds, strict=True)]
    indices += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(indices))
    view = context.make_array(array_type)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_type, view, indices)
    return builder.bitcast(pointer, context.get_value_type(lanes).as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _address(context, builder, signature, values, signature.return_type)
    return builder.load(pointer, align=4)


def _spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _widen(context, builder, values[1], signature.args[1], signature.return_type)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """WIDTH consecutive values, starting at array[index]. Nothing checks the bounds."""
    return Lanes(array.dtype)(array, index), _load


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or WIDTH copies of a scalar, starting at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = value if isinstance(value, Lanes) else Lanes(array.dtype)
        vector = _widen(context, builder, values[2], value, lanes)
        builder.store(vector, _address(context, builder, signature, values, lanes), align=4)
        return context.get_dummy_value()

    return types.void(array, index, value), generate


@intrinsic
def spread(typing: Any, like: Any, value: Any) -> Any:
    """WIDTH copies of a scalar, in the float type of the array `like`."""
    return Lanes(like.dtype)(like, value), _spread


@intrinsic
def part_width(typing: Any, like: Any) -> Any:
    """The lanes in one part, for the float type of the array `like`."""
    width = _part_of(like).width
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def load_part(typing: Any, array: Any, index: Any) -> Any:
    """As `load`, for one part."""
    return _part_of(array)(array, index), _load


@intrinsic
def spread_part(typing: Any, like: Any, value: Any) -> Any:
    """As `spread`, for one part."""
    return _part_of(like)(like, value), _spread


@intrinsic
def push_part(typing: Any, whole: Any, part: Any) -> Any:
    """Drop the first part of a vector, and append another. Pushing all in turn joins them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        repeated = _shuffle(builder, values[1], [lane % part.width for lane in range(WIDTH)])
        order = ir.VectorType(_I32, WIDTH)(list(range(part.width, part.width + WIDTH)))
        return builder.shuffle_vector(values[0], repeated, order)

    return whole(whole, part), generate


@intrinsic
def as_written(typing: Any) -> Any:
    """Keep LLVM from unrolling or vectorising the enclosing loops. It emits no instruction.

    On loops that only move data to and from lanes, or go through the parts, those passes gain
    nothing and take most of the compile time.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        marker = ir.InlineAsm(kind, "", "", side_effect=True)
        builder.call(marker, [], attrs=("convergent", "nounwind"))
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set x86's float control word and return the old one. Other processors need nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]
        old = cgutils.alloca_once(builder, _I32)
        new = cgutils.alloca_once_value(builder, values[0])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, output_index in (("stmxcsr", old), ("ldmxcsr", new)):
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(output_index, cgutils.voidptr_t)])
        return builder.load(old)

    return types.uint32(types.uint32), generate


# The default mode, but subnormal numbers count as zero: far tails would be a hundred times slower.
FLUSH_SUBNORMALS = 0x9FC0

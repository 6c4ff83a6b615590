"""Several numbers that Numba treats as one: a weight under each step size, or for each class.

The operators are LLVM's on `<width x double>`, which it fits to whatever the processor has.
None is reordered or fused unasked, so a lane's bits depend neither on the other lanes nor on
the width. `where` and `any_lane` also take plain numbers, so one kernel serves both.
"""

import ctypes
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from shufflevr.jit.kernels.numba_names import (
    Conversion,
    NativeValue,
    PrimitiveModel,
    StructModel,
    intrinsic,
    ir,
    lower_builtin,
    lower_cast,
    register_model,
    type_callable,
    types,
    unbox,
)
from shufflevr.support.arrays import Vector

WIDTH = 8  # one cache line, and one AVX-512 register
_DOUBLE, _WORD, _LONG = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class _OfWidth(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        # Between the turns of a loop, LLVM keeps a vector of any other size number by number.
        self.held_width = 1 << (width - 1).bit_length()
        super().__init__(f"{type(self).__name__}{width}")


class LanesType(_OfWidth):
    """A variable may start as a plain number and become lanes."""

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


class MaskType(_OfWidth):
    pass


class LaneArrayType(_OfWidth):
    pass


@register_model(LanesType)
@register_model(MaskType)
class _VectorModel(PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = _DOUBLE if isinstance(kind, LanesType) else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(element, kind.held_width))


@register_model(LaneArrayType)
class _ArrayModel(StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(types.float64)), ("length", types.intp)]
        super().__init__(manager, kind, members)


@cache
def _lane_type(kind: type, width: int) -> Any:
    return kind(width)


def array_address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # it is empty or read-only. This way takes three times as long.
        return int(array.ctypes.data)


class _View:
    """What Numba needs to know of an array that a kernel is to see as lanes."""

    def __init__(self, array: Vector, kind: type) -> None:
        if array.dtype != np.float64 or not array.flags.c_contiguous:
            raise TypeError("Lanes must lie side by side, in float64.")
        self._keep_alive, self.address, self.length = array, array_address(array), len(array)
        self._numba_type_ = _lane_type(kind, array.shape[-1])


def as_lanes(array: Vector | None) -> Any:
    """Let a kernel index a matrix by row, and get lanes. A vector stays a vector."""
    return array if array is None or array.ndim == 1 else _View(array, LaneArrayType)


def as_number(value: float | Vector) -> Any:
    """Let a kernel see a vector as one number in lanes. A number stays a number."""
    return _View(value, LanesType) if isinstance(value, np.ndarray) else float(value)


def _resized(builder: Any, vector: Any, width: int) -> Any:
    """Drop the last lanes, or add lanes that hold nothing."""
    count = vector.type.count
    if count == width:
        return vector
    places = ir.VectorType(_WORD, width)([min(k, count) for k in range(width)])
    return builder.shuffle_vector(vector, vector.type(ir.Undefined), places)


def _read(c: Any, view: Any, name: str) -> Any:
    attribute = c.pyapi.object_getattr_string(view, name)
    number = c.pyapi.long_as_longlong(attribute)
    c.pyapi.decref(attribute)
    return number


@unbox(LaneArrayType)
def _unbox_array(kind: Any, view: Any, c: Any) -> Any:
    array = c.context.make_helper(c.builder, kind)
    array.data = c.builder.inttoptr(_read(c, view, "address"), _DOUBLE.as_pointer())
    array.length = _read(c, view, "length")
    return NativeValue(array._getvalue())


@unbox(LanesType)
def _unbox_number(kind: Any, view: Any, c: Any) -> Any:
    pointer = ir.VectorType(_DOUBLE, kind.width).as_pointer()
    place = c.builder.inttoptr(_read(c, view, "address"), pointer)
    return NativeValue(_resized(c.builder, c.builder.load(place, align=8), kind.held_width))


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _spread(context: Any, builder: Any, source: Any, kind: Any, value: Any) -> Any:
    empty = context.get_value_type(kind)(ir.Undefined)
    number = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(empty, number, _WORD(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_WORD, kind.held_width)(None))


def _define(function: Any, typer: Callable[..., Any], *pattern: Any) -> Callable[[Any], Any]:
    """Teach Numba `function`: `typer` gives its signature, and the decorated one its code."""
    type_callable(function)(lambda _: typer)
    return lower_builtin(function, *pattern)


def _among(kind: type, *arguments: Any) -> Any:
    return next((argument for argument in arguments if isinstance(argument, kind)), None)


def _elementwise(function: Any, count: int, takes: type, gives: type, emit: Any) -> None:
    def of_two(a: Any, b: Any) -> Any:
        kind = _among(takes, a, b)
        return gives(kind.width)(*[kind] * count) if kind else None

    typer = of_two if count == 2 else lambda a: of_two(a, a)
    _define(function, typer, *[takes] * count)(lambda _, builder, __, args: emit(builder, *args))


def declared(builder: Any, name: str, kind: Any) -> Any:
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _llvm(builder: Any, name: str, *arguments: Any, gives: Any = None) -> Any:
    vector = arguments[-1].type
    kind = ir.FunctionType(gives or vector, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.count}f64"
    return builder.call(declared(builder, full_name, kind), arguments)


def _instruction(name: str) -> Any:
    return lambda builder, *operands: getattr(builder, name)(*operands)


def _comparison(sign: str) -> Any:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _elementwise(_function, 2, LanesType, LanesType, _instruction(_emit))
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _elementwise(getattr(operator, _name), 2, LanesType, MaskType, _comparison(_sign))
_elementwise(operator.neg, 1, LanesType, LanesType, _instruction("fneg"))
_elementwise(abs, 1, LanesType, LanesType, lambda builder, a: _llvm(builder, "fabs", a))
_elementwise(operator.and_, 2, MaskType, MaskType, _instruction("and_"))
_elementwise(operator.or_, 2, MaskType, MaskType, _instruction("or_"))


def _place(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    data = builder.extract_value(arguments[0], 0)
    index = context.cast(builder, arguments[1], kinds[1], types.intp)
    place = builder.gep(data, [builder.mul(index, index.type(kinds[0].width))])
    return builder.bitcast(place, ir.VectorType(_DOUBLE, kinds[0].width).as_pointer())


def _type_load(array: Any, index: Any) -> Any:
    if isinstance(array, LaneArrayType) and isinstance(index, types.Integer):
        return LanesType(array.width)(array, index)
    return None


def _type_store(array: Any, index: Any, _: Any) -> Any:
    load = _type_load(array, index)
    return types.none(array, index, load.return_type) if load else None


def _type_length(array: Any) -> Any:
    return types.intp(array) if isinstance(array, LaneArrayType) else None


@_define(operator.getitem, _type_load, LaneArrayType, types.Integer)
def _load(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    lanes = builder.load(_place(context, builder, sig.args, arguments), align=8)
    return _resized(builder, lanes, sig.return_type.held_width)


@_define(operator.setitem, _type_store, LaneArrayType, types.Integer, LanesType)
def _store(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    lanes = _resized(builder, arguments[2], sig.args[0].width)
    builder.store(lanes, _place(context, builder, sig.args, arguments), align=8)
    return context.get_dummy_value()


@_define(len, _type_length, LaneArrayType)
def _length(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def address(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    """Emit the address of `array[index]`, for lanes or for a contiguous array."""
    if isinstance(kinds[0], LaneArrayType):
        return _place(context, builder, kinds, arguments)
    data = context.make_array(kinds[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], kinds[1], types.intp)])


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b`, lane by lane."""
    wide = _among(_OfWidth, condition, a, b)
    kind = LanesType(wide.width) if wide else types.float64
    return kind(condition, kind, kind), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def any_lane(_: Any, condition: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        if not isinstance(condition, MaskType):
            return arguments[0]
        bits, mask = ir.IntType(condition.width), _resized(builder, arguments[0], condition.width)
        return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))

    return types.boolean(condition), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""
    kind = _among(LanesType, a, b, c)
    return kind(kind, kind, kind), lambda _, builder, __, args: _llvm(builder, "fmuladd", *args)


@intrinsic
def call_per_lane(_: Any, address: Any, x: Any, y: Any) -> Any:
    """Call a C function of two doubles, on each lane of x or on a plain x."""
    kind = x if isinstance(x, LanesType) else types.float64

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        shape = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLE]).as_pointer()
        function, result = builder.inttoptr(args[0], shape), args[1]
        if not isinstance(kind, LanesType):
            return builder.call(function, args[1:])
        for lane in map(_WORD, range(kind.width)):
            value = builder.call(function, [builder.extract_element(args[1], lane), args[2]])
            result = builder.insert_element(result, value, lane)
        return result

    return kind(types.int64, kind, types.float64), generate


@intrinsic
def root(_: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, args: _llvm(builder, "sqrt", *args)


@intrinsic
def lane_sum(_: Any, a: Any) -> Any:
    """Add the lanes up from first to last."""
    a = a if isinstance(a, LanesType) else LanesType(1)

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        lanes = _resized(builder, args[0], a.width)
        return _llvm(builder, "vector.reduce.fadd", _DOUBLE(0), lanes, gives=_DOUBLE)

    return types.float64(a), generate


@intrinsic
def lane_max(_: Any, a: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _llvm(
            builder, "vector.reduce.fmax", _resized(builder, args[0], a.width), gives=_DOUBLE
        )

    return types.float64(a), generate


@intrinsic
def lane_numbers(_: Any, like: Any) -> Any:
    """0, 1, 2 and so on."""
    numbers = [float(k) for k in range(like.held_width)]
    return like(like), lambda _, __, ___, args: args[0].type(numbers)


def _on_bits(shift: Any) -> Any:
    @intrinsic
    def shifted(_: Any, a: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            words = ir.VectorType(_LONG, a.held_width)
            bits = shift(builder, builder.bitcast(args[0], words), words([52] * a.held_width))
            return builder.bitcast(bits, args[0].type)

        return a(a), generate

    return shifted


def _exponent_to_units(builder: Any, bits: Any, places: Any) -> Any:
    two_to_52 = bits.type([0x433 << 52] * bits.type.count)
    return builder.or_(builder.lshr(bits, places), two_to_52)


# Between a power of two, 2^k, and the float 2^52 + 1023 + k, whose last bits hold its exponent.
EXPONENT_OFFSET = 2.0**52 + 1023
power_of_two = _on_bits(_instruction("shl"))
offset_exponent = _on_bits(_exponent_to_units)


@intrinsic
def in_groups(_: Any, array: Any) -> Any:
    """See an array of one lane, from `memory.zeros`, as WIDTH entries at a time."""
    kind = LaneArrayType(WIDTH)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        length = builder.add(builder.extract_value(arguments[0], 1), _LONG(WIDTH - 1))
        return builder.insert_value(arguments[0], builder.udiv(length, _LONG(WIDTH)), 1)

    return kind(array), generate

"""Entrywise arithmetic on arrays, with one loop for a whole expression.

An operation whose result only feeds another entrywise one is deferred: it just collects its
operands. The last operation then works out each entry in the order written. That saves a
temporary array per operation, which is most of the time of an update.
"""

from collections.abc import Callable, Sequence
from typing import Any

from numba import types
from numba.extending import models, register_model

from shufflevr.jit.compiler.forms import ENTRYWISE, Typed, find, typed_call
from shufflevr.jit.compiler.kinds import UNKNOWN, unified, value_kind
from shufflevr.jit.compiler.numba_internals import cgutils, empty_array


class Deferred(types.Type):
    """The operands of `operation`, which would give an array of the type `array`."""

    def __init__(self, operation: str, operands: Sequence[Any], array: Any) -> None:
        self.operation, self.operands, self.array = operation, tuple(operands), array
        self.kind = value_kind(array)
        super().__init__(f"deferred({operation}, {self.operands})")

    def unify(self, typing: Any, other: Any) -> Any:
        """In a loop, an operand may turn out to be a float where it began as an integer."""
        if not isinstance(other, Deferred):
            return None
        operands = [unified([*pair]) for pair in zip(self.operands, other.operands, strict=True)]
        return None if None in operands else deferred(typing, self.operation, operands)


@register_model(Deferred)
class _Operands(models.StructModel):
    def __init__(self, manager: Any, kind: Deferred) -> None:
        super().__init__(manager, kind, [(f"o{k}", each) for k, each in enumerate(kind.operands)])


def _operand_array(operand: Any) -> Any:
    if isinstance(operand, Deferred):
        return operand.array
    return operand if isinstance(operand, types.Array) else None


def has_array(given: Sequence[Any]) -> bool:
    return any(_operand_array(operand) is not None for operand in given)


def _on_entries(typing: Any, operation: str, operands: Sequence[Any]) -> Typed | None:
    entries = [array.dtype if (array := _operand_array(each)) else each for each in operands]
    form = find(ENTRYWISE[operation], entries)
    return None if form is None else typed_call(typing, form.version, entries)


def deferred(typing: Any, operation: str, given: Sequence[Any]) -> Deferred | None:
    """Return None unless the operation is listed, and no array would be broadcast."""
    operands = [*map(types.unliteral, given)]
    dimensions = {array.ndim for array in map(_operand_array, operands) if array is not None}
    entry = _on_entries(typing, operation, operands)
    if entry is None or dimensions not in ({1}, {2}):
        return None
    array = types.Array(entry.result, dimensions.pop(), "C")
    return None if value_kind(array) == UNKNOWN else Deferred(operation, operands, array)


def collect(expression: Deferred) -> Typed:
    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        packed = cgutils.make_anonymous_struct(builder, values)
        context.nrt.incref(builder, expression, packed)
        return packed

    return Typed(expression, emit)


def evaluate(expression: Deferred) -> Typed:
    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        return _Loop(context, builder, expression, values).into_new_array()._getvalue()

    return Typed(expression.array, emit)


def evaluate_into(expression: Deferred, target: Any, position: int) -> Typed | None:
    """Store the result in the array that is the argument at `position`, as `+=` and `out=` do."""
    if value_kind(target) != expression.kind or not getattr(target, "mutable", False):
        return None

    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        _Loop(context, builder, expression, values).into(target, values[position])
        context.nrt.incref(builder, target, values[position])
        return values[position]

    return Typed(target, emit)


def new_array(context: Any, builder: Any, array: Any, shape: Sequence[Any]) -> Any:
    return empty_array(context, builder, array, list(shape))


def raise_if(context: Any, builder: Any, condition: Any) -> None:
    with cgutils.if_unlikely(builder, condition):
        context.call_conv.return_user_exc(builder, RuntimeError, ())


Entry = Callable[[Sequence[Any]], Any]  # generates the entry at some indices


class _Loop:
    """Generates the code that evaluates one expression."""

    def __init__(self, context: Any, builder: Any, expression: Deferred, values: Any) -> None:
        self._context, self._builder, self._result = context, builder, expression.array
        self._arrays: list[tuple[Any, Any]] = []  # the type and the fields of each that is read
        self._entry = self._combine(expression, values)
        self._shape = cgutils.unpack_tuple(builder, self._arrays[0][1].shape)
        for _, array in self._arrays[1:]:
            self._require_shape(array)

    def into_new_array(self) -> Any:
        result = new_array(self._context, self._builder, self._result, self._shape)
        self._fill(self._result, result, self._entry)
        return result

    def into(self, kind: Any, value: Any) -> None:
        """NumPy reads an operand that overlaps the target as if it were a copy."""
        context, builder = self._context, self._builder
        target = context.make_array(kind)(context, builder, value)
        self._require_shape(target)
        if all(each.layout == "C" for each, _ in [(kind, target), *self._arrays]):
            with builder.if_else(self._overlaps(target), likely=False) as (overlapping, apart):
                with overlapping:
                    self._through_a_copy(kind, target)
                with apart:
                    self._fill(kind, target, self._entry)
        else:
            self._through_a_copy(kind, target)

    def _through_a_copy(self, kind: Any, target: Any) -> None:
        result = self.into_new_array()
        self._fill(kind, target, self._reader(self._result, result))
        self._context.nrt.decref(self._builder, self._result, result._getvalue())

    def _overlaps(self, target: Any) -> Any:
        """Tell whether an operand shares memory with the target, and starts elsewhere."""
        builder, found = self._builder, cgutils.false_bit

        def span(array: Any) -> tuple[Any, Any]:
            start = builder.ptrtoint(array.data, cgutils.intp_t)
            return start, builder.add(start, builder.mul(array.nitems, array.itemsize))

        start, end = span(target)
        for other_start, other_end in (span(array) for _, array in self._arrays):
            meet = builder.and_(
                builder.icmp_unsigned("<", other_start, end),
                builder.icmp_unsigned("<", start, other_end),
            )
            shifted = builder.icmp_unsigned("!=", start, other_start)
            found = builder.or_(found, builder.and_(meet, shifted))
        return found

    def _combine(self, expression: Deferred, values: Any) -> Entry:
        context, builder = self._context, self._builder
        parts = [*map(self._operand, expression.operands, values)]
        call = _on_entries(context.typing_context, expression.operation, expression.operands)
        assert call is not None
        return lambda indices: call.emit(context, builder, [part(indices) for part in parts])

    def _operand(self, kind: Any, value: Any) -> Entry:
        if isinstance(kind, Deferred):
            places = range(len(kind.operands))
            return self._combine(kind, [self._builder.extract_value(value, k) for k in places])
        if not isinstance(kind, types.Array):
            return lambda indices: value
        array = self._context.make_array(kind)(self._context, self._builder, value)
        self._arrays.append((kind, array))
        return self._reader(kind, array)

    def _reader(self, kind: Any, array: Any) -> Entry:
        context, builder = self._context, self._builder
        return lambda indices: context.unpack_value(
            builder, kind.dtype, cgutils.get_item_pointer(context, builder, kind, array, indices)
        )

    def _fill(self, kind: Any, array: Any, entry: Entry) -> None:
        context, builder = self._context, self._builder
        with cgutils.loop_nest(builder, self._shape, cgutils.intp_t) as indices:
            place = cgutils.get_item_pointer(context, builder, kind, array, indices)
            context.pack_value(builder, kind.dtype, entry(indices), place)

    def _require_shape(self, array: Any) -> None:
        builder = self._builder
        for ours, its in zip(self._shape, cgutils.unpack_tuple(builder, array.shape), strict=True):
            raise_if(self._context, builder, builder.icmp_signed("!=", ours, its))

"""`reversed`. Like Python's, it reads each item only when its turn comes, and can be used once."""

from typing import Any

from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from shufflevr.jit.compiler.forms import allow, listed
from shufflevr.jit.compiler.numba_internals import RefType, cgutils, iternext_impl


class Backwards(types.SimpleIteratorType):
    def __init__(self, items: Any) -> None:
        self.items = items
        super().__init__(f"backwards({items})", items.dtype)


@register_model(Backwards)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Backwards) -> None:
        members = [("items", kind.items), ("left", types.EphemeralPointer(types.intp))]
        super().__init__(manager, kind, members)


@intrinsic
def _backwards(_: Any, items: Any) -> Any:
    kind = Backwards(items)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        iterator = context.make_helper(builder, kind)
        length = context.get_function(len, types.intp(items))(builder, arguments)
        iterator.items, iterator.left = arguments[0], cgutils.alloca_once_value(builder, length)
        context.nrt.incref(builder, items, arguments[0])
        return iterator._getvalue()

    return kind(items), generate


@lower_builtin("iternext", Backwards)
@iternext_impl(RefType.NEW)
def _next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    (kind,) = signature.args
    iterator = context.make_helper(builder, kind, arguments[0])
    left = builder.load(iterator.left)
    result.set_valid(is_valid := builder.icmp_signed(">", left, left.type(0)))
    with builder.if_then(is_valid):
        place = builder.sub(left, left.type(1))
        builder.store(place, iterator.left)
        # A list that has grown too short makes this raise.
        shape = kind.yield_type(kind.items, types.intp)
        result.yield_(context.compile_internal(builder, _item, shape, [iterator.items, place]))


def _item(items: Any, place: int) -> Any:
    return items[place]


allow("reversed", "vector|indices|list", _backwards)


@listed("reversed", "range")
def _reversed_range(items: range) -> range:
    return range(items.start + (len(items) - 1) * items.step, items.start - items.step, -items.step)

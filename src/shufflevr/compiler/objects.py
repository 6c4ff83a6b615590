"""How an object's attributes and an order in blocks look to compiled code."""

from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    models,
    reflect,
    register_model,
    unbox,
)

VECTOR, ROWS = types.float64[::1], types.int64[::1]


class Object(types.Type):
    """Some attributes of a Python object. They are read at the call, and written back after it."""

    mutable = True

    def __init__(self, fields: dict[str, Any], written: frozenset[str] = frozenset()) -> None:
        self.fields, self.written = fields, written
        super().__init__(f"{type(self).__name__}({fields}, {sorted(written)})")

    @property
    def record(self) -> Any:
        """The fields, and then the Python object."""
        return types.Tuple((*self.fields.values(), types.voidptr))


class Problem(Object):
    pass


@register_model(Object)
@register_model(Problem)
class _Pointer(models.PrimitiveModel):
    """To the call's own stack, so that handing the object on counts no references."""

    def __init__(self, manager: Any, kind: Object) -> None:
        super().__init__(manager, kind, manager[kind.record].get_value_type().as_pointer())


def slot(builder: Any, kind: Object, pointer: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, pointer, 0, list(kind.fields).index(name))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Object

    def generic_resolve(self, kind: Object, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(Object)
def _get(context: Any, builder: Any, kind: Object, pointer: Any, name: str) -> Any:
    value = builder.load(slot(builder, kind, pointer, name))
    context.nrt.incref(builder, kind.fields[name], value)
    return value


@lower_setattr_generic(Object)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (pointer, value) = signature.args, arguments
    field, place = kind.fields[name], slot(builder, kind, pointer, name)
    value, earlier = context.cast(builder, value, given, field), builder.load(place)
    context.nrt.incref(builder, field, value)
    builder.store(value, place)
    context.nrt.decref(builder, field, earlier)


@unbox(Object)
def _unbox_object(kind: Object, source: Any, c: Any) -> Any:
    pointer = cgutils.alloca_once(c.builder, c.context.get_value_type(kind.record), zfill=True)
    c.builder.store(source, cgutils.gep_inbounds(c.builder, pointer, 0, len(kind.fields)))
    failed, cleanups = cgutils.false_bit, []
    for name, field in kind.fields.items():
        attribute = c.pyapi.object_getattr_string(source, name)
        native = c.unbox(field, attribute)
        cleanups += [*filter(None, [native.cleanup]), partial(c.pyapi.decref, attribute)]
        c.builder.store(native.value, slot(c.builder, kind, pointer, name))
        failed = c.builder.or_(failed, native.is_error)

    def release() -> None:
        for cleanup in cleanups:
            cleanup()
        c.context.nrt.decref(c.builder, kind.record, c.builder.load(pointer))

    return NativeValue(pointer, is_error=failed, cleanup=release)


@reflect(Object)
def _write_back(kind: Object, pointer: Any, c: Any) -> None:
    source = c.builder.extract_value(c.builder.load(pointer), len(kind.fields))
    with cgutils.if_likely(c.builder, c.builder.not_(c.pyapi.c_api_error())):
        for name in sorted(kind.written):
            boxed = c.box(kind.fields[name], _get(c.context, c.builder, kind, pointer, name))
            c.pyapi.object_setattr_string(source, name, boxed)
            c.pyapi.decref(boxed)


class Blocks(types.List):
    """A list of blocks, cut from (rows, size). Numba would check a Python list item by item."""

    def __init__(self) -> None:
        super().__init__(ROWS)
        self.name = "blocks"

    @property
    def key(self) -> str:
        return self.name


register_model(Blocks)(models.ListModel)


def _cut(rows: Any, size: int) -> Any:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


@unbox(Blocks)
def _unbox_blocks(kind: Blocks, source: Any, c: Any) -> Any:
    kinds = (ROWS, types.int64)
    parts = [c.unbox(k, c.pyapi.tuple_getitem(source, n)).value for n, k in enumerate(kinds)]
    failed, value = c.pyapi.call_jit_code(_cut, types.List(ROWS)(*kinds), parts)
    c.context.nrt.decref(c.builder, ROWS, parts[0])
    return NativeValue(value, is_error=failed)

"""How `self`, `problem` and an order in batches look to compiled code."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

from numba import types
from numba.extending import NativeValue, models, reflect, register_model, unbox

from shufflevr.jit.compiler import advice
from shufflevr.jit.compiler.forms import Typed
from shufflevr.jit.compiler.kinds import INDICES, UNKNOWN, present, unified, value_kind
from shufflevr.jit.compiler.numba_internals import cgutils

SHARED_LIST = "two attributes hold one list"  # set on the Python object after such a call
_NEVER_STORED = (UNKNOWN, "object", "problem", "dict", "range", "slice", "iterator", "dtype")


class Refused(Exception):
    """An operation has no form for the types that it is given."""


class Widen(Exception):
    """A field is given a value that its type so far cannot hold. Compile again with this one."""

    def __init__(self, name: str, wider: Any) -> None:
        self.field, self.wider = name, wider


def entry_name(dictionary: str, key: str) -> str:
    return f"{dictionary}[{key!r}]"


class Object(types.Type):
    """Some attributes of a Python object. They are read at the call, and written back after it.

    Each entry of an attribute that is a dict is a field of its own, under its `entry_name`.
    With `dictionary`, the same fields stand for that attribute.
    """

    mutable = True

    def __init__(
        self, fields: dict[str, Any], dictionaries: tuple[str, ...] = (), dictionary: str = ""
    ) -> None:
        self.fields, self.dictionaries, self.dictionary = fields, dictionaries, dictionary
        self.kind = "dict" if dictionary else type(self).__name__.lower()
        super().__init__(f"{type(self).__name__}({fields}, {dictionaries}, {dictionary})")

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


def load(holder: Object, name: str, *, private: bool = False) -> Typed:
    if name in holder.dictionaries:
        view = Object(holder.fields, holder.dictionaries, name)
        return Typed(view, lambda context, builder, values: values[0])
    is_hidden = isinstance(holder, Problem) and name.startswith("_") and not private
    if name not in holder.fields or is_hidden:
        owner = "problem" if isinstance(holder, Problem) else "self"
        raise Refused(f"{owner}.{name} cannot be read here. Keep a copy on self, set in start")

    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        value = builder.load(slot(builder, holder, values[0], name))
        context.nrt.incref(builder, holder.fields[name], value)
        return value

    return Typed(holder.fields[name], emit)


def store(holder: Object, name: str, given: Any) -> Typed:
    plain = types.unliteral(given)
    kind, field = value_kind(plain), holder.fields.get(name, types.none)
    holds_a_list = "[" in kind[1:]
    unfit = any(word in kind for word in _NEVER_STORED)
    if name in holder.dictionaries or holds_a_list or unfit:
        raise Refused(f"self.{name} cannot be given this value. {advice.STATE}")
    wider = unified([field, plain])
    if wider is None or (
        kind.startswith("[") and present(field) not in (present(wider), types.none)
    ):
        raise Refused(advice.for_change_of_kind(f"self.{name}", value_kind(field), kind))
    if wider != holder.fields.get(name):
        raise Widen(name, wider)

    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        place = slot(builder, holder, values[0], name)
        value, earlier = context.cast(builder, values[-1], given, field), builder.load(place)
        context.nrt.incref(builder, field, value)
        builder.store(value, place)
        context.nrt.decref(builder, field, earlier)
        return context.get_dummy_value()

    return Typed(types.none, emit)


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
    if isinstance(kind, Problem):
        return
    builder = c.builder
    source = builder.extract_value(builder.load(pointer), len(kind.fields))

    def write(name: str, boxed: Any) -> None:
        c.pyapi.object_setattr_string(source, name, boxed)
        c.pyapi.decref(boxed)

    with cgutils.if_likely(builder, builder.not_(c.pyapi.c_api_error())):
        values = {
            name: load(kind, name).emit(c.context, builder, [pointer]) for name in kind.fields
        }
        write(SHARED_LIST, c.pyapi.bool_from_bool(_share_a_list(c, kind, values)))
        for name, field in kind.fields.items():
            write(name, c.box(field, values[name]))


def _share_a_list(c: Any, kind: Object, values: dict[str, Any]) -> Any:
    """Each field comes back as a list of its own, so Python must hear if two were one."""
    builder, shared = c.builder, cgutils.false_bit
    lists = [name for name, field in kind.fields.items() if isinstance(present(field), types.List)]
    memory = [c.context.nrt.get_meminfos(builder, kind.fields[n], values[n])[0][1] for n in lists]
    for first, second in combinations(memory, 2):
        first, second = (builder.ptrtoint(each, cgutils.intp_t) for each in (first, second))
        same = builder.icmp_unsigned("==", first, second)
        shared = builder.or_(shared, builder.and_(same, cgutils.is_true(builder, first)))
    return shared


class Batches(types.List):
    """A list of batches, cut from (rows, size). Numba would check a Python list item by item."""

    def __init__(self) -> None:
        super().__init__(INDICES)
        self.name = "batches"

    @property
    def key(self) -> str:
        return self.name


register_model(Batches)(models.ListModel)


def _cut(rows: Any, size: int) -> Any:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


@unbox(Batches)
def _unbox_batches(kind: Batches, source: Any, c: Any) -> Any:
    kinds = (INDICES, types.int64)
    parts = [c.unbox(k, c.pyapi.tuple_getitem(source, n)).value for n, k in enumerate(kinds)]
    failed, value = c.pyapi.call_jit_code(_cut, types.List(INDICES)(*kinds), parts)
    c.context.nrt.decref(c.builder, INDICES, parts[0])
    return NativeValue(value, is_error=failed)

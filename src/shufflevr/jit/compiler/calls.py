"""Each operation of a translated function is a call, which finds its form once types are known."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from numba import TypingError, types
from numba.extending import intrinsic

from shufflevr.jit.compiler import Obstacle, SourceLine, advice, loops, objects
from shufflevr.jit.compiler.forms import ENTRYWISE, FORMS, Typed, find, typed_call
from shufflevr.jit.compiler.kinds import UNKNOWN, present, value_kind
from shufflevr.jit.compiler.listed.indexing import GET, SET
from shufflevr.jit.compiler.numba_internals import cgutils

IN_PLACE = ("+=", "-=", "*=", "/=", "//=", "%=", "**=", "&=", "|=", "^=")
_refusals: list[Obstacle] = []  # Numba wraps an error in its own text, so only a number goes in
_REFUSAL = re.compile(r"refusal number (\d+)")


class Site(NamedTuple):
    """An operation at one place. ".name=" stores an attribute."""

    operation: str
    place: SourceLine
    keywords: tuple[str, ...] = ()  # of its last arguments
    deferred: bool = False  # only an entrywise operation will use the result


@cache
def callee(site: Site) -> Any:
    @intrinsic(prefer_literal=True)
    def operate(typing: Any, *arguments: Any) -> Any:
        given = [*map(present, arguments)]  # a None raises where it is passed as this type
        try:
            if site.operation.endswith("=") and isinstance(given[0], objects.Object):
                given = [given[0], *arguments[1:]]
            call = _resolve(typing, site, given)
        except objects.Refused as reason:
            _refusals.append(Obstacle(site.place, str(reason)))
            raise TypingError(f"refusal number {len(_refusals) - 1}") from None

        def generate(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            return call.emit(context, builder, cgutils.unpack_tuple(builder, packed[0], len(given)))

        return call.result(types.StarArgTuple.from_types(given)), generate

    return operate


def refusal_in(error: Exception) -> Obstacle | None:
    found = _REFUSAL.search(str(error))
    return _refusals[int(found[1])] if found else None


def _resolve(typing: Any, site: Site, given: Sequence[Any]) -> Typed:
    operation = site.operation
    if given and isinstance(given[0], objects.Object) and (call := _on_state(operation, given)):
        return call
    call = _entrywise(typing, site, given) if loops.has_array(given) else None
    if operation in IN_PLACE and value_kind(given[0]) in ("bool", "int", "float"):
        operation = operation.removesuffix("=")  # a number cannot change in place
        call = _entrywise(typing, site._replace(operation=operation), given)
    writes = operation in (SET, ".fill()") and isinstance(given[0], types.Array)
    if writes and not given[0].mutable:
        raise objects.Refused(advice.READ_ONLY)
    if call is None and (form := find(FORMS.get(operation, ()), given, site.keywords)):
        call = typed_call(typing, form.version, given)
    if call is None or UNKNOWN in value_kind(call.result):
        raise objects.Refused(advice.for_arguments(site.operation, given, site.keywords))
    return call


def _on_state(operation: str, given: Sequence[Any]) -> Typed | None:
    holder = given[0]
    if operation in (GET, SET) and holder.dictionary and isinstance(given[1], types.StringLiteral):
        name = objects.entry_name(holder.dictionary, given[1].literal_value)
        return (
            objects.load(holder, name)
            if operation == GET
            else objects.store(holder, name, given[2])
        )
    if holder.dictionary or not (attribute := re.fullmatch(r"\.(\w+)(=?)", operation)):
        return None
    if attribute[2]:
        return objects.store(holder, attribute[1], given[1])
    return objects.load(holder, attribute[1])


def _entrywise(typing: Any, site: Site, given: Sequence[Any]) -> Typed | None:
    operation, operands, target = site.operation, given, None
    if operation in IN_PLACE:
        operation, target = operation.removesuffix("="), 0
    elif site.keywords == ("out",) and operation not in ("abs", "np.where"):
        operands, target = given[:-1], len(given) - 1
    elif site.keywords:
        return None
    expression = loops.deferred(typing, operation, operands) if operation in ENTRYWISE else None
    if expression is None:
        return None
    if target is not None:
        return loops.evaluate_into(expression, given[target], target)
    return loops.collect(expression) if site.deferred else loops.evaluate(expression)

"""Lists, tuples, and what a `for` loop runs over."""

import operator
from typing import Any

from shufflevr.jit.compiler.forms import allow, listed
from shufflevr.jit.compiler.kinds import INTEGER_LIMIT
from shufflevr.jit.compiler.listed.indexing import GET, SET

_ITERABLE = "range|array|list|iterator"

allow("range", "int", range)
allow("range", "int int", range)
allow("range", "int int int", range)
allow("enumerate", _ITERABLE, enumerate)
allow("enumerate", f"{_ITERABLE} start=int", enumerate)
allow("zip", f"{_ITERABLE} {_ITERABLE}", zip)
allow("zip", "list|iterator list|iterator list|iterator", zip)
allow("list", "range|vector|indices|list|iterator", lambda items: [item for item in items])  # noqa: C416

allow("len", "list|tuple|range", len)
allow("bool", "list", lambda items: len(items) > 0)
allow("not", "list", lambda items: len(items) == 0)
allow(GET, "list int|slice", operator.getitem)
allow(GET, "tuple 0", lambda items, _: items[0])
allow(GET, "tuple 1", lambda items, _: items[1])
allow(GET, "tuple 2", lambda items, _: items[2])
allow(GET, "tuple -1", lambda items, _: items[-1])
allow("*", "list int", operator.mul)
allow(".pop()", "list", lambda items: items.pop())
allow(".copy()", "list", lambda items: items[:])

for _list, _item in {
    "float": "number",
    "int": "int",
    "vector": "vector",
    "indices": "indices",
}.items():
    allow(SET, f"[{_list}] int {_item}", operator.setitem)
    # The appending itself is left to Numba, which learns an empty list's type from it.
    allow(".append()", f"[{_list}] {_item}", lambda items, item: None)
allow(".append()", "[tuple] tuple", lambda items, item: None)


# Numba's own pop(place) frees the last array of a list twice.
@listed(".pop()", "list int")
def _pop(items: Any, place: int) -> Any:
    item = items[place]
    for k in range(place % len(items), len(items) - 1):
        items[k] = items[k + 1]
    items.pop()
    return item


@listed(".clear()", "list")
def _clear(items: Any) -> None:
    while len(items) > 0:
        items.pop()


@listed("sum", "[float]|vector")
def _sum(items: Any) -> float:
    total = 0.0
    for item in items:
        total += item
    return total


@listed("sum", "[int]")
def _whole_sum(items: Any) -> int:
    total = 0
    for item in items:
        total += item
        if abs(item) >= INTEGER_LIMIT or abs(total) >= INTEGER_LIMIT:
            raise OverflowError
    return total

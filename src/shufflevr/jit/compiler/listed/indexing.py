"""Reading and assigning parts of an array."""

import operator
from typing import Any

import numpy as np

from shufflevr.jit.compiler.forms import allow, compiled, listed, unchecked

GET, SET = "x[i]", "x[i]=v"
# What each kind of array may be given. NumPy would cut a float short to store it in indices.
_STORABLE = {
    "vector": ("scalar", "vector|indices"),
    "indices": ("int", "indices"),
    "mask": ("bool", "mask"),
}

allow("slice", "int|None int|None", slice)
allow("slice", "int|None int|None int", slice)
allow(GET, "array|matrix int|slice", operator.getitem)
allow(GET, "matrix (int,int)|(int,slice)|(slice,int)", operator.getitem)


@compiled
def _are_within(places: Any, length: int) -> bool:
    """One pass that can be vectorised, after which a loop needs no check of its own."""
    outside = False
    for place in places:
        outside |= bool(np.uint64(place) >= np.uint64(length))
    return not outside


@unchecked
def _gather_unchecked(a: Any, places: Any, found: Any) -> None:
    for k in range(len(places)):
        found[k] = a[np.uint64(places[k])]


@listed(GET, "array|matrix indices|[int]")
def _gather(a: Any, places: Any) -> Any:
    found = np.empty((len(places),) + a.shape[1:], a.dtype)  # noqa: RUF005 - Numba has no star
    if a.ndim == 1:
        if _are_within(places, len(a)):
            _gather_unchecked(a, places, found)
            return found
        for k in range(len(places)):
            found[k] = a[places[k]]
    else:
        for k in range(len(places)):
            _copy(found[k], a[places[k]])
    return found


@compiled
def _places(a: Any, mask: Any) -> Any:
    if len(mask) != len(a):
        raise IndexError
    return np.flatnonzero(mask)


@compiled
def _copy(target: Any, values: Any) -> None:
    if len(values) != len(target):
        raise ValueError
    for j in range(len(target)):
        target[j] = values[j]


@compiled
def _scatter(a: Any, places: Any, values: Any) -> None:
    if len(values) != len(places):
        raise ValueError
    places, values = places.copy(), values.copy()  # either may be a view of a
    for k in range(len(places)):
        a[places[k]] = values[k]


@compiled
def _fill(a: Any, places: Any, value: Any) -> None:
    for place in places.copy():
        a[place] = value


@compiled
def _assign(target: Any, values: Any) -> None:
    _copy(target, values.copy())  # they may be a shifted view of the target


allow(GET, "array mask", lambda a, mask: _gather(a, _places(a, mask)))
for _array, (_one, _many) in _STORABLE.items():
    allow(SET, f"{_array} int {_one}", operator.setitem)
    allow(SET, f"{_array} slice {_one}", lambda a, part, value: a[part].fill(value))
    allow(SET, f"{_array} slice {_many}", lambda a, part, values: _assign(a[part], values))
    allow(SET, f"{_array} indices {_one}", _fill)
    allow(SET, f"{_array} indices {_many}", _scatter)
    allow(SET, f"{_array} mask {_one}", lambda a, mask, x: _fill(a, _places(a, mask), x))
    allow(SET, f"{_array} mask {_many}", lambda a, mask, x: _scatter(a, _places(a, mask), x))
    allow(".fill()", f"{_array} {_one}", lambda a, value: a.fill(value))

_ROW = "int|(int,slice)|(slice,int)"
allow(SET, "matrix (int,int) number", operator.setitem)
allow(SET, f"matrix {_ROW}|slice number", lambda a, part, value: a[part].fill(value))
allow(SET, f"matrix {_ROW} vector", lambda a, part, values: _assign(a[part], values))
allow(".fill()", "matrix number", lambda a, value: a.fill(value))

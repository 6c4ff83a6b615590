"""Compiled code marks each line that it runs, and counts the iterations of its loops."""

import sys
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from shufflevr.jit.compiler import Obstacle, SourceLine
from shufflevr.jit.compiler.loops import raise_if
from shufflevr.jit.compiler.numba_internals import cgutils

_LATEST, _ITERATIONS, _MOST_ITERATIONS, _FIRST_MARK = range(4)
_MOST_MARKS = 4000


class Marks:
    """A line has one mark for each of its branches, as `a if b else c` may run only in part."""

    def __init__(self) -> None:
        self._cells = np.zeros(_FIRST_MARK + _MOST_MARKS, np.int64)
        self.address = self._cells.ctypes.data
        self.places: list[SourceLine] = []

    def add(self, place: SourceLine) -> int:
        if len(self.places) == _MOST_MARKS:
            raise Obstacle(place, f"a method of over {_MOST_MARKS:,} lines is not compiled")
        self.places.append(place)
        return len(self.places) - 1

    def clear(self, most_iterations: int | None) -> None:
        self._cells[:] = 0
        self._cells[_MOST_ITERATIONS] = sys.maxsize if most_iterations is None else most_iterations

    def stop(self) -> None:
        """Make running code raise at the next iteration of a loop."""
        self._cells[_MOST_ITERATIONS] = 0

    @property
    def entered(self) -> frozenset[int]:
        return frozenset(np.flatnonzero(self._cells[_FIRST_MARK:]).tolist())

    @property
    def latest(self) -> SourceLine:
        return self.places[self._cells[_LATEST]]

    @property
    def iterations(self) -> int:
        return int(self._cells[_ITERATIONS])


def _cell(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, cgutils.intp_t.as_pointer()), [index])


def _set_mark(builder: Any, address: Any, number: Any) -> None:
    builder.store(number, _cell(builder, address, number.type(_LATEST)))
    place = _cell(builder, address, builder.add(number, number.type(_FIRST_MARK)))
    builder.store(number.type(1), place)


@intrinsic
def mark(_: Any, address: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        _set_mark(builder, *arguments)
        return context.get_dummy_value()

    return types.none(types.intp, types.intp), generate


@intrinsic
def mark_if_chosen(_: Any, address: Any, number: Any, candidate: Any, chosen: Any) -> Any:
    """`min` and `max` hide a branch: Python gives a whole number where we hold a float."""
    kinds = (types.unliteral(candidate), chosen)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if kinds == (types.int64, types.float64):
            as_float = context.cast(builder, arguments[2], *kinds)
            with builder.if_then(builder.fcmp_ordered("==", as_float, arguments[3])):
                _set_mark(builder, *arguments[:2])
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, *kinds), generate


@intrinsic
def count_iteration(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        count, most = (
            _cell(builder, arguments[0], cgutils.intp_t(k)) for k in (_ITERATIONS, _MOST_ITERATIONS)
        )
        iterations = builder.add(builder.load(count), cgutils.intp_t(1))
        builder.store(iterations, count)
        limit = builder.load_atomic(most, "monotonic", 8)  # another thread may lower it
        raise_if(context, builder, builder.icmp_signed(">", iterations, limit))
        return context.get_dummy_value()

    return types.none(types.intp), generate


@intrinsic
def require(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        raise_if(context, builder, builder.not_(arguments[0]))
        return context.get_dummy_value()

    return types.none(types.boolean), generate

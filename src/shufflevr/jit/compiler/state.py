"""The attributes of a method that its compiled epoch holds."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numba import types

from shufflevr.jit.compiler import Obstacle, advice
from shufflevr.jit.compiler.kinds import describe, numba_type, present, unified
from shufflevr.jit.compiler.objects import entry_name
from shufflevr.jit.compiler.program import Program
from shufflevr.jit.compiler.translation import ABSENT

State = dict[str, Any]


def dictionary_attributes(method: Any, program: Program) -> tuple[str, ...]:
    return tuple(name for name in program.read if type(getattr(method, name, None)) is dict)


def read_state(method: Any, program: Program) -> State:
    """Return each attribute that the program uses. A dict gives an item for each of its entries."""
    state = {name: getattr(method, name, ABSENT) for name in program.read}
    for name in dictionary_attributes(method, program):
        state |= {entry_name(name, key): value for key, value in state.pop(name).items()}
    return state


def check_state(method: Any, program: Program) -> None:
    """Refuse an attribute that compiled code cannot hold, or could not hand back as it was."""
    containers: set[int] = set()
    for name, place in program.read.items():
        value = getattr(method, name, ABSENT)
        is_dict = type(value) is dict
        if is_dict and not all(type(key) is str for key in value):
            raise Obstacle(place, f"self.{name} has keys that are not text. Use an array")
        for part in value.values() if is_dict else [value]:
            if part is not ABSENT and numba_type(part) is None:
                raise Obstacle(place, f"self.{name} holds {describe(part)}. {advice.STATE}")
        for part in [value, *value.values()] if is_dict else [value]:
            if isinstance(part, list | dict):
                if name not in vars(method) or id(part) in containers:
                    raise Obstacle(place, f"self.{name} is shared. Give it its own value in start")
                containers.add(id(part))
        if name in program.asked_about and value is None:
            raise Obstacle(place, f"hasattr asks for self.{name}, which is None. Test for None")


def field_type(values: list[Any]) -> Any:
    """Return the type that holds each of an attribute's values, or None."""
    found = unified([numba_type(None if value is ABSENT else value) for value in values])
    if isinstance(present(found), types.List) and not present(found).is_precise():
        return unified([found, types.List(types.float64)])  # no item has been seen yet
    return found


class Snapshot:
    """Restores a method and `values` in place, so that arrays which share memory still do."""

    def __init__(self, method: Any, values: Iterable[Any]) -> None:
        self.size = 0  # in bytes
        self.held: dict[int, Any] = {}  # the values and all that they contain, by identity
        self._undo: list[Callable[[], Any]] = [partial(_refill, vars(method), vars(method).copy())]
        for value in values:
            self._undo += self._undoers(value)

    def _undoers(self, value: Any) -> Iterator[Callable[[], Any]]:
        if id(value) in self.held:
            return
        self.held[id(value)] = value
        if isinstance(value, np.ndarray) and value.flags.writeable:
            self.size += value.nbytes
            yield partial(np.copyto, value, value.copy())
        elif isinstance(value, np.random.Generator):
            yield partial(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, dict):
            yield partial(_refill, value, value.copy())
        elif isinstance(value, list):
            yield partial(value.__setitem__, slice(None), value.copy())
        if isinstance(value, list | tuple | dict):
            for item in value.values() if isinstance(value, dict) else value:
                yield from self._undoers(item)

    def restore(self) -> None:
        for undo in self._undo:
            undo()


def _refill(target: dict[str, Any], items: dict[str, Any]) -> None:
    target.clear()
    target.update(items)

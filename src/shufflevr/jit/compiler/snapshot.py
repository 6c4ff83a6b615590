"""A method's state at one moment."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np


class Snapshot:
    """Restores a method and `values` in place, so that arrays which share memory still do."""

    def __init__(self, method: Any, values: Iterable[Any]) -> None:
        self.size = 0  # in bytes
        self.held: dict[int, Any] = {}  # the values and all that they contain, by identity
        self._steps: list[Callable[[], Any]] = [partial(_refill, vars(method), vars(method).copy())]
        for value in values:
            self._steps += self._undoers(value)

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
        for step in self._steps:
            step()


def _refill(target: dict[str, Any], items: dict[str, Any]) -> None:
    target.clear()
    target.update(items)

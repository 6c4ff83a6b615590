"""A method's state at one moment."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from shufflevr.compiler.program import Program


class Snapshot:
    """Restores a method in place, so that arrays which share memory still do."""

    def __init__(self, method: Any, program: Program) -> None:
        self.size = 0  # in bytes
        self._steps: list[Callable[[], Any]] = [partial(_refill, vars(method), vars(method).copy())]
        for name in program.read:
            self._steps += self._undoers(getattr(method, name, None))

    def _undoers(self, value: Any) -> Iterator[Callable[[], Any]]:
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

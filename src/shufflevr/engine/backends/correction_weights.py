"""A user's `correction_weight` as a vector, which is kept while nothing that it reads changes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from shufflevr.jit.compiler import Obstacle
from shufflevr.support.arrays import Vector

_MOST_KEPT = 8
_WORTH_KEEPING_FROM = 500  # weights. Fewer are listed in less time than their function is read.


class OwnWeights:
    def __init__(self, off_the_clock: Callable[[], AbstractContextManager[None]]) -> None:
        self._off_the_clock = off_the_clock
        self.calls = 0  # those whose answers could not be kept
        self._kept: dict[int, Vector] = {}
        self._program: Any = None
        self._is_read = False

    def of(self, method: Any, m: int) -> Vector | list[Any]:
        """Return the m weights. Or return a list, which ends at the first that is no number."""
        may_keep = m >= _WORTH_KEEPING_FROM and self._is_unchanged(method)
        if may_keep and m in self._kept:
            return self._kept[m]
        weights = []
        for t in range(1, m + 1):
            weights.append(weight := method.correction_weight(t, m))
            if not isinstance(weight, float | int | np.floating | np.integer):
                return weights
        vector = np.array(weights, float)
        if may_keep and len(self._kept) < _MOST_KEPT and self._is_unchanged(method):
            self._kept[m] = vector
        else:
            self.calls += m
        return vector

    def _is_unchanged(self, method: Any) -> bool:
        """Tell whether the function sets and draws nothing, and still reads what it first did."""
        if not self._is_read:
            self._is_read = True
            with self._off_the_clock(), suppress(Obstacle):
                from shufflevr.jit.compiler.program import Program

                read = Program(method, "correction_weight", frozen=True)
                # Only compiling would refuse these, and nothing is compiled here.
                is_watched = not read.holds_objects and read.read_of_others <= {"shape", "size"}
                self._program = read if is_watched else None
        program = self._program
        if program and (
            program.read or program.owner is not method or program.first_change(method)
        ):
            self._program = None
        return self._program is not None

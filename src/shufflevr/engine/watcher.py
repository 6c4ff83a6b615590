"""Keeping the points that a method shows. That is a mere copy, so that it hardly costs time."""

from collections.abc import Callable

import numpy as np

from shufflevr.jit.compiler.points import CALLS, KEPT, Points
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError

_ENTRIES_AT_ONCE = 1 << 15  # they stay in the processor's cache


class Watcher:
    """Calls `take(points, count)` whenever its arrays are full, and from `empty`."""

    def __init__(self, every: int, d: int, take: Callable[[Points, int], object]) -> None:
        room, self._take = max(1, _ENTRIES_AT_ONCE // d), take
        steps, grad_evals = np.zeros((2, room), np.int64)
        w, v = np.ones((2, room, d))  # zeros would get their memory only on the run's clock
        self.points = Points(every, np.zeros(3, np.int64), steps, grad_evals, w, v)

    def show(self, w: Vector, v: Vector, evaluations: int) -> None:
        points = self.points
        step, k = points.counts[CALLS], points.counts[KEPT]
        points.counts[CALLS] += 1
        if step % points.every:
            return
        if not np.shape(w) == np.shape(v) == points.w[0].shape:
            raise InputError(
                f"problem.watch(w, v) takes two arrays of shape {points.w[0].shape}, not "
                f"{np.shape(w)} and {np.shape(v)}."
            )
        points.steps[k], points.grad_evals[k], points.w[k], points.v[k] = step, evaluations, w, v
        points.counts[KEPT] += 1
        if points.counts[KEPT] == len(points.steps):
            self.empty()

    def empty(self) -> None:
        count, self.points.counts[KEPT] = int(self.points.counts[KEPT]), 0
        self._take(self.points, count)

    def end_epoch(self) -> int:
        """Return how many calls it had."""
        self.empty()
        calls, self.points.counts[CALLS] = int(self.points.counts[CALLS]), 0
        return calls

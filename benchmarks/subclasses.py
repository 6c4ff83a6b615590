"""Methods that are built on ours. A process of the release imports this file too."""

from typing import Any

import numpy as np

import shufflevr
from shufflevr.support.arrays import Vector


class OuterMomentum(shufflevr.methods.Svrg):
    def start(self, problem: Any, w: Vector, lr: float) -> None:
        self.previous = w

    def epoch(self, problem: Any, w: Vector, order: Any, lr: float) -> Vector:
        ahead, self.previous = w + 0.3 * (w - self.previous), w
        return super().epoch(problem, ahead, order, lr)


class SquareRootWeights(shufflevr.methods.AdjustedSarah):
    def correction_weight(self, t: int, m: int) -> float:
        return np.sqrt((m + 1) / (m + 1 - t))


class FourWorkers(shufflevr.methods.Sgd):
    def epoch(self, problem: Any, w: Vector, order: Any, lr: float) -> Vector:
        ends = []
        for part in np.array_split(order, 4):
            ends.append(super().epoch(problem, w, part, lr))
        return sum(ends) / 4


class Blocks(shufflevr.methods.Sgd):
    def __init__(self, size: int) -> None:
        self.size = size

    def epoch(self, problem: Any, w: Vector, order: Any, lr: float) -> Vector:
        for first in range(0, len(order), self.size):
            w = super().epoch(problem, w, order[first : first + self.size], lr)
        return w


def by_name() -> dict[str, Any]:
    own = (OuterMomentum(), SquareRootWeights(), FourWorkers())
    return {type(method).__name__: method for method in own}

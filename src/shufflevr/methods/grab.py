"""SGD that chooses its own order."""

from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import PERMUTATIONS, BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch


class Grab(BuiltIn):
    """GraB with pair balancing: Lu, Guo and De Sa, NeurIPS 2022, and Cooper et al., NeurIPS 2023.

    The sampler gives only the first order. After that, of two consecutive rows one goes to the
    front of the next order and one to its back, whichever way keeps `balance` shorter.
    """

    name = "grab"
    title = "GraB"
    samplers = PERMUTATIONS
    inexact = False
    noisy = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.order: list[Any] = []

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        if len(self.order) == 0:
            self.order = list(order)
        following = list(self.order)
        balance, earlier = np.zeros(problem.d), np.zeros(problem.d)
        for t, i in enumerate(self.order):
            gradient = problem.gradient(w, i)
            watch(problem, w, gradient)
            w = w - lr * gradient
            front, back = t // 2, len(following) - 1 - t // 2
            if t % 2 == 0:
                earlier, following[front] = gradient, i
            elif balance @ (earlier - gradient) <= 0:
                balance += earlier - gradient
                following[back] = i
            else:
                balance -= earlier - gradient
                following[front], following[back] = i, following[front]
        self.order = following
        return w

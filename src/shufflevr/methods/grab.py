"""SGD that chooses its own order."""

from __future__ import annotations

from typing import Any

import numpy as np

from shufflevr.methods.base import PERMUTATIONS, BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector


class Grab(BuiltIn):
    """`grab`: SGD that chooses its own order, by balancing pairs of gradients.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        sum = 0
        for i in its own order:
            w = w - lr g_i(w)
            after each pair of rows, with e the first one's gradient less the second one's:
                if sum.e <= 0, add e to sum; the first row goes to the front, the second to the back
                otherwise, subtract e; the second goes to the front, and the first to the back

    The next order is so filled from both ends. The sampler gives only the first order, which must
    be a permutation.

    Source: Lu, Guo and De Sa, NeurIPS 2022, and Cooper et al., NeurIPS 2023.

    Cost: n gradients in an epoch.

    Examples:
        >>> run = shufflevr.solve(problem, "grab", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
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
            problem.watch(w, gradient)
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

"""Stochastic methods with momentum, and no variance reduction."""

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.errors import require_fraction, require_number
from shufflevr.methods.base import BuiltIn, count_rows
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch


class SgdMomentum(BuiltIn):
    """SGD with a heavy ball, without dampening."""

    name = "sgd_momentum"
    title = "{}SGD_M"
    noisy = True

    def __init__(self, beta: float = 0.9) -> None:
        self.beta = require_fraction("beta", beta)

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.momentum = np.zeros(problem.d)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            self.momentum = self.beta * self.momentum + problem.gradient(w, i)
            watch(problem, w, self.momentum)
            w = w - lr * self.momentum
        return w


class Smg(SgdMomentum):
    """Tran, Nguyen and Tran-Dinh, ICML 2021. The momentum is the last epoch's mean gradient."""

    name = "smg"
    title = "SMG"

    def __init__(self, beta: float = 0.5) -> None:
        super().__init__(beta)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        mean, m = np.zeros(problem.d), count_rows(order)
        for i in order:
            gradient = problem.gradient(w, i)
            mean += np.size(i) / m * gradient
            v = self.beta * self.momentum + (1 - self.beta) * gradient
            watch(problem, w, v)
            w = w - lr * v
        self.momentum = mean
        return w


class Nasg(BuiltIn):
    """Tran, Scheinberg and Nguyen, ICML 2022: Nesterov's extrapolation, once per epoch."""

    name = "nasg"
    title = "NASG"
    noisy = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.y, self.t = w, 0

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        x = self.y
        for i in order:
            v = problem.gradient(x, i)
            watch(problem, x, v)
            x = x - lr * v
        self._extrapolate(w, x)
        return x

    def _extrapolate(self, w: Vector, x: Vector) -> None:
        self.t += 1
        self.y = x + (self.t - 1) / (self.t + 2) * (x - w)


class Adam(BuiltIn):
    """Kingma and Ba, ICLR 2015."""

    name = "adam"
    title = "Adam"
    noisy = True

    def __init__(self, beta1: float = 0.9, beta2: float = 0.999, eps: float = 1e-8) -> None:
        self.beta1, self.beta2 = require_fraction("beta1", beta1), require_fraction("beta2", beta2)
        self.eps = require_number("eps", eps, positive=True)

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.mean, self.square, self.t = np.zeros(problem.d), np.zeros(problem.d), 0

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            gradient = problem.gradient(w, i)
            self.t += 1
            self.mean = self.beta1 * self.mean + (1 - self.beta1) * gradient
            self.square = self.beta2 * self.square + (1 - self.beta2) * gradient**2
            mean = self.mean / (1 - self.beta1**self.t)
            scale = np.sqrt(self.square / (1 - self.beta2**self.t)) + self.eps
            watch(problem, w, mean / scale)
            w = w - lr * mean / scale
        return w

"""Stochastic methods with momentum, and no variance reduction."""

from __future__ import annotations

import numpy as np

from shufflevr.methods.base import BuiltIn, count_rows
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import require_fraction, require_number


class SgdMomentum(BuiltIn):
    """`sgd_momentum`: SGD with a heavy ball, without dampening.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            v = beta v + g_i(w);  w = w - lr v

    v starts at 0, and is carried from one epoch to the next.

    Source: the usual form, as in the code of the authors of `Smg`.

    Cost: m gradients in an epoch.

    Args:
        beta: The momentum, at least 0 and below 1. Default 0.9.

    Examples:
        >>> run = shufflevr.solve(problem, "sgd_momentum", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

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
            problem.watch(w, self.momentum)
            w = w - lr * self.momentum
        return w


class Smg(SgdMomentum):
    """`smg`: shuffling SGD whose momentum is the last epoch's mean gradient.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            w = w - lr (beta momentum + (1 - beta) g_i(w))
        momentum = the mean of those g_i(w)

    The momentum starts at 0.

    Source: Tran, Nguyen and Tran-Dinh, ICML 2021.

    Cost: m gradients in an epoch.

    Args:
        beta: The weight of the momentum, at least 0 and below 1. Default 0.5.

    Examples:
        >>> run = shufflevr.solve(problem, "smg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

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
            problem.watch(w, v)
            w = w - lr * v
        self.momentum = mean
        return w


class Nasg(BuiltIn):
    """`nasg`: shuffling SGD with Nesterov's extrapolation, once in each epoch.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        x = the end of an epoch of Sgd from y
        y = x + (t - 1) / (t + 2) (x - w), in epoch t = 1, 2, ...;  w = x

    y starts as w.

    Source: Tran, Scheinberg and Nguyen, ICML 2022.

    Cost: m gradients in an epoch.

    Examples:
        >>> run = shufflevr.solve(problem, "nasg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

    name = "nasg"
    title = "NASG"
    noisy = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.y, self.t = w, 0

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        x = self.y
        for i in order:
            v = problem.gradient(x, i)
            problem.watch(x, v)
            x = x - lr * v
        self._extrapolate(w, x)
        return x

    def _extrapolate(self, w: Vector, x: Vector) -> None:
        self.t += 1
        self.y = x + (self.t - 1) / (self.t + 2) * (x - w)


class Adam(BuiltIn):
    """`adam`: SGD with running means of the gradient and of its square.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order, at update t = 1, 2, ... of the whole run:
            a = beta1 a + (1 - beta1) g_i(w);  b = beta2 b + (1 - beta2) g_i(w)^2
            w = w - lr (a / (1 - beta1^t)) / (sqrt(b / (1 - beta2^t)) + eps)

    a and b start at 0.

    Source: Kingma and Ba, ICLR 2015.

    Cost: m gradients in an epoch.

    Args:
        beta1: The decay of a. Default 0.9.
        beta2: The decay of b. Default 0.999.
        eps: Keeps the divisor above 0. Default 1e-8.

    Examples:
        >>> run = shufflevr.solve(problem, "adam", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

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
            problem.watch(w, mean / scale)
            w = w - lr * mean / scale
        return w

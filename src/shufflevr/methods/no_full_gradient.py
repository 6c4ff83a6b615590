"""Methods that replace the full gradient by the mean of the last epoch's gradients."""

from __future__ import annotations

import numpy as np

from shufflevr.methods.base import PERMUTATIONS, BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector


class _CarriesMean(BuiltIn):
    samplers = PERMUTATIONS  # the mean must see every row once
    inexact = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.v = np.zeros(problem.d)
        self.first = True

    def carry(self, total: Vector, n: int) -> None:
        """Keep the mean of this epoch's n gradients for the next."""
        self.v, self.first = total / n, False


class ShuffledSarah(_CarriesMean):
    """`shuffled_sarah`: SARAH with the last epoch's mean gradient in place of the full one.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        sum = 0;  previous, w = w, w - lr v
        for i in the order:
            sum = sum + g_i(w) - g_i(previous);  previous, w = w, w - lr (v + sum)
        v = the mean of those g_i(w)

    In the first epoch, v starts at 0, and is then the mean of the gradients so far. It needs a
    permutation of the rows.

    Source: Beznosikov and Takac, arXiv 2111.13322.

    Cost: 2n gradients in an epoch.

    Theory step: 1/(16 n^2 L), on a strongly convex problem.

    Examples:
        >>> run = shufflevr.solve(problem, "shuffled_sarah", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 4.])
    """

    name = "shuffled_sarah"
    title = "Shuffled_SARAH"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, differences = np.zeros(problem.d), np.zeros(problem.d)
        problem.watch(w, self.v)
        previous, w, seen = w, w - lr * self.v, 0
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            seen += np.size(i)
            differences += gradient - problem.gradient(previous, i)
            v = (total / seen if self.first else self.v) + differences
            problem.watch(w, v)
            previous, w = w, w - lr * v
        self.carry(total, problem.n)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        # min(1/(8nL), 1/(8 n^2 delta)) at delta = 2L, a similarity that always holds.
        return 1 / (16 * problem.n**2 * problem.L) if problem.L and problem.mu else None


class NoFullGradientSarah(_CarriesMean):
    """`nfg_sarah`: SARAH with no full gradient, and with damped corrections.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        u = v;  previous, w = w, w - lr u
        for i in the order:
            u = u + (g_i(w) - g_i(previous)) / n;  previous, w = w, w - lr u
        v = the mean of those g_i(w)

    v starts at 0, so the first epoch does not move. It needs a permutation of the rows.

    Source: Medyakov et al., arXiv 2502.14648.

    Cost: 2n gradients in an epoch.

    Theory step: 1/(20 L (n + 1)).

    Examples:
        >>> run = shufflevr.solve(problem, "nfg_sarah", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 4.])
    """

    name = "nfg_sarah"
    title = "NFG_SARAH"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, u = np.zeros(problem.d), self.v
        problem.watch(w, u)
        previous, w = w, w - lr * u
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            u = u + (gradient - problem.gradient(previous, i)) / len(order)
            problem.watch(w, u)
            previous, w = w, w - lr * u
        self.carry(total, problem.n)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / (20 * problem.L * (problem.n + 1)) if problem.L else None


class NoFullGradientSvrg(_CarriesMean):
    """`nfg_svrg`: SVRG with the last epoch's mean gradient in place of the full one.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        anchor = w
        for i in the order:
            w = w - lr (g_i(w) - g_i(anchor) + v)
        v = the mean of those g_i(w)

    v starts at 0, so the first epoch does not move. It needs a permutation of the rows.

    Source: Medyakov et al., arXiv 2502.14648.

    Cost: 2n gradients in an epoch.

    Examples:
        >>> run = shufflevr.solve(problem, "nfg_svrg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 4.])
    """

    name = "nfg_svrg"
    title = "NFG_SVRG"

    def corrects(self) -> bool:
        """Tell whether this epoch corrects its gradients, or is plain SGD."""
        return True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, anchor = np.zeros(problem.d), w
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            if self.corrects():
                gradient = gradient - problem.gradient(anchor, i) + self.v
            problem.watch(w, gradient)
            w = w - lr * gradient
        self.carry(total, problem.n)
        return w


class Avrg(NoFullGradientSvrg):
    """`avrg`: the amortised variance-reduced gradient method.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        as NoFullGradientSvrg, but the first epoch is one of Sgd

    It needs a permutation of the rows.

    Source: Ying, Yuan and Sayed, 2020.

    Cost: n gradients in the first epoch, and 2n in each later one.

    Examples:
        >>> run = shufflevr.solve(problem, "avrg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 3.])
    """

    name = "avrg"
    title = "AVRG"

    def corrects(self) -> bool:
        return not self.first

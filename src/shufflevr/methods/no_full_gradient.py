"""Methods that replace the full gradient by the mean of the last epoch's gradients."""

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import PERMUTATIONS, BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch


class _CarriesMean(BuiltIn):
    samplers = PERMUTATIONS  # the mean must see every row once
    inexact = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.v = np.zeros(problem.d)
        self.first = True

    def carry(self, total: Vector, n: int) -> None:
        self.v, self.first = total / n, False


class ShuffledSarah(_CarriesMean):
    """Beznosikov and Takac, arXiv 2111.13322. The first epoch follows the running mean."""

    name = "shuffled_sarah"
    title = "Shuffled_SARAH"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, differences = np.zeros(problem.d), np.zeros(problem.d)
        watch(problem, w, self.v)
        previous, w, seen = w, w - lr * self.v, 0
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            seen += np.size(i)
            differences += gradient - problem.gradient(previous, i)
            v = (total / seen if self.first else self.v) + differences
            watch(problem, w, v)
            previous, w = w, w - lr * v
        self.carry(total, problem.n)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        # min(1/(8nL), 1/(8 n^2 delta)) at delta = 2L, a similarity that always holds.
        return 1 / (16 * problem.n**2 * problem.L) if problem.L and problem.mu else None


class NoFullGradientSarah(_CarriesMean):
    """Medyakov et al., arXiv 2502.14648. The first epoch does not move."""

    name = "nfg_sarah"
    title = "NFG_SARAH"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, u = np.zeros(problem.d), self.v
        watch(problem, w, u)
        previous, w = w, w - lr * u
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            u = u + (gradient - problem.gradient(previous, i)) / len(order)
            watch(problem, w, u)
            previous, w = w, w - lr * u
        self.carry(total, problem.n)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / (20 * problem.L * (problem.n + 1)) if problem.L else None


class NoFullGradientSvrg(_CarriesMean):
    """Medyakov et al., arXiv 2502.14648. The first epoch does not move."""

    name = "nfg_svrg"
    title = "NFG_SVRG"

    def corrects(self) -> bool:
        return True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        total, anchor = np.zeros(problem.d), w
        for i in order:
            gradient = problem.gradient(w, i)
            total += np.size(i) * gradient
            if self.corrects():
                gradient = gradient - problem.gradient(anchor, i) + self.v
            watch(problem, w, gradient)
            w = w - lr * gradient
        self.carry(total, problem.n)
        return w


class Avrg(NoFullGradientSvrg):
    """Amortised variance reduction: Ying, Yuan and Sayed, 2020. The first epoch is SGD."""

    name = "avrg"
    title = "AVRG"

    def corrects(self) -> bool:
        return not self.first

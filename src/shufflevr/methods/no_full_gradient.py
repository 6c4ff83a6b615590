"""Methods that replace the full gradient by the mean of the last epoch's gradients."""

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.sampling import PERMUTATIONS
from shufflevr.kernels.corrected import Correction, corrected_epoch
from shufflevr.kernels.model import Model
from shufflevr.kernels.sarah import sarah_epoch
from shufflevr.methods.base import BuiltIn
from shufflevr.problems import FiniteSum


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
        previous, w = w, w - lr * self.v
        for k, i in enumerate(order, start=1):
            gradient = problem.gradient(w, i)
            total += gradient
            differences += gradient - problem.gradient(previous, i)
            previous, w = w, w - lr * ((total / k if self.first else self.v) + differences)
        self.carry(total, problem.n)
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * oracle.n
        total = np.zeros(oracle.d)
        w = sarah_epoch(model, w, self.v, order, lr, total=total, follow_mean=self.first)
        self.carry(total, oracle.n)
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
        previous, w = w, w - lr * u
        for i in order:
            gradient = problem.gradient(w, i)
            total += gradient
            u = u + (gradient - problem.gradient(previous, i)) / problem.n
            previous, w = w, w - lr * u
        self.carry(total, problem.n)
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * oracle.n
        total = np.zeros(oracle.d)
        w = sarah_epoch(model, w, self.v, order, lr, weight=1 / oracle.n, total=total)
        self.carry(total, oracle.n)
        return w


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
            total += gradient
            if self.corrects():
                gradient = gradient - problem.gradient(anchor, i) + self.v
            w = w - lr * gradient
        self.carry(total, problem.n)
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * oracle.n if self.corrects() else oracle.n
        total = np.zeros(oracle.d)
        correction = Correction.ANCHOR if self.corrects() else Correction.NONE
        w = corrected_epoch(model, w, order, lr, correction, mean=self.v, total=total)
        self.carry(total, oracle.n)
        return w


class Avrg(NoFullGradientSvrg):
    """Amortised variance reduction: Ying, Yuan and Sayed, 2020. The first epoch is SGD."""

    name = "avrg"
    title = "AVRG"

    def corrects(self) -> bool:
        return not self.first

"""SVRG: every step is corrected by the gradients at the epoch's first point."""

import math

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.methods.offers import offered_to_its_kernel
from shufflevr.problems import FiniteSum
from shufflevr.problems.bounds import constants
from shufflevr.problems.watching import watch
from shufflevr.problems.with_term import has_term


class Svrg(BuiltIn):
    """Shuffling SVRG: Malinovsky, Sailanbayev and Richtarik, UAI 2023."""

    name = "rr_svrg"
    title = "{}SVRG"
    proximal = _applies_prox = True

    @offered_to_its_kernel
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        anchor, mean = w, problem.batch_gradient(w, order)
        for i in order:
            v = problem.gradient(w, i) - problem.gradient(anchor, i) + mean
            watch(problem, w, v)
            w = with_prox(self, problem, w - lr * v, lr)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        n, L, kappa = problem.n, problem.L, constants(problem).kappa
        if not L or has_term(problem) or m < n or sampler not in ("rr", "shuffle_once", "cyclic"):
            return None
        if kappa is None and problem.convex:
            step = 1 / (math.sqrt(2) * L * n)
            return step / 2 if sampler == "cyclic" else step
        if kappa is None:
            return 1 / (2 * L * n) if sampler == "rr" else None
        if sampler == "cyclic":
            return 1 / (4 * L * n * math.sqrt(kappa))
        if n >= 2 * kappa / (1 - 1 / (math.sqrt(2) * kappa)):
            return 1 / (math.sqrt(2) * L * n)
        return 1 / (2 * math.sqrt(2) * L * n * math.sqrt(kappa))


class BarzilaiBorweinSvrg(BuiltIn):
    """SVRG-BB: Tan, Ma, Dai and Qian, NeurIPS 2016. `lr` is the first epoch's step only."""

    name = "svrg_bb"
    title = "SVRG_BB"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False
    takes_schedule = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.step, self.anchor, self.mean = lr, w, np.zeros(problem.d)

    def _move_anchor(self, problem: FiniteSum, w: Vector, m: int) -> None:
        mean = problem.gradient(w)
        s, y = w - self.anchor, mean - self.mean
        if s @ y > 0:  # not in the first epoch, nor once rounding has stopped the run
            self.step = float(s @ s / (m * (s @ y)))
        self.anchor, self.mean = w, mean

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        self._move_anchor(problem, w, len(order))
        anchor, mean = self.anchor, self.mean
        for i in order:
            v = problem.gradient(w, i) - problem.gradient(anchor, i) + mean
            watch(problem, w, v)
            w = w - self.step * v
        return w

"""Kovalev, Horvath and Richtarik, ALT 2020: a coin decides when the anchor moves.

Its chance is one over the steps in an epoch, which is 1/n without batches.
"""

import math
from typing import Any

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch
from shufflevr.problems.with_term import has_term


class _Loopless(BuiltIn):
    samplers = ("iid", *PERMUTATIONS)
    inexact = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.anchor, self.mean = w, problem.gradient(w)

    def estimate(self, problem: FiniteSum, w: Vector, i: int) -> Vector:
        return problem.gradient(w, i) - problem.gradient(self.anchor, i) + self.mean

    def toss(self, problem: FiniteSum, w: Vector, chance: float) -> None:
        if self.rng.random() < chance:
            self.anchor, self.mean = w, problem.gradient(w)


class LooplessSvrg(_Loopless):
    name = "l_svrg"
    title = "L_SVRG"
    proximal = _applies_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            v = self.estimate(problem, w, i)
            watch(problem, w, v)
            previous, w = w, with_prox(self, problem, w - lr * v, lr)
            self.toss(problem, previous, 1 / len(order))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        if problem.L and problem.mu and not has_term(problem) and sampler == "iid":
            return 1 / (6 * problem.L)
        return None


class LooplessKatyusha(_Loopless):
    """`lr` stands for 1/L throughout, so that it can be tuned."""

    name = "l_katyusha"
    title = "L_Katyusha"
    needs = ("mu",)

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        super().start(problem, w, lr)
        self.z = w
        self.mu: Any = problem.mu

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        s = self.mu * lr
        a, b = min(math.sqrt(2 * s * len(order) / 3), 0.5), 0.5
        h = b / ((1 + b) * a)
        for i in order:
            x = a * self.z + b * self.anchor + (1 - a - b) * w
            v = self.estimate(problem, x, i)
            watch(problem, x, v)
            z = (h * s * x + self.z - h * lr * v) / (1 + h * s)
            previous, w, self.z = w, x + a * (z - self.z), z
            self.toss(problem, previous, 1 / len(order))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / problem.L if problem.L and sampler == "iid" else None

"""Kovalev, Horvath and Richtarik, ALT 2020: a coin decides when the anchor moves.

Its chance is one over the steps in an epoch, which is 1/n without batches.
"""

from __future__ import annotations

import math
from typing import Any

from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector


class _Loopless(BuiltIn):
    samplers = ("iid", *PERMUTATIONS)
    inexact = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.anchor, self.mean = w, problem.gradient(w)

    def estimate(self, problem: FiniteSum, w: Vector, i: int) -> Vector:
        """Return SVRG's estimate of the gradient at w."""
        return problem.gradient(w, i) - problem.gradient(self.anchor, i) + self.mean

    def toss(self, problem: FiniteSum, w: Vector, chance: float) -> None:
        """With this chance, make w the anchor."""
        if self.rng.random() < chance:
            self.anchor, self.mean = w, problem.gradient(w)


class LooplessSvrg(_Loopless):
    """`l_svrg`: SVRG in which a coin decides when the anchor moves.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            previous, w = w, prox(w - lr (g_i(w) - g_i(anchor) + G(anchor)))
            anchor = previous, with the chance 1/n

    With batches too, the anchor moves once in an epoch on average. Its default sampler is `iid`.

    Source: Kovalev, Horvath and Richtarik, ALT 2020.

    Cost: n gradients at the start, and about 3n in an epoch.

    Theory step: 1/(6L), under `iid` on a strongly convex problem.

    Examples:
        >>> run = shufflevr.solve(problem, "l_svrg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([ 0.,  6., 11.])
    """

    name = "l_svrg"
    title = "L_SVRG"
    proximal = parent_takes_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            v = self.estimate(problem, w, i)
            problem.watch(w, v)
            previous, w = w, with_prox(self, problem, w - lr * v, lr)
            self.toss(problem, previous, 1 / len(order))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        if problem.L and problem.mu and not problem.has_term and sampler == "iid":
            return 1 / (6 * problem.L)
        return None


class LooplessKatyusha(_Loopless):
    """`l_katyusha`: `LooplessSvrg` with acceleration. `lr` stands for 1/L, so that it can be tuned.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        s = mu lr;  a = min(sqrt(2 s n / 3), 1/2);  h = 1 / (3 a)
        for i in the order:
            x = a z + anchor / 2 + (1/2 - a) w;  v = g_i(x) - g_i(anchor) + G(anchor)
            following = (h s x + z - h lr v) / (1 + h s)
            previous, w, z = w, x + a (following - z), following
            anchor = previous, with the chance 1/n

    It needs the problem's mu. Its default sampler is `iid`.

    Source: Kovalev, Horvath and Richtarik, ALT 2020.

    Cost: n gradients at the start, and about 3n in an epoch.

    Theory step: 1/L, under `iid`.

    Examples:
        >>> run = shufflevr.solve(problem, "l_katyusha", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([ 0.,  6., 11.])
    """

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
            problem.watch(x, v)
            z = (h * s * x + self.z - h * lr * v) / (1 + h * s)
            previous, w, self.z = w, x + a * (z - self.z), z
            self.toss(problem, previous, 1 / len(order))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / problem.L if problem.L and sampler == "iid" else None

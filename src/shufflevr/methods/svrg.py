"""SVRG: every step is corrected by the gradients at the epoch's first point."""

import math

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.theory import constants


class Svrg(BuiltIn):
    """Shuffling SVRG: Malinovsky, Sailanbayev and Richtarik, UAI 2023."""

    name = "rr_svrg"
    title = "{}SVRG"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        anchor, mean = w, problem.batch_gradient(w, order)
        for i in order:
            w = w - lr * (problem.gradient(w, i) - problem.gradient(anchor, i) + mean)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        n, L, kappa = problem.n, problem.L, constants(problem).kappa
        if not L or m < n or sampler not in ("rr", "shuffle_once", "cyclic"):
            return None
        if kappa is None and problem.convex:
            return 1 / ((2 if sampler == "cyclic" else 1) * math.sqrt(2) * L * n)
        if kappa is None:
            return 1 / (2 * L * n) if sampler == "rr" else None
        if sampler == "cyclic":
            return 1 / (4 * L * n * math.sqrt(kappa))
        if n >= 2 * kappa / (1 - 1 / (math.sqrt(2) * kappa)):
            return 1 / (math.sqrt(2) * L * n)
        return 1 / (2 * math.sqrt(2) * L * n * math.sqrt(kappa))

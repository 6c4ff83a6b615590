"""SVRG: every step is corrected by the gradients at the epoch's first point."""

import math

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle
from shufflevr.kernels.corrected import Correction, corrected_epoch
from shufflevr.kernels.model import Model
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

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * len(order)
        mean = oracle.batch_gradient(w, order)
        # In inexact mode they would be there only after a log, and log_every must change no bit.
        margins = oracle.known_margins(w) if len(order) == oracle.n else None
        return corrected_epoch(model, w, order, lr, Correction.ANCHOR, mean=mean, margins=margins)

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        n, L, kappa = problem.n, problem.L, constants(problem).kappa
        if not L or m < n or sampler == "iid":
            return None
        if sampler == "cyclic":
            return 1 / (4 * L * n * math.sqrt(kappa)) if kappa else None
        if kappa is None:
            return 1 / (2 * L * n)
        if n >= 2 * kappa / (1 - 1 / (math.sqrt(2) * kappa)):
            return 1 / (math.sqrt(2) * L * n)
        return 1 / (2 * math.sqrt(2) * L * n * math.sqrt(kappa))

"""Gradient descent and SGD, as in the introduction of arXiv 2506.12444."""

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.sampling import PERMUTATIONS
from shufflevr.kernels.corrected import Correction, corrected_epoch
from shufflevr.kernels.model import Model
from shufflevr.methods.base import BuiltIn
from shufflevr.problems import FiniteSum


class GradientDescent(BuiltIn):
    """One full-gradient step per epoch."""

    name = "gd"
    title = "GD"
    samplers = PERMUTATIONS
    inexact = False
    reads_order = False

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        return w - lr * problem.gradient(w)

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        return self.epoch(oracle, w, order, lr)  # the full gradient is compiled already

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / problem.L if problem.L else None


class Sgd(BuiltIn):
    """One step per row, at a constant step size."""

    name = "sgd"
    title = "{}SGD"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            w = w - lr * problem.gradient(w, i)
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += len(order)
        return corrected_epoch(model, w, order, lr, Correction.NONE)

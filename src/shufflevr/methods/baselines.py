"""Gradient descent and SGD, as in the introduction of arXiv 2506.12444."""

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.methods.offers import offered_to_its_kernel
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch


class GradientDescent(BuiltIn):
    """One full-gradient step per epoch."""

    name = "gd"
    title = "GD"
    samplers = PERMUTATIONS
    inexact = False
    reads_order = False
    proximal = _applies_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = problem.gradient(w)
        watch(problem, w, v)
        return with_prox(self, problem, w - lr * v, lr)

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / problem.L if problem.L else None


class Sgd(BuiltIn):
    """One step per row. With a term, one prox ends the epoch, as in ProxRR."""

    name = "sgd"
    title = "{}SGD"
    noisy = True
    proximal = _applies_prox = True

    @offered_to_its_kernel
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            v = problem.gradient(w, i)
            watch(problem, w, v)
            w = w - lr * v
        return with_prox(self, problem, w, lr * len(order))

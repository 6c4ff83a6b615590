"""Gradient descent and SGD, as in the introduction of arXiv 2506.12444."""

from __future__ import annotations

from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.methods.kernel_hook import kernel_hook
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector


class GradientDescent(BuiltIn):
    """`gd`: gradient descent. It ignores the order of the rows, and takes no batch.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        w = prox(w - lr G(w))

    Source: the classical method, as the introduction of arXiv 2506.12444 states it.

    Cost: n gradients in an epoch.

    Theory step: 1/L, with a term too.

    Examples:
        >>> run = shufflevr.solve(problem, "gd", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

    name = "gd"
    title = "GD"
    samplers = PERMUTATIONS
    inexact = False
    reads_order = False
    proximal = parent_takes_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = problem.gradient(w)
        problem.watch(w, v)
        return with_prox(self, problem, w - lr * v, lr)

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return 1 / problem.L if problem.L else None


class Sgd(BuiltIn):
    """`sgd`: stochastic gradient descent, which under the default sampler is random reshuffling.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            w = w - lr g_i(w)
        w = prox(w), whose step size is lr times the number of updates

    With a term, this is ProxRR.

    Source: the classical method, as the introduction of arXiv 2506.12444 states it.

    Cost: m gradients in an epoch.

    Examples:
        >>> run = shufflevr.solve(problem, "sgd", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 1., 2.])
    """

    name = "sgd"
    title = "{}SGD"
    noisy = True
    proximal = parent_takes_prox = True

    @kernel_hook
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            v = problem.gradient(w, i)
            problem.watch(w, v)
            w = w - lr * v
        return with_prox(self, problem, w, lr * len(order))

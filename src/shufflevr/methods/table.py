"""Methods that keep every row's latest gradient, starting from those at w_0."""

from __future__ import annotations

import numpy as np

from shufflevr.methods.base import BuiltIn, with_prox
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector


class _KeepsGradients(BuiltIn):
    inexact = False
    keeps_table = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.table = problem._gradient_table(w)
        self.table -= problem.penalty_gradient(w)
        self.mean = self.table.mean(axis=0)

    def refresh(self, problem: FiniteSum, w: Vector, rows: int | Indices) -> Vector:
        """Replace the entry of a row, or of each row in a batch, and return the mean change."""
        total = np.zeros(problem.d)
        for i in np.asarray(rows).ravel():
            change = problem.gradient(w, i) - problem.penalty_gradient(w) - self.table[i]
            self.table[i] += change
            self.mean += change / problem.n
            total += change
        return total / np.size(rows)


class Saga(_KeepsGradients):
    """`saga`: SAGA, which corrects each gradient by that row's last one.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            v = g_i(w) - table_i + the table's mean;  table_i = g_i(w) - r(w)
            w = prox(w - lr v)

    The table starts from the gradients at the first w, where SAGA's authors start from zeros. It
    leaves out r, the gradient of the penalty, which is so taken at the current point. The optimum
    is that of their SAGA, and the iterates differ. With `batch=1` a kernel then stores one number
    for each row, or for each row and class up to 256 classes.

    Source: Defazio, Bach and Lacoste-Julien, 2014. Reshuffled: Ying, Yuan and Sayed, 2020.

    Cost: n gradients at the start, n in an epoch, and a table of n gradients.

    Examples:
        >>> run = shufflevr.solve(problem, "saga", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 3.])
    """

    name = "saga"
    title = "{}SAGA"
    proximal = parent_takes_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            older_mean = self.mean + problem.penalty_gradient(w)
            v = self.refresh(problem, w, i) + older_mean
            problem.watch(w, v)
            w = with_prox(self, problem, w - lr * v, lr)
        return w


class Iag(_KeepsGradients):
    """`iag`: the incremental aggregated gradient method. With `sampler="iid"` it is SAG.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            table_i = g_i(w) - r(w);  w = w - lr (the table's mean + r(w))

    The table, and the penalty's gradient r, are those of `Saga`. Its default sampler is `cyclic`.

    Source: Gurbuzbalaban, Ozdaglar and Parrilo, arXiv 1506.02081.

    Cost: n gradients at the start, n in an epoch, and a table of n gradients.

    Examples:
        >>> run = shufflevr.solve(problem, "iag", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 3.])
    """

    name = "iag"
    title = "IAG"
    samplers = ("cyclic", "shuffle_once", "rr", "flipflop", "iid")

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            self.refresh(problem, w, i)
            v = self.mean + problem.penalty_gradient(w)
            problem.watch(w, v)
            w = w - lr * v
            if self.proximal:
                w = problem.prox(w, lr)
        return w

    def label(self, sampler: str) -> str:
        return "SAG" if type(self) is Iag and sampler == "iid" else super().label(sampler)


class Piag(Iag):
    """`piag`: `Iag` with a proximal step.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            table_i = g_i(w) - r(w);  w = prox(w - lr (the table's mean + r(w)))

    The table, and the penalty's gradient r, are those of `Saga`.

    Source: Vanli, Gurbuzbalaban and Ozdaglar, arXiv 1608.01713.

    Cost: n gradients at the start, n in an epoch, and a table of n gradients.

    Examples:
        >>> run = shufflevr.solve(problem, "piag", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 3.])
    """

    name = "piag"
    title = "PIAG"
    proximal = always_takes_prox = True

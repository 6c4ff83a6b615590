"""Methods that keep every row's latest gradient, starting from those at w_0.

The table leaves out the penalty, which is taken at the current point instead. That makes it
one number per row for a linear model. The optimum is the papers'; the iterates differ.
"""

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.methods.base import BuiltIn, with_prox
from shufflevr.problems import FiniteSum
from shufflevr.problems.watching import watch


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
    """SAGA: Defazio, Bach and Lacoste-Julien, 2014. Reshuffled: Ying, Yuan and Sayed, 2020."""

    name = "saga"
    title = "{}SAGA"
    proximal = _applies_prox = True

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            older_mean = self.mean + problem.penalty_gradient(w)
            v = self.refresh(problem, w, i) + older_mean
            watch(problem, w, v)
            w = with_prox(self, problem, w - lr * v, lr)
        return w


class Iag(_KeepsGradients):
    """Incremental aggregated gradient: Gurbuzbalaban, Ozdaglar and Parrilo, arXiv 1506.02081."""

    name = "iag"
    title = "IAG"
    samplers = ("cyclic", "shuffle_once", "rr", "flipflop", "iid")

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        for i in order:
            self.refresh(problem, w, i)
            v = self.mean + problem.penalty_gradient(w)
            watch(problem, w, v)
            w = w - lr * v
            if self.proximal:
                w = problem.prox(w, lr)
        return w

    def label(self, sampler: str) -> str:
        return "SAG" if type(self) is Iag and sampler == "iid" else super().label(sampler)


class Piag(Iag):
    """IAG with a proximal step: Vanli, Gurbuzbalaban and Ozdaglar, arXiv 1608.01713."""

    name = "piag"
    title = "PIAG"
    proximal = _always_takes_prox = True

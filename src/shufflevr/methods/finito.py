"""Methods that keep every row's latest gradient step, in an n by d table."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from shufflevr.methods.base import PERMUTATIONS, BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError, require_number


class ProxDFinito(BuiltIn):
    """`prox_dfinito`: Finito with a prox and damping.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        moved = 0
        for i in the order:
            x = prox(mean + moved);  change = x - lr g_i(x) - z_i
            moved = moved + change / n;  z_i = z_i + theta change
        mean = mean + theta moved;  w = prox(mean)

    Each z_i starts as w - lr g_i(w), and `mean` is their mean. It needs a permutation of the rows.

    Source: Huang, Yuan, Mao and Yin, arXiv 2104.12112.

    Cost: n gradients at the start, n in an epoch, and a table of n by d numbers.

    Args:
        theta: The damping, above 0 and at most 1. Default 0.9.

    Examples:
        >>> run = shufflevr.solve(problem, "prox_dfinito", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 3.])
    """

    name = "prox_dfinito"
    title = "Prox_DFinito"
    samplers: ClassVar[tuple[str, ...]] = PERMUTATIONS
    inexact = False
    proximal = always_takes_prox = True
    keeps_table = True

    def __init__(self, theta: float = 0.9) -> None:
        self.theta = require_number("theta", theta, positive=True)
        if self.theta > 1:
            raise InputError(f"theta must be above 0 and at most 1, not {theta}.")

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.table = problem._gradient_table(w)
        self.table *= -lr  # in place, as memory may hold only one table
        self.table += w
        self.mean = self.table.mean(axis=0)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        # Added to the mean one by one, small changes would round away and it would drift.
        moved = np.zeros(problem.d)
        for rows in order:
            x = problem.prox(self.mean + moved, lr)
            for i in np.asarray(rows).ravel():
                change = x - lr * problem.gradient(x, i) - self.table[i]
                moved += change / problem.n
                self.table[i] += self.theta * change  # damped at once: no row comes up twice
        return self.end_epoch(problem, moved, lr)

    def end_epoch(self, problem: FiniteSum, moved: Vector, lr: float) -> Vector:
        """Move the table's mean, and return the iterate."""
        self.mean = self.mean + self.theta * moved
        return problem.prox(self.mean, lr)


class Diag(ProxDFinito):
    """`diag`: the double incremental aggregated gradient method.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            x = the mean of all the z_j;  z_i = x - lr g_i(x)
        w = the mean of all the z_j

    This is `ProxDFinito` with no damping and no prox. It needs the same order in every epoch:
    `cyclic`, its default, or `shuffle_once`.

    Source: Mokhtari, Gurbuzbalaban and Ribeiro, arXiv 1611.00347.

    Cost: n gradients at the start, n in an epoch, and a table of n by d numbers.

    Examples:
        >>> run = shufflevr.solve(problem, "diag", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 2., 3.])
    """

    name = "diag"
    title = "DIAG"
    samplers: ClassVar[tuple[str, ...]] = ("cyclic", "shuffle_once")
    proximal = False

    def __init__(self) -> None:
        super().__init__(theta=1.0)

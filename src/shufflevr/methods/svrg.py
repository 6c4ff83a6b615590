"""SVRG: every step is corrected by the gradients at the epoch's first point."""

from __future__ import annotations

import math

import numpy as np

from shufflevr.methods.base import PERMUTATIONS, BuiltIn, with_prox
from shufflevr.methods.kernel_hook import kernel_hook
from shufflevr.problems import FiniteSum
from shufflevr.problems.bounds import constants
from shufflevr.support.arrays import Indices, Vector


class Svrg(BuiltIn):
    """`rr_svrg`: shuffling SVRG. With `sampler="iid"` it is the classical SVRG.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        anchor = w;  mean = the mean of g_i(anchor) over the epoch's rows
        for i in the order:
            w = prox(w - lr (g_i(w) - g_i(anchor) + mean))

    Source: Malinovsky, Sailanbayev and Richtarik, UAI 2023.

    Cost: 3m gradients in an epoch.

    Theory step: in exact mode with no term, one of these.

        problem          rr or shuffle_once                             cyclic
        strongly convex  1/(sqrt(2) L n), if n is at least              1/(4 L n sqrt(kappa))
                         2 kappa / (1 - 1/(sqrt(2) kappa));
                         else 1/(2 sqrt(2) L n sqrt(kappa))
        convex           1/(sqrt(2) L n)                                1/(2 sqrt(2) L n)
        non-convex       1/(2 L n), for rr only                         none

    Examples:
        >>> run = shufflevr.solve(problem, "rr_svrg", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "rr_svrg"
    title = "{}SVRG"
    proximal = parent_takes_prox = True

    @kernel_hook
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        anchor, mean = w, problem.batch_gradient(w, order)
        for i in order:
            v = problem.gradient(w, i) - problem.gradient(anchor, i) + mean
            problem.watch(w, v)
            w = with_prox(self, problem, w - lr * v, lr)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        n, L, kappa = problem.n, problem.L, constants(problem).kappa
        if not L or problem.has_term or m < n or sampler not in ("rr", "shuffle_once", "cyclic"):
            return None
        if kappa is None and problem.convex:
            step = 1 / (math.sqrt(2) * L * n)
            return step / 2 if sampler == "cyclic" else step
        if kappa is None:
            return 1 / (2 * L * n) if sampler == "rr" else None
        if sampler == "cyclic":
            return 1 / (4 * L * n * math.sqrt(kappa))
        if n >= 2 * kappa / (1 - 1 / (math.sqrt(2) * kappa)):
            return 1 / (math.sqrt(2) * L * n)
        return 1 / (2 * math.sqrt(2) * L * n * math.sqrt(kappa))


class BarzilaiBorweinSvrg(BuiltIn):
    """`svrg_bb`: SVRG that chooses its own steps. `lr` is that of the first epoch only.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        s, y = the changes of w and of G(w) since the last epoch began
        take an epoch of Svrg with the step |s|^2 / (m s.y)

    It keeps its last step where that formula would give 0/0 or a negative step. Its kernel, whose
    rounding floor is lower, also keeps it once an epoch moves w by less than 1e-13 of its length.
    Its default sampler is `iid`, and it takes no schedule.

    Source: Tan, Ma, Dai and Qian, NeurIPS 2016.

    Cost: 3n gradients in an epoch.

    Examples:
        >>> run = shufflevr.solve(problem, "svrg_bb", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "svrg_bb"
    title = "SVRG_BB"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False
    takes_schedule = False

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.step, self.anchor, self.mean = lr, w, np.zeros(problem.d)

    def _move_anchor(self, problem: FiniteSum, w: Vector, m: int) -> None:
        mean = problem.gradient(w)
        s, y = w - self.anchor, mean - self.mean
        if s @ y > 0:  # not in the first epoch, nor once rounding has stopped the run
            self.step = float(s @ s / (m * (s @ y)))
        self.anchor, self.mean = w, mean

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        self._move_anchor(problem, w, len(order))
        anchor, mean = self.anchor, self.mean
        for i in order:
            v = problem.gradient(w, i) - problem.gradient(anchor, i) + mean
            problem.watch(w, v)
            w = w - self.step * v
        return w

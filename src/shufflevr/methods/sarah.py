"""SARAH: each epoch starts from a batch gradient and updates it recursively."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from shufflevr.methods.base import PERMUTATIONS, BuiltIn, count_rows, with_prox
from shufflevr.methods.kernel_hook import kernel_hook
from shufflevr.problems import FiniteSum
from shufflevr.problems.bounds import bounds_for_run, constants, step_size
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import require_count, require_fraction, unknown_choice


class _HasThePapersTheorems(BuiltIn):
    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        # They take any permutation, but in inexact mode each epoch needs a fresh sample.
        covered = sampler == "rr" or (m == problem.n and sampler != "iid")
        return step_size(problem.n, m, problem.L) if problem.L and covered else None

    def theory_bounds(
        self, problem: FiniteSum, sampler: str, m: int, lr: float, history: dict[str, Any]
    ) -> dict[str, Any]:
        covered = sampler != "iid" and self.theory_step(problem, sampler, m) is not None
        return bounds_for_run(problem, history, lr, m) if covered else {}


class AdjustedSarah(_HasThePapersTheorems):
    """`adj_sarah`: shuffling SARAH with correction weights that make all rows count equally.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        v = the mean of g_i(w) over the epoch's m rows;  previous, w = w, w - lr v
        for t, i in the order, from t = 1:
            v = v + (m + 1) / (m + 1 - t) (g_i(w) - g_i(previous));  previous, w = w, w - lr v

    It makes m + 1 updates. The penalty is part of each f_i, so the correction weight multiplies its
    difference too. It takes no term, as the weights are derived from the sum of an epoch's updates,
    which a prox would change.

    Source: Algorithm 1 of Nguyen, Tran and Nguyen, Adjusted Shuffling SARAH, arXiv 2506.12444.

    Cost: 3m gradients in an epoch.

    Theory step: 1/(2nL), or 1/(4mL) in inexact mode.

    Examples:
        >>> run = shufflevr.solve(problem, "adj_sarah", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "adj_sarah"
    title = "Adj_{}SARAH"
    unstable_band = True

    def correction_weight(self, t: int, m: int) -> float:
        """Return the factor on the gradient difference in inner iteration t = 1, ..., m.

        It is (m + 1) / (m + 1 - t). A subclass that overrides it still runs on the kernel.

        Examples:
            >>> shufflevr.methods.AdjustedSarah().correction_weight(t=9, m=9)
            10.0
        """
        return (m + 1) / (m + 1 - t)

    @kernel_hook
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        m = len(order)
        v = problem.batch_gradient(w, order)
        problem.watch(w, v)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            c = self.correction_weight(t, m)
            v = v + c * (problem.gradient(w, i) - problem.gradient(previous, i))
            problem.watch(w, v)
            previous, w = w, w - lr * v
        return w


class CappedSarah(_HasThePapersTheorems):
    """`adj_sarah_capped`: our variant of `AdjustedSarah`, in which no weight exceeds 1/(lr L).

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        as AdjustedSarah, with the weight min((m + 1) / (m + 1 - t), max(1, 1 / (lr L)))

    For convex f_i and lr L <= 2, no step then lengthens v. At the theorems' steps the cap is at
    least 2m, above every weight, so there the two methods are one. It needs the problem's L.

    Source: this project. It is not the paper's.

    Cost: 3m gradients in an epoch.

    Theory step: that of `AdjustedSarah`.

    Examples:
        >>> run = shufflevr.solve(problem, "adj_sarah_capped", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "adj_sarah_capped"
    title = "Capped_{}SARAH (our variant)"
    needs = ("L",)

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.L: Any = problem.L

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        m, cap = len(order), max(1.0, 1 / (lr * self.L))
        v = problem.batch_gradient(w, order)
        problem.watch(w, v)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            c = min((m + 1) / (m + 1 - t), cap)
            v = v + c * (problem.gradient(w, i) - problem.gradient(previous, i))
            problem.watch(w, v)
            previous, w = w, w - lr * v
        return w


class Sarah(_HasThePapersTheorems):
    """`rr_sarah`: shuffling SARAH, with no correction weights.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        v = the mean of g_i(w) over the epoch's rows;  previous, w = w, prox(w - lr v)
        for i in the order:
            v = v + g_i(w) - g_i(previous);  previous, w = w, prox(w - lr v)

    With a term this is ProxSARAH with gamma = 1, or SpiderBoost. With `sampler="iid"` it is not the
    published SARAH, which makes one update fewer and restarts from a random iterate, so figures
    call it "SARAH (iid, last iterate)".

    Source: Beznosikov and Takac, arXiv 2111.13322.

    Cost: 3m gradients in an epoch.

    Theory step: 1/(2nL), in exact mode with no term, by the argument on the manual's theory page.

    Examples:
        >>> run = shufflevr.solve(problem, "rr_sarah", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "rr_sarah"
    title = "{}SARAH"
    proximal = True
    parent_takes_prox: bool | None = True

    def first_estimate(self, problem: FiniteSum, w: Vector, order: Indices) -> Vector:
        """Return the v with which an epoch opens at w. Override it to open otherwise.

        It is the full gradient, or in inexact mode the mean over `order`.

        Examples:
            >>> shufflevr.methods.Sarah().first_estimate(problem, w, np.arange(10)).shape
            (64,)
        """
        return problem.batch_gradient(w, order)

    @kernel_hook
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = self.first_estimate(problem, w, order)
        problem.watch(w, v)
        previous, w = w, with_prox(self, problem, w - lr * v, lr)
        for i in order:
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            problem.watch(w, v)
            previous, w = w, with_prox(self, problem, w - lr * v, lr)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        covered = m == problem.n and not problem.has_term
        return super().theory_step(problem, sampler, m) if covered else None

    def label(self, sampler: str) -> str:
        # The published SARAH makes one update fewer, and restarts from a random iterate.
        unpublished = type(self) is Sarah and sampler == "iid"
        return "SARAH (iid, last iterate)" if unpublished else super().label(sampler)


class InexactSarah(Sarah):
    """`isarah`: SARAH whose first estimate comes from a sample. Its only sampler is `iid`.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        v = the mean of g_i(w) over `batch` rows of its own, drawn with replacement
        make m updates as Sarah does, and end at one of w_0, ..., w_m, drawn uniformly

    Source: Nguyen, Scheinberg and Takac, arXiv 1811.10105.

    Cost: batch + 2(m - 1) gradients in an epoch.

    Theory step: 2/(5L), if m >= 20 kappa - 1 and batch >= 20 kappa - 10.

    Args:
        batch: The rows behind the first v, and not the run's `batch`. The default, None, means m.
        restart: "random", the default, or "last", which makes m + 1 updates and ends at the last.

    Examples:
        >>> run = shufflevr.solve(problem, "isarah", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "isarah"
    title = "iSARAH"
    samplers = ("iid",)
    proximal, parent_takes_prox = False, None
    noisy = True
    restart = "random"

    def __init__(self, batch: int | None = None, restart: str = "random") -> None:
        self.batch = None if batch is None else require_count("batch", batch, 1)
        if restart not in ("random", "last"):
            raise unknown_choice("restart", str(restart), ("random", "last"))
        self.restart = restart

    def first_estimate(self, problem: FiniteSum, w: Vector, order: Indices) -> Vector:
        size = count_rows(order) if self.batch is None else self.batch
        return problem.gradient(w, self.rng.integers(problem.n, size=size))

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        if self.restart == "last":
            return super().epoch(problem, w, order, lr)
        v = self.first_estimate(problem, w, order)
        chosen = self.rng.integers(len(order) + 1)
        problem.watch(w, v)
        previous, w = w, w - lr * v
        kept = previous if chosen == 0 else w
        for t, i in enumerate(order[:-1], start=2):
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            problem.watch(w, v)
            previous, w = w, w - lr * v
            if t == chosen:
                kept = w
        return kept

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        L, kappa = problem.L, constants(problem).kappa
        if not L or not kappa or self.restart == "last":
            return None
        return 2 / (5 * L) if m >= 20 * kappa - 1 and (self.batch or m) >= 20 * kappa - 10 else None


class SarahPlus(BuiltIn):
    """`sarah_plus`: SARAH whose epoch ends once v has shrunk. Its default sampler is `iid`.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        as Sarah, from v_0 = G(w), but stop after the first update with |v|^2 < gamma |v_0|^2

    Source: Nguyen, Liu, Scheinberg and Takac, ICML 2017.

    Cost: up to 3n gradients in an epoch.

    Args:
        gamma: At least 0, and below 1. Default 0.125.

    Examples:
        >>> run = shufflevr.solve(problem, "sarah_plus", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([0., 3., 6.])
    """

    name = "sarah_plus"
    title = "SARAH+"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False

    def __init__(self, gamma: float = 0.125) -> None:
        self.gamma = require_fraction("gamma", gamma)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = problem.gradient(w)
        small = self.gamma * (v @ v)
        problem.watch(w, v)
        previous, w = w, w - lr * v
        for i in order:
            if v @ v < small:
                break
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            problem.watch(w, v)
            previous, w = w, w - lr * v
        return w


class Page(BuiltIn):
    """`page`: SARAH in which a coin decides when v is a full gradient.

    Each epoch does this, where g_i is the gradient of f_i and G is the full gradient:

        for i in the order:
            previous, w = w, prox(w - lr v)
            v = G(w) with the chance b / (n + b), and otherwise v + g_i(w) - g_i(previous)

    Here b is the batch, and v starts as G(w). Its default sampler is `iid`.

    Source: Li, Bao, Zhang and Richtarik, ICML 2021.

    Cost: n gradients at the start, and about 3n in an epoch.

    Theory step: 1/(L (1 + sqrt(n)/b)) under `iid`, for any batch and with a term too.

    Examples:
        >>> run = shufflevr.solve(problem, "page", lr=0.01, epochs=2)
        >>> (run.history["grad_evals"] / problem.n).round(1)  # passes over the data
        array([ 0.,  6., 11.])
    """

    name = "page"
    title = "PAGE"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False
    proximal = parent_takes_prox = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.v = problem.gradient(w)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        batch = np.size(order[0])
        for i in order:
            problem.watch(w, self.v)
            previous, w = w, with_prox(self, problem, w - lr * self.v, lr)
            if self.rng.random() < batch / (problem.n + batch):
                self.v = problem.gradient(w)
            else:
                self.v = self.v + (problem.gradient(w, i) - problem.gradient(previous, i))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return self.batch_theory_step(problem, sampler, 1)

    def batch_theory_step(self, problem: FiniteSum, sampler: str, batch: int) -> float | None:
        if not problem.L or sampler != "iid":
            return None
        p = batch / (problem.n + batch)
        return 1 / (problem.L * (1 + math.sqrt((1 - p) / (p * batch))))

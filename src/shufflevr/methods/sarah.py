"""SARAH: each epoch starts from a batch gradient and updates it recursively."""

import math
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.errors import require_count, require_fraction, unknown_choice
from shufflevr.methods.base import PERMUTATIONS, BuiltIn, Method, count_rows, with_prox
from shufflevr.methods.offers import offered_to_its_kernel
from shufflevr.methods.released import takes_two_arguments
from shufflevr.problems import FiniteSum
from shufflevr.problems.bounds import bounds_for_run, constants, step_size
from shufflevr.problems.replaced import has_replaced
from shufflevr.problems.watching import watch
from shufflevr.problems.with_term import has_term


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
    """Algorithm 1 of Nguyen, Tran and Nguyen, Adjusted Shuffling SARAH, arXiv 2506.12444."""

    name = "adj_sarah"
    title = "Adj_{}SARAH"
    unstable_band = True

    def correction_weight(self, t: int, m: int) -> float:
        """Return the factor on the gradient difference of step t = 1..m."""
        return (m + 1) / (m + 1 - t)

    @offered_to_its_kernel
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        m = len(order)
        v = problem.batch_gradient(w, order)
        watch(problem, w, v)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            c = self.correction_weight(t, m)
            v = v + c * (problem.gradient(w, i) - problem.gradient(previous, i))
            watch(problem, w, v)
            previous, w = w, w - lr * v
        return w


class _WithThePapersCorrections(AdjustedSarah):
    """Never looks up `correction_weight`, for a subclass that means something else by it."""

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        return AdjustedSarah().epoch(problem, w, order, lr)


def has_own_correction_weight(method: Any) -> bool:
    is_replaced = has_replaced(method, ["correction_weight"])
    return is_replaced and takes_two_arguments(method.correction_weight)


def respect_own_correction_weight(method: Method) -> None:
    """Call it on a run's copy of a method, once `start` has set its attributes."""
    if isinstance(method, AdjustedSarah) and not takes_two_arguments(method.correction_weight):
        kind = type(method)
        bases = (
            (_WithThePapersCorrections,)
            if kind is AdjustedSarah
            else (kind, _WithThePapersCorrections)
        )
        method.__class__ = type(kind.__name__, bases, {"__module__": kind.__module__})


class CappedSarah(_HasThePapersTheorems):
    """Our variant of Algorithm 1, and not the paper's: no weight exceeds 1/(lr L).

    For convex f_i and lr L <= 2, no step then lengthens v. At the theorems' steps the cap is
    at least 2m, above every weight, so there the two methods are one.
    """

    name = "adj_sarah_capped"
    title = "Capped_{}SARAH (our variant)"
    needs = ("L",)

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.L: Any = problem.L

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        m, cap = len(order), max(1.0, 1 / (lr * self.L))
        v = problem.batch_gradient(w, order)
        watch(problem, w, v)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            c = min((m + 1) / (m + 1 - t), cap)
            v = v + c * (problem.gradient(w, i) - problem.gradient(previous, i))
            watch(problem, w, v)
            previous, w = w, w - lr * v
        return w


class Sarah(_HasThePapersTheorems):
    """Shuffling SARAH with unit weights: Beznosikov and Takac, arXiv 2111.13322.

    The manual's theory page shows that the paper's exact-mode theorems hold for it too.
    """

    name = "rr_sarah"
    title = "{}SARAH"
    proximal = _applies_prox = True

    def first_estimate(self, problem: FiniteSum, w: Vector, order: Indices) -> Vector:
        return problem.batch_gradient(w, order)

    @offered_to_its_kernel
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = self.first_estimate(problem, w, order)
        watch(problem, w, v)
        previous, w = w, with_prox(self, problem, w - lr * v, lr)
        for i in order:
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            watch(problem, w, v)
            previous, w = w, with_prox(self, problem, w - lr * v, lr)
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        covered = m == problem.n and not has_term(problem)
        return super().theory_step(problem, sampler, m) if covered else None

    def label(self, sampler: str) -> str:
        # The published SARAH makes one move fewer, and restarts from a random iterate.
        unpublished = type(self) is Sarah and sampler == "iid"
        return "SARAH (iid, last iterate)" if unpublished else super().label(sampler)


class InexactSarah(Sarah):
    """iSARAH: Nguyen, Scheinberg and Takac, arXiv 1811.10105.

    v_0 comes from `batch` rows of its own (m by default), drawn with replacement. An epoch makes
    m moves and ends at one of w_0..w_m, drawn uniformly. With `restart="last"` it makes m + 1
    and ends at the last.
    """

    name = "isarah"
    title = "iSARAH"
    samplers = ("iid",)
    proximal = _applies_prox = False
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
        watch(problem, w, v)
        previous, w = w, w - lr * v
        kept = previous if chosen == 0 else w
        for t, i in enumerate(order[:-1], start=2):
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            watch(problem, w, v)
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
    """SARAH+: Nguyen, Liu, Scheinberg and Takac, ICML 2017. An epoch ends once v has shrunk."""

    name = "sarah_plus"
    title = "SARAH+"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False

    def __init__(self, gamma: float = 0.125) -> None:
        self.gamma = require_fraction("gamma", gamma)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = problem.gradient(w)
        small = self.gamma * (v @ v)
        watch(problem, w, v)
        previous, w = w, w - lr * v
        for i in order:
            if v @ v < small:
                break
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            watch(problem, w, v)
            previous, w = w, w - lr * v
        return w


class Page(BuiltIn):
    """PAGE: Li, Bao, Zhang and Richtarik, ICML 2021. A coin decides when v is a full gradient."""

    name = "page"
    title = "PAGE"
    samplers = ("iid", *PERMUTATIONS)
    inexact = False
    proximal = _applies_prox = True

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:
        self.v = problem.gradient(w)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        batch = np.size(order[0])
        for i in order:
            watch(problem, w, self.v)
            previous, w = w, with_prox(self, problem, w - lr * self.v, lr)
            if self.rng.random() < batch / (problem.n + batch):
                self.v = problem.gradient(w)
            else:
                self.v = self.v + (problem.gradient(w, i) - problem.gradient(previous, i))
        return w

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return self._batch_theory_step(problem, sampler, 1)

    def _batch_theory_step(self, problem: FiniteSum, sampler: str, batch: int) -> float | None:
        if not problem.L or sampler != "iid":
            return None
        p = batch / (problem.n + batch)
        return 1 / (problem.L * (1 + math.sqrt((1 - p) / (p * batch))))

"""A problem as a method sees it during a run: every gradient is counted."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.errors import InputError, require_count
from shufflevr.kernels import gradients
from shufflevr.kernels.jit import on_compilation
from shufflevr.methods.released import takes_two_arguments
from shufflevr.problems.base import FiniteSum
from shufflevr.problems.compiled import Compiled
from shufflevr.problems.in_lanes import LaneProblem
from shufflevr.problems.linear import known_margins


@contextmanager
def stopwatch(add: Callable[[float], None]) -> Iterator[None]:
    """Report the seconds that the block takes, and take back those it spends compiling."""
    with on_compilation(lambda seconds: add(-seconds)):
        started = time.perf_counter()
        try:
            yield
        finally:
            add(time.perf_counter() - started)


class Oracle(FiniteSum):
    """Counts and times a method's work, and hands it the gradient that monitoring just took."""

    def __init__(self, problem: FiniteSum, *, compiled: bool = False) -> None:
        self._problem, self._compiled = problem, compiled
        self.evaluations = 0
        self.seconds = 0.0
        self._loss_takes_rows = takes_two_arguments(problem.loss)
        self.refresh()

    def refresh(self) -> None:
        """Keep nothing that was read from the problem before now."""
        problem = self._problem
        self.n, self.d, self.l1, self.convex = problem.n, problem.d, problem.l1, problem.convex
        self.L, self.mu, self.sigma_sq = problem.L, problem.mu, problem.sigma_sq
        self._monitored: tuple[Vector, Vector, float] | None = None

    def __getattr__(self, name: str) -> Any:
        # A user's method may read attributes of their own problem.
        problem = self.__dict__.get("_problem")
        if name == "count" and not _has_own_count(problem):
            return self._count
        return getattr(problem, name)

    def _count(self, k: int) -> None:
        self.evaluations += require_count("The k of problem.count(k)", k, 0)

    def add_time(self, seconds: float) -> None:
        self.seconds += seconds

    def monitor(self, w: Vector) -> Vector:
        """Return the full gradient. It is counted and timed only if the method asks for it too."""
        times: list[float] = []
        with stopwatch(times.append):
            gradient = self._problem.gradient(w)
        self._monitored = (w.copy(), gradient.copy(), sum(times))
        return gradient

    def known_margins(self, w: Vector) -> Vector | None:
        problem = self._problem
        return problem.margins(w) if isinstance(problem, LaneProblem) else known_margins(problem, w)

    def component_gradient(self, w: Vector, i: int) -> Vector:
        self.evaluations += 1
        return self._problem.component_gradient(w, i)

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        self.evaluations += self.n if rows is None else len(rows)
        if rows is None and self._monitored is not None:
            (point, gradient, seconds), self._monitored = self._monitored, None
            if np.array_equal(point, w):
                self.add_time(seconds)
                return gradient
        return self._problem.mean_gradient(w, rows)

    def _gradient_table(self, w: Vector) -> Vector:
        """`start` is interpreted, where a loop over the rows would cost many compiled epochs."""
        if not self._compiled:
            return super()._gradient_table(w)
        self.evaluations += self.n
        return gradients.table(self._model, self._checked(w))

    def penalty_gradient(self, w: Vector) -> Vector:
        return self._problem.penalty_gradient(w)

    def prox(self, w: Vector, lr: float) -> Vector:
        return self._problem.prox(w, lr)

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        if rows is None:
            return self._problem.loss(w)
        if not self._loss_takes_rows:
            name = type(self._problem).__name__
            raise InputError(f"{name}.loss takes no rows. Write it as loss(self, w, rows=None).")
        return self._problem.loss(w, rows)


def _has_own_count(problem: Any) -> bool:
    """A user's problem may use the name for something else."""
    return inspect.getattr_static(problem, "count", Compiled.count) is not Compiled.count

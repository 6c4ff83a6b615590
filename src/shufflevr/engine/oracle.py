"""A problem as a method sees it during a run: every gradient is counted."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from shufflevr.engine.clock import Stopwatch
from shufflevr.engine.watcher import Watcher
from shufflevr.jit.kernels import gradients
from shufflevr.problems.base import FiniteSum, epsilon, flattened
from shufflevr.problems.linear.in_lanes import LaneProblem
from shufflevr.problems.with_term import l1_strength, objective
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError, require_count
from shufflevr.support.overrides import is_overridden, takes

_COUNTED_WHOLE = ("gradient", "batch_gradient")  # if the user has overridden them
_UNCOUNTED = ("lower_bound", "optimum", "residual", "scores", "start", "stationarity")


class Oracle(FiniteSum):
    """Counts and times a method's work, and hands it the gradient that monitoring just took."""

    has_term = False
    _loss_has_the_term = True
    inner_watcher: Watcher | None = None
    compiled_prox: Any = None  # of a term that the kernels do not take

    def __init__(self, problem: FiniteSum, *, exact: bool, compiled: bool = False) -> None:
        self.wrapped_problem, self.is_exact_mode, self._compiled = problem, exact, compiled
        self.counted_prox_calls = np.zeros(1, np.int64)  # an array, which compiled code can add to
        self.evaluations, self.data_was_read = 0, False
        self.interpreted_calls = 0  # calls from the interpreter, however many rows each has
        self.seconds = 0.0
        self._loss_takes_rows = takes(problem.loss, 2)
        self.refresh()

    def refresh(self) -> None:
        """Keep nothing that was read from the problem before now."""
        problem = self.wrapped_problem
        self.n, self.d, self.convex = problem.n, problem.d, problem.convex
        self.term, self.l1 = problem.term, l1_strength(problem)
        self.has_term, self._machine_epsilon = problem.has_term, epsilon(problem)
        self.L, self.mu, self.sigma_sq = problem.L, problem.mu, problem.sigma_sq
        self._own = {name for name in _COUNTED_WHOLE if is_overridden(problem, [name])}
        vars(self).update({name: getattr(problem, name) for name in _UNCOUNTED})
        self._monitored: tuple[Vector, Vector, float] | None = None

    def __getattr__(self, name: str) -> Any:
        # A user's method may read attributes of their own problem.
        problem = self.__dict__.get("wrapped_problem")
        if name == "data":
            self.data_was_read = True
        if name == "row":
            self.interpreted_calls += 1
        return getattr(problem, name)

    def count(self, k: int) -> None:
        self.evaluations += require_count("The k of problem.count(k)", k, 0)

    def watch(self, w: Vector, v: Vector) -> None:
        if self.inner_watcher:
            self.inner_watcher.show(w, v, self.evaluations)

    def add_time(self, seconds: float) -> None:
        self.seconds += seconds

    def off_the_clock(self) -> AbstractContextManager[None]:
        return Stopwatch(lambda seconds: self.add_time(-seconds))

    def monitor(self, w: Vector) -> Vector:
        """Return the full gradient. It is counted and timed only if the method asks for it too."""
        times: list[float] = []
        with Stopwatch(times.append):
            gradient = self.wrapped_problem.gradient(w)
        self._monitored = (w.copy(), gradient.copy(), sum(times))
        return gradient

    def known_margins(self, w: Vector) -> Vector | None:
        problem: Any = self.wrapped_problem
        return problem.margins(w) if isinstance(problem, LaneProblem) else problem._kept_margins(w)

    def gradient(self, w: Vector, rows: int | Indices | None = None) -> Vector:
        if "gradient" not in self._own:
            return super().gradient(w, rows)
        self.evaluations += self.n if rows is None else len(flattened(rows))
        return self.wrapped_problem.gradient(w, rows)

    def batch_gradient(self, w: Vector, order: Indices) -> Vector:
        """Return the full gradient in exact mode, and otherwise the mean gradient over `order`."""
        if "batch_gradient" not in self._own:
            return self.gradient(w, None if self.is_exact_mode else flattened(order))
        rows = flattened(order)
        rows = np.arange(self.n) if self.is_exact_mode and len(rows) != self.n else rows
        self.evaluations += len(rows)
        return self.wrapped_problem.batch_gradient(w, rows)

    def component_gradient(self, w: Vector, i: int) -> Vector:
        self.evaluations += 1
        self.interpreted_calls += 1
        return self.wrapped_problem.component_gradient(w, i)

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        self.evaluations += self.n if rows is None else len(rows)
        self.interpreted_calls += 1
        if rows is None and self._monitored is not None:
            (point, gradient, seconds), self._monitored = self._monitored, None
            if np.array_equal(point, w):
                self.add_time(seconds)
                return gradient
        return self.wrapped_problem.mean_gradient(w, rows)

    def _gradient_table(self, w: Vector) -> Vector:
        """`start` is interpreted, where a loop over the rows would cost many compiled epochs."""
        if not self._compiled:
            return super()._gradient_table(w)
        self.evaluations += self.n
        return gradients.table(self.kernel_model, self._checked(w))

    def penalty_gradient(self, w: Vector) -> Vector:
        return self.wrapped_problem.penalty_gradient(w)

    def prox(self, w: Vector, lr: float) -> Vector:
        self.counted_prox_calls[0] += 1
        return self.wrapped_problem.prox(w, lr)

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        if rows is None:
            return objective(self.wrapped_problem, w)
        self.interpreted_calls += 1
        if not self._loss_takes_rows:
            name = type(self.wrapped_problem).__name__
            raise InputError(f"{name}.loss takes no rows. Write it as loss(self, w, rows=None).")
        return self.wrapped_problem.loss(w, rows)

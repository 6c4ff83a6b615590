"""Running a solver that has a loop of its own. Each point that it logs counts as an epoch."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from shufflevr.arrays import Vector
from shufflevr.engine.clock import stopwatch
from shufflevr.engine.monitor import Monitor
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Result, Status
from shufflevr.engine.stepping import own_copy_of_method
from shufflevr.errors import InputError, require_number
from shufflevr.inputs.numbers import vector
from shufflevr.machine.threads import loaded_libraries_on_one_thread
from shufflevr.methods.base import name_of
from shufflevr.problems import Optimum
from shufflevr.problems.base import NoOptimum

_MOST_IDLE = 100


class _Over(BaseException):
    """Raised by `log`. It is no Exception, which a solver might take for a failed step."""


class SolverRun:
    """It is the solver's `log`, and to the monitor it is the run in progress."""

    def __init__(self, plan: Plan, optimum: Optimum | NoOptimum) -> None:
        self.plan, self.problem, self._optimum = plan, plan.problem, optimum
        self.method: Any = own_copy_of_method(plan)
        self.oracle = Oracle(plan.problem, exact=True)
        self.w, self.epochs = plan.start(), 0
        # Under max_passes, a solver that states no count is taken to need a pass for each point.
        self.most_epochs = math.ceil(plan.max_passes) if plan.max_passes else plan.epochs
        self.work: dict[str, float] = {"grad_evals": 0, "seconds": 0.0}
        self.monitor = Monitor(self, optimum if isinstance(optimum, Optimum) else None, 1)
        self._clock, self._has_count = ExitStack(), True
        self._idle = 0  # points in a row that have added nothing to its count
        self._ending: BaseException | None = None

    def start(self) -> None:
        """A solver has nothing to do before its run."""

    def weights(self, run: int) -> Vector:
        return self.w

    def of_the_epoch(self, run: int, *, first: bool = False) -> dict[str, float]:
        return {}

    def skip_to(self, epoch: int) -> None:
        self.epochs = epoch - 1

    def finish(self, report: Callable[[], None]) -> None:
        self._report = report
        self.method._load()
        with loaded_libraries_on_one_thread():
            self.monitor.log([0])
            if self._is_over():
                return
            try:
                with self._clock, np.errstate(all="ignore"):
                    self._clock.enter_context(stopwatch(self.oracle.add_time))
                    self.method.run(self.oracle, self.w.copy(), self)
            except _Over:
                pass
            if not isinstance(self._ending, _Over | None):  # the solver has caught it
                raise self._ending
            if self.epochs == 0:
                raise InputError(
                    f"{name_of(self.method)}.run never called log(w). Call it with each iterate."
                )
            self.monitor.log([0])

    def __call__(self, w: Any, seconds: Any = None, grad_evals: Any = None) -> None:
        if self._ending is None:
            self._clock.close()
            try:
                self._record(w, seconds, grad_evals)
            except (_Over, Exception) as ending:
                self._ending = ending
        if self._ending is not None:
            raise self._ending
        self._clock.enter_context(stopwatch(self.oracle.add_time))

    def _record(self, w: Any, seconds: Any, grad_evals: Any) -> None:
        oracle = self.oracle
        try:
            point = vector(
                "w", np.squeeze(w)[..., None] if np.ndim(w) == 2 else w, self.problem.d, "weights"
            )
            spent = require_number(
                "seconds", max(oracle.seconds, 0) if seconds is None else seconds
            )
            count = require_number(
                "grad_evals", oracle.evaluations if grad_evals is None else grad_evals
            )
        except InputError as error:
            cause = str(error).partition(" Fill it in")[0]
            source = f"{name_of(self.method)}.run, at its point {self.epochs + 1}"
            raise InputError(f"{source}: {cause} Mend what it hands to log.") from None
        has_moved, earlier = not np.array_equal(point, self.w), self.work["grad_evals"]
        self._idle = self._idle + 1 if count <= earlier else 0
        if grad_evals is None and count <= earlier:
            # It may log several points for one gradient, unless it has other means to get them.
            has_means = count < max(earlier, 1) or oracle._gave_data or self._idle >= _MOST_IDLE
            self._has_count = self._has_count and not (has_moved and has_means)
            count = earlier
        self.w, self.epochs = point, self.epochs + 1
        self.work = {"grad_evals": math.ceil(count), "seconds": spent}
        every = self.plan.log_every
        if self.epochs // every > self.monitor.rows[0][-1]["epoch"] // every:
            self.monitor.log([0])
        self._report()
        if self._is_over():
            raise _Over

    def _is_over(self) -> bool:
        plan = self.plan
        if plan.max_passes and self._has_count:
            is_spent = self.work["grad_evals"] >= plan.budget or self._idle >= _MOST_IDLE
        else:
            is_spent = self.epochs >= self.most_epochs
        return is_spent or self.monitor.should_stop(0, plan.stop_residual)

    def results(self, status: Status | None = None) -> list[Result]:
        history, best = self.monitor.history(0), self.monitor.best
        if not self._has_count:
            del history["grad_evals"]
        result = Result(
            weights=self.w,
            history=history,
            status=status or ("diverged" if self.monitor.diverged(0) else "finished"),
            epochs=self.epochs,
            lr=None,  # type: ignore[arg-type]
            m=self.plan.m,
            label=self.plan.label,
            optimal_loss=best.loss if best else None,
            no_residual=None if best else str(self._optimum),
            path=None,  # type: ignore[arg-type]
            method=self.method,
            _n=self.problem.n,
        )
        return [result]

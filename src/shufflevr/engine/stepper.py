"""Taking a method's epochs one at a time, for one step size or for several in lanes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch, Backend, Fallback, Reason
from shufflevr.engine.backends.selection import fallback_backend
from shufflevr.engine.clock import Stopwatch
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.samplers import is_built_in
from shufflevr.engine.parts.sampling import Orders, require_the_repeated_rows, rows_in_epoch
from shufflevr.engine.parts.schedules import schedule_multiplier
from shufflevr.engine.plan import Plan, check_takes_term, reads_order
from shufflevr.engine.state import RunState
from shufflevr.methods.base import method_name
from shufflevr.methods.sarah import AdjustedSarah
from shufflevr.problems import Optimum
from shufflevr.problems.linear.in_lanes import LaneProblem
from shufflevr.problems.term_checks import check_term
from shufflevr.problems.with_term import describe_term
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import setting

_MOST_UNCOUNTED_EPOCHS = 10
_ABOUT_TO_OVERFLOW = 1e100


class _Taken(NamedTuple):
    """An epoch that is done."""

    steps: Vector  # of each run
    order: Indices


class Stepper(RunState):
    """A method's runs in progress. `backend` takes their epochs, until it asks for a fallback."""

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        steps: Sequence[float],
        optimum: Optimum | None = None,
        earlier_audit: dict[str, Any] | None = None,
    ) -> None:
        self.backend = backend.anew()
        problem, self.w, self._lr = self.backend.arrange(plan, steps, optimum)
        is_exact = plan.m == plan.problem.n
        oracle = Oracle(problem, exact=is_exact, compiled=backend.name == "as_written")
        super().__init__(plan, problem, oracle, list(steps))
        self._for_sampler = Oracle(plan.problem, exact=is_exact)  # it sees no lanes
        self._orders = Orders(plan.sampler, plan.method, plan.seed, exact=is_exact)
        self._schedule = own_copy(plan.schedule)
        self._has_started, self._evaluations, self._latest_counted = False, 0, 0
        self._first: _Taken | None = None
        self._latest: _Taken | None = None
        self._earlier_audit = earlier_audit

    def restarted(self, signal: Fallback, run: int = 0) -> "Stepper":
        """Return one of the runs at epoch 0, on the backend that follows this signal."""
        plan = self.plan
        if signal.reason is Reason.MISMATCH:
            plan = replace(plan, arithmetic="literal", lanes=False)
        backend = fallback_backend(plan, self.backend, signal)
        return Stepper(plan, backend, [self.steps[run]], earlier_audit=self.audit)

    def start(self) -> None:
        if not self._has_started:
            with Stopwatch(self.oracle.add_time), np.errstate(all="ignore"):
                self.backend.start(self.method, self.oracle, self.w.copy(), self._lr)
            self.oracle.counted_prox_calls[0] = 0  # only the epochs' count
            self._has_started = True

    def advance(self) -> None:
        """Take an epoch. Raise Fallback if the run must begin again: see `restarted`."""
        self.start()
        multiplier = schedule_multiplier(
            self._schedule, self.epochs, min(self.spent / self.plan.budget, 1.0)
        )
        lr = self._lr * (multiplier or np.float64(0.0))  # dividing by 0 must give infinity
        with Stopwatch(self.oracle.add_time), np.errstate(all="ignore"):
            order = self._draw()
        while True:
            try:
                self._keep(self._take(order, lr), order, lr)
                return
            except Fallback as signal:
                if signal.reason is Reason.AUDIT_FAILED:
                    raise
                self.fall_back(signal)

    def fall_back(self, signal: Fallback) -> None:
        self._earlier_audit, self.backend = (
            self.audit,
            fallback_backend(self.plan, self.backend, signal),
        )

    def _draw(self) -> Indices:
        plan, problem = self.plan, self._for_sampler
        if not reads_order(self.method):
            return np.empty(0, np.uint32)
        w = self.weights(0).copy() if plan.sampler.reads_w else None
        m, problem.evaluations = rows_in_epoch(plan.m, plan.growth, self.epochs, problem.n), 0
        order = self._orders.draw(problem, w, self.epochs, m)
        self.oracle.evaluations += problem.evaluations
        if plan.resample and not is_built_in(plan.sampler):
            require_the_repeated_rows(plan.sampler, order, plan.given_problem.n, problem.n)
        return order

    def _take(self, order: Indices, lr: Any) -> Vector:
        method, oracle = self.method, self.oracle
        try:
            with Stopwatch(oracle.add_time), np.errstate(all="ignore"):
                w = np.array(self.backend.take(method, oracle, self.w.copy(), order, lr), float)
        except ZeroDivisionError:
            if np.any(lr):
                raise
            raise InputError(
                f"The schedule gives epoch {self.epochs} a step size of 0, by which "
                f"{method_name(method)} divides. Keep its multiplier above 0."
            ) from None
        if w.shape != self.w.shape:
            raise InputError(
                f"{method_name(method)}.epoch must return the new iterate, "
                f"an array of shape {self.w.shape}."
            )
        return w

    def _keep(self, w: Vector, order: Indices, lr: Any) -> None:
        self.w, self.epochs, self._latest = w, self.epochs + 1, _Taken(np.ravel(lr), order)
        self._first = self._first or self._latest
        if self.oracle.evaluations > self._evaluations:
            self._evaluations, self._latest_counted = self.oracle.evaluations, self.epochs
        if self.plan.max_passes and self.epochs - self._latest_counted >= _MOST_UNCOUNTED_EPOCHS:
            raise InputError(
                f"{method_name(self.method)} counts no gradient evaluations, so max_passes would "
                "never end its run. Call problem.count(k) in its epoch, or set epochs instead."
            )

    def follow_edit(self) -> None:
        if self.plan.resample:
            raise InputError(
                f"{setting('resample', True)} cannot follow a change to the problem during a run."
            )
        self.fall_back(Fallback(Reason.EDIT))
        check_term(self.plan.problem)
        check_takes_term(self.plan.method, describe_term(self.plan.problem))
        self.oracle.refresh()
        self._for_sampler.refresh()

    def retire(self, run: int) -> None:
        if self.backend.lanes:  # a lane at rest costs the others no time
            self._lr[run] = 0.0
            if not np.abs(self.w[:, run]).max() < _ABOUT_TO_OVERFLOW:
                self.w[:, run] = 0.0

    @property
    def path(self) -> str:
        return self.backend.name

    @property
    def obstacle(self) -> str | None:
        return self.backend.obstacle

    @property
    def audit(self) -> dict[str, Any] | None:
        return self.backend.audit() or self._earlier_audit

    @property
    def spent(self) -> int:
        """How much of the plan's budget the whole epochs so far have used."""
        return self.epochs if self.plan.max_passes is None else self._evaluations

    def is_spent(self) -> bool:
        return self.spent >= self.plan.budget

    def work(self) -> dict[str, float]:
        return {"grad_evals": self.oracle.evaluations, "seconds": self.oracle.seconds}

    def weights(self, run: int) -> Vector:
        if isinstance(self.problem, LaneProblem):
            return self.problem.weights(self.w)[:, run].copy()
        return self.w

    def ignores_the_term(self) -> bool:
        is_due = self.oracle.has_term and self.epochs > 0 and self.plan.overrides.anything
        return is_due and not self.oracle.counted_prox_calls[0]

    def favours_some_rows(self) -> bool:
        return self._orders.favours_some_rows()

    def of_the_epoch(self, run: int, *, first: bool = False) -> dict[str, float]:
        taken = self._first if first else self._latest
        if self.plan.is_steady or taken is None:
            return {}
        return {
            "epoch_lr": float(taken.steps[run]),
            "epoch_m": float(len(taken.order) or self.plan.m),
        }

    def adjusted_epoch(self, run: int) -> AdjustedEpoch | None:
        if steepest := self.backend.steepest_call():
            return steepest
        if isinstance(self.method, AdjustedSarah) and self.path != "ideal" and self._latest:
            return self.latest_epoch(run)
        return None

    def latest_epoch(self, run: int) -> AdjustedEpoch:
        """Return the method, the order and the step size of the latest epoch."""
        assert self._latest is not None
        return AdjustedEpoch(self.method, self._latest.order, float(self._latest.steps[run]))


def advanced(stepper: Stepper) -> Stepper:
    """Return a run that nobody logs, one epoch further. After a restart it is a new object."""
    wanted = stepper.epochs + 1
    while stepper.epochs < wanted:
        try:
            stepper.advance()
        except Fallback as signal:
            stepper = stepper.restarted(signal)
    return stepper

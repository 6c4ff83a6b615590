"""Running a solver that has a loop of its own. Each point that it logs counts as an epoch."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from shufflevr.engine.clock import Stopwatch
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.plan import Plan
from shufflevr.engine.run_log import RunLog
from shufflevr.engine.state import RunState
from shufflevr.methods.base import method_name
from shufflevr.methods.solvers import Solver
from shufflevr.problems import FiniteSum
from shufflevr.problems.base import l2_strength
from shufflevr.problems.term_checks import fingerprint
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, require_number
from shufflevr.support.inputs.numbers import vector
from shufflevr.support.machine.threads import loaded_libraries_on_one_thread

_MOST_IDLE_POINTS, _LARGEST_COUNT = 100, 1e18
_PASSES_FOR_ONE_POINT = 10  # a line search may need these, however small the budget is


class _Over(BaseException):
    """Ends a solver's loop. It is no Exception, which a solver might take for a failed step."""


@dataclass
class _Count:
    """A solver's gradient evaluations up to its latest point."""

    value: int = 0
    idle_points: int = 0  # the latest points in a row that have added nothing to it
    is_complete: bool = True  # nothing shows that the solver takes gradients which we do not see

    def set_to(self, count: float) -> None:
        self.idle_points = 0 if count > self.value else self.idle_points + 1
        self.value = math.ceil(count)

    def infer(self, seen: int, *, has_moved: bool, has_the_data: bool) -> None:
        """Go by the gradients that were `seen` to be taken through the problem."""
        has_stated_more = seen < self.value
        self.set_to(max(seen, self.value))
        moved_for_free = has_moved and self.idle_points > 0
        # One gradient may serve for several points. That is believed unless there is such a sign:
        has_other_means = seen == 0 or has_stated_more or has_the_data
        if moved_for_free and (has_other_means or self.idle_points >= _MOST_IDLE_POINTS):
            self.is_complete = False

    @property
    def can_end_the_run(self) -> bool:
        never_began = self.value == 0 and self.idle_points > 1  # the first point may be the start
        return self.is_complete and not never_began


class _LimitedOracle(Oracle):
    """Calls `at_the_limit` whenever its count goes past `limit`."""

    def __init__(self, problem: FiniteSum, at_the_limit: Callable[[], None]) -> None:
        self._limit, self._at_the_limit = math.inf, at_the_limit
        super().__init__(problem, exact=True)

    @property
    def evaluations(self) -> int:
        return self._evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._evaluations = count
        if count > self._limit:
            self._at_the_limit()


class SolverRun(RunState):
    """To the solver, this object is its `log`."""

    method: Solver
    oracle: _LimitedOracle

    def __init__(self, plan: Plan) -> None:
        oracle = _LimitedOracle(plan.problem, self._cut_off)
        super().__init__(plan, plan.problem, oracle, steps=[None])
        self.w = plan.start()
        # Under max_passes, a solver that gives no count is taken to need a pass for each point.
        self.most_epochs = math.ceil(plan.max_passes) if plan.max_passes else plan.epochs
        self._count, self._seconds = _Count(), 0.0
        self._clock, self._first_settings = ExitStack(), self._objective_settings()
        self._ending: BaseException | None = None

    def run(self, log: RunLog) -> None:
        self._log = log
        self.method._load()
        with loaded_libraries_on_one_thread(), log.opened():
            if not log.going:
                return
            with suppress(_Over), self._clock, np.errstate(all="ignore"):
                self._resume()
                self.method.run(self.oracle, self.w.copy(), self)
            if isinstance(self._ending, Exception | KeyboardInterrupt):  # the solver has caught it
                raise self._ending
            if self.epochs == 0:
                raise InputError(
                    f"{method_name(self.method)}.run never called log(w). Call it with each "
                    "iterate."
                )

    def __call__(self, w: Any, seconds: Any = None, grad_evals: Any = None) -> None:
        if self._ending is not None:
            self._end(self._ending)
        self._clock.close()
        try:
            self._move_to(*self._checked(w, seconds, grad_evals))
            self._log.add_point()
        except (Exception, KeyboardInterrupt) as error:
            self._end(error)
        if not self._log.going:
            self._end(_Over())
        self._resume()

    def skip_to(self, epoch: int) -> None:
        """Give the next point this number."""
        self.epochs = epoch - 1

    def _resume(self) -> None:
        """Hand control to the solver, and see that it comes back even if it never logs again."""
        if self.plan.max_passes:
            passes = max(self.plan.max_passes, _PASSES_FOR_ONE_POINT)
            self.oracle._limit = self.oracle.evaluations + passes * self.problem.n
        self._clock.enter_context(Stopwatch(self.oracle.add_time))

    def _cut_off(self) -> NoReturn:
        if self._ending is None:
            self.cautions.append(
                f"{method_name(self.method)} took a whole budget of gradients without calling log, "
                "so it was stopped, and they are not counted. Call log(w) with each iterate."
            )
        self._end(_Over())

    def _end(self, ending: BaseException) -> NoReturn:
        """The first ending is raised at every later call too, as a solver may catch it."""
        self._ending = self._ending or ending
        raise self._ending

    def _checked(self, w: Any, seconds: Any, grad_evals: Any) -> tuple[Vector, Any, Any]:
        source = f"{method_name(self.method)}.run, at its point {self.epochs + 1}"
        if not isinstance(seconds, Real | None):
            raise InputError(
                f"{source}: log got {type(seconds).__name__} as its seconds. If a library hands "
                "its callback more than the iterate, give it `lambda w, *_: log(w)`."
            )
        if isinstance(grad_evals, Real) and float(grad_evals) > _LARGEST_COUNT:
            raise InputError(f"{source}: no run takes {float(grad_evals):g} gradients. Mend that.")
        try:
            flat = np.atleast_1d(np.squeeze(w)) if np.ndim(w) == 2 else w
            return (
                vector("w", flat, self.problem.d, "weights"),
                None if seconds is None else require_number("seconds", seconds),
                None if grad_evals is None else require_number("grad_evals", grad_evals),
            )
        except InputError as error:
            cause = str(error).partition(" Fill it in")[0]
            raise InputError(f"{source}: {cause} Mend what it hands to log.") from None

    def _move_to(self, w: Vector, seconds: float | None, grad_evals: float | None) -> None:
        oracle, has_moved = self.oracle, not np.array_equal(w, self.w)
        if grad_evals is None:
            seen = oracle.evaluations
            self._count.infer(seen, has_moved=has_moved, has_the_data=oracle.data_was_read)
        else:
            self._count.set_to(grad_evals)
        self._seconds = max(oracle.seconds, 0.0) if seconds is None else seconds
        self.w, self.epochs = w, self.epochs + 1

    def work(self) -> dict[str, float]:
        return {"grad_evals": self._count.value, "seconds": self._seconds}

    def has_a_count(self) -> bool:
        return self._count.is_complete

    def is_spent(self) -> bool:
        count = self._count
        if self.plan.max_passes and count.can_end_the_run:
            return count.value >= self.plan.budget or count.idle_points >= _MOST_IDLE_POINTS
        return self.epochs >= self.most_epochs

    def _objective_settings(self) -> tuple[Any, ...]:
        return l2_strength(self.problem), fingerprint(self.problem), self.problem.L, self.problem.mu

    def follow_edit(self) -> None:
        if self._objective_settings() != self._first_settings:
            raise InputError(
                f"{method_name(self.method)} has a loop of its own, which cannot follow a change "
                "to the problem's penalty or constraint. Start a new run from its weights, with "
                "init."
            )
        self.oracle.refresh()

"""Callbacks through which the engine reports progress and reuses cached results."""

from collections.abc import Callable

from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Result, Trial
from shufflevr.problems import Optimum
from shufflevr.problems.given_optimum import Approximate, fitted
from shufflevr.problems.linear.base import find_optimum
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.with_term import has_residual
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.overrides import is_overridden
from shufflevr.support.terminal.messages import setting, warn


def warn_not_compiled(obstacle: str) -> None:
    warn(f"{obstacle}. The method runs in plain NumPy, which is much slower.", once=True)


class Callbacks:
    """The defaults cache nothing and watch nothing. No override may change a run's numbers."""

    progress = False
    may_edit = False  # `after_epoch` runs code of the user's

    def optimum(self, find: Callable[[], Optimum | NoOptimum]) -> Optimum | NoOptimum:
        return find()

    def step_search(
        self, choose: Callable[[], tuple[float, list[Trial]]]
    ) -> tuple[float, list[Trial]]:
        return choose()

    def not_compiled(self, obstacle: str) -> None:
        warn_not_compiled(obstacle)

    def after_epoch(
        self, epoch: int, w: Callable[[], Vector], so_far: Callable[[], list[Result]]
    ) -> None:
        """Receive the end of an epoch. The time that this takes is not counted."""

    def after_failure(self, results: list[Result]) -> None:
        """Receive the results so far, before an exception or Ctrl-C propagates."""


def resolve_optimum(plan: Plan, callbacks: Callbacks) -> Optimum | NoOptimum:
    found: Optimum | NoOptimum = NoOptimum("the optimum is switched off")
    problem = plan.given_problem
    if isinstance(plan.optimum, Optimum):
        found = fitted(problem, plan.optimum, "optimum")
    elif plan.optimum:
        found = callbacks.optimum(lambda: find_optimum(problem, progress=callbacks.progress))
        if is_overridden(problem, ["optimum"]) and not isinstance(found, NoOptimum):
            found = fitted(problem, found, f"{type(problem).__name__}.optimum()")
    if isinstance(found, Approximate) and plan.arithmetic == "ideal":
        raise InputError(
            f"{setting('arithmetic', 'ideal')} needs an optimum that is exact. Use "
            f"{setting('optimum', True)}."
        )
    if isinstance(found, NoOptimum) and plan.stop_residual is not None:
        raise InputError(f"stop_residual needs the optimum, but {found}.")
    if plan.stop_residual is not None and not has_residual(problem):
        raise InputError("stop_residual needs the problem's loss, and it has none. Add that.")
    if isinstance(found, NoOptimum) and plan.arithmetic == "ideal":
        raise InputError(f"{setting('arithmetic', 'ideal')} needs the optimum, but {found}.")
    return found

"""Whoever has asked for a run, as the engine sees them."""

from collections.abc import Callable

from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Result, Trial
from shufflevr.problems import Optimum
from shufflevr.problems.given_optimum import Approximate, fitted
from shufflevr.problems.linear.base import find_optimum
from shufflevr.problems.optimum import NoOptimum
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.overrides import is_overridden
from shufflevr.support.terminal.messages import setting, warn


def tell_obstacle(obstacle: str) -> None:
    warn(f"{obstacle}. The method runs in plain NumPy, which is much slower.", once=True)


class Host:
    """What a caller may remember for the engine, and may watch. Neither changes a number."""

    progress = False
    may_edit = False  # `after_epoch` runs code of the user's

    def optimum(self, find: Callable[[], Optimum | NoOptimum]) -> Optimum | NoOptimum:
        return find()

    def pilot(self, choose: Callable[[], tuple[float, list[Trial]]]) -> tuple[float, list[Trial]]:
        return choose()

    def not_compiled(self, obstacle: str) -> None:
        tell_obstacle(obstacle)

    def after_epoch(
        self, epoch: int, w: Callable[[], Vector], so_far: Callable[[], list[Result]]
    ) -> None:
        """Called off the clock."""

    def after_failure(self, results: list[Result]) -> None:
        """Called with the epochs that were done, before an exception carries on."""


def optimum_for(plan: Plan, host: Host) -> Optimum | NoOptimum:
    found: Optimum | NoOptimum = NoOptimum("the optimum is switched off")
    problem = plan.given_problem
    if isinstance(plan.optimum, Optimum):
        found = fitted(problem, plan.optimum, "optimum")
    elif plan.optimum:
        found = host.optimum(lambda: find_optimum(problem, progress=host.progress))
        if is_overridden(problem, ["optimum"]) and not isinstance(found, NoOptimum):
            found = fitted(problem, found, f"{type(problem).__name__}.optimum()")
    if isinstance(found, Approximate) and plan.arithmetic == "ideal":
        raise InputError(
            f"{setting('arithmetic', 'ideal')} needs an optimum that is exact. Use "
            f"{setting('optimum', True)}."
        )
    if isinstance(found, NoOptimum) and plan.stop_residual is not None:
        raise InputError(f"stop_residual needs the optimum, but {found}.")
    if isinstance(found, NoOptimum) and plan.arithmetic == "ideal":
        raise InputError(f"{setting('arithmetic', 'ideal')} needs the optimum, but {found}.")
    return found

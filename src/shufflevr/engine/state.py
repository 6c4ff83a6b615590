"""The state of runs in progress. It is all that a RunLog knows of a method or of a solver."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch, Fallback
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.plan import Plan
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Vector

_METHOD_STREAM = 1


def own_copy_of_method(plan: Plan) -> Method:
    method = own_copy(plan.method, "in `run`" if plan.is_solver else "in `start`")
    method.rng = np.random.default_rng([plan.seed, _METHOD_STREAM])
    return method


class RunState(ABC):
    """One run, or several that differ only in their step. They are numbered as in `steps`.

    `w` is the end of the latest whole epoch, and `problem` is the one to ask about it.
    """

    def __init__(self, plan: Plan, problem: FiniteSum, oracle: Oracle, steps: list[Any]) -> None:
        self.plan, self.problem, self.oracle, self.steps = plan, problem, oracle, steps
        self.method = own_copy_of_method(plan)
        self.w: Vector
        self.epochs = 0
        self.cautions: list[str] = []  # for the user, once the run has ended

    @abstractmethod
    def work(self) -> dict[str, float]:
        """Return the `grad_evals` and the `seconds` so far."""

    @abstractmethod
    def is_spent(self) -> bool:
        """Tell whether the plan's budget is used up."""

    @abstractmethod
    def follow_edit(self) -> None:
        """Go on with a problem that was changed between two epochs, or refuse it."""

    @property
    def path(self) -> Any:
        """This and the next two are as in Result."""
        return None

    @property
    def obstacle(self) -> str | None:
        return None

    @property
    def audit(self) -> dict[str, Any] | None:
        return None

    def weights(self, run: int) -> Vector:
        return self.w

    def finite(self) -> Any:
        """Tell for each run whether its weights are finite."""
        return np.atleast_1d(np.isfinite(self.w).all(axis=0))

    def has_a_count(self) -> bool:
        return True

    def ignores_the_term(self) -> bool:
        """Tell whether there is a term, and a user's epochs have never taken its prox."""
        return False

    def favours_some_rows(self) -> bool:
        return False

    def of_the_epoch(self, run: int, *, first: bool = False) -> dict[str, float]:
        """Return the latest or the first epoch's step and rows, unless neither can vary."""
        return {}

    def adjusted_epoch(self, run: int) -> AdjustedEpoch | None:
        """Return the latest epoch if its correction weights grew and it was rounded."""
        return None

    def start(self) -> None:  # noqa: B027
        """Call the method's `start`, unless that has been done."""

    def fall_back(self, signal: Fallback) -> None:  # noqa: B027
        """Take the remaining epochs on the backend that follows this signal."""

    def retire(self, run: int) -> None:  # noqa: B027
        """Spend no more time on a run that has ended."""

"""The interface of a backend, which takes epochs, and the signal to fall back to another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from shufflevr.engine.oracle import Oracle
from shufflevr.engine.plan import Plan
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.support.arrays import Indices, Vector


class Reason(Enum):
    SLOW = auto()  # the interpreter had too much of the last epoch's work
    OBSTACLE = auto()  # the method cannot be compiled, or no longer is what was compiled
    AUDIT_FAILED = auto()  # compiled code raised or failed an audit, so the run must begin again
    MISMATCH = auto()  # a kernel differs from the reference implementation, so the run restarts
    EDIT = auto()  # the caller has changed the problem
    ROUNDING = auto()  # a kernel's rounding may decide the run, and no reference run can check it


class Fallback(Exception):
    """The run needs another backend. `obstacle` says what kept its method from being compiled."""

    def __init__(self, reason: Reason, obstacle: str | None = None) -> None:
        super().__init__(reason, obstacle)
        self.reason, self.obstacle = reason, obstacle


class Arrangement(NamedTuple):
    """A run as a backend holds it.

    In lanes, `start` has a column and `lr` an entry for each run.
    """

    problem: FiniteSum
    start: Vector
    lr: Any


class AdjustedEpoch(NamedTuple):
    """An epoch that was taken with growing correction weights."""

    method: Any
    rows: Indices
    lr: float

    @property
    def steepness(self) -> float:
        return len(self.rows) * self.lr


class Backend(ABC):
    name: str  # as in Result.path
    obstacle: str | None = None  # why the method is not compiled, where it could have been
    lanes = False  # w has a column for each step size

    @abstractmethod
    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: Any) -> Any:
        """Return the iterate after one epoch, or raise Fallback."""

    def anew(self) -> "Backend":
        """Return a copy of this backend for another run, without this run's state."""
        return self

    def arrange(self, plan: Plan, steps: Sequence[float], optimum: Optimum | None) -> Arrangement:
        return Arrangement(plan.problem, plan.start(), steps[0])

    def start(self, method: Method, oracle: Oracle, w: Vector, lr: Any) -> None:
        method.start(oracle, w, lr)

    def audit(self) -> dict[str, Any] | None:
        """Return what was compared with the interpreter, as in Result.audit."""
        return None

    def steepest_call(self) -> AdjustedEpoch | None:
        """Return the steepest call of Algorithm 1 that the latest epoch made, if it saw any."""
        return None

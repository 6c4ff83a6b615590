"""A loop of ours in place of the method's `epoch`, for one step size or for several in lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shufflevr.engine.backends.base import Arrangement, Backend
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.plan import Plan
from shufflevr.jit.kernels.lanes import WIDTH
from shufflevr.jit.kernels.table import Epoch, own_start
from shufflevr.methods.base import Method
from shufflevr.problems import Optimum
from shufflevr.problems.linear.in_lanes import LaneProblem
from shufflevr.support.arrays import Indices, Vector


class KernelBackend(Backend):
    """`name` is "kernel" for the lazy form, "ideal", or "as_written" for literal arithmetic."""

    def __init__(
        self,
        name: str,
        epoch: Epoch,
        start: Callable[..., None] = own_start,
        *,
        lanes: bool = False,
    ) -> None:
        self.name, self._epoch, self._start, self.lanes = name, epoch, start, lanes

    def arrange(self, plan: Plan, steps: Sequence[float], optimum: Optimum | None) -> Arrangement:
        """Give each run a lane. An ideal run holds its distance from the optimum in place of w."""
        if not self.lanes:
            return super().arrange(plan, steps, optimum)
        origin = optimum if self.name == "ideal" else None
        start = plan.start() if origin is None else plan.start() - origin.weights
        # Kernels are compiled for one lane and for all of them. Idle lanes get a step of 0.
        lr = np.zeros(1 if len(steps) == 1 else WIDTH)
        lr[: len(steps)] = steps
        columns = np.repeat(start[:, None], len(lr), axis=1)
        return Arrangement(LaneProblem(plan.problem, origin), columns, lr)

    def start(self, method: Method, oracle: Oracle, w: Vector, lr: Any) -> None:
        self._start(method, oracle, w, lr)

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: Any) -> Any:
        return self._epoch(method, oracle, w, order, lr)

"""A run's twins: the same run with Algorithm 1's steps in another arithmetic, and off its clock."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shufflevr.engine.backends.base import Way
from shufflevr.engine.backends.kernel_backend import OnKernel
from shufflevr.engine.backends.kernel_selection import has_sarah_kernels, ideal_way
from shufflevr.engine.backends.parent_epochs import ParentEpochs, parent_of
from shufflevr.engine.monitor import has_risen
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.metrics import leaving_no_trace
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.real_numbers import real_epoch
from shufflevr.engine.state import RunState
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.literal import literal_sarah_epoch
from shufflevr.jit.kernels.magnified import magnified_sarah_epoch
from shufflevr.methods import AdjustedSarah
from shufflevr.methods.kernel_hook import taking_offers
from shufflevr.problems.with_term import objective
from shufflevr.support.arrays import Indices, Vector, as_handed

Epoch = Callable[..., Vector]
MOST_WORK = 1e10  # in an epoch of a twin, which then takes some seconds


class Standing(NamedTuple):
    """Where a run is after an epoch."""

    grad_norm_sq: float
    has_diverged: bool  # it is above its starting loss, or has overflowed


_OVERFLOWED = Standing(math.nan, has_diverged=True)


def pseudocode_way(plan: Plan) -> Way:
    """Its seconds are compared with nothing, so it leaves out the steps that move nothing."""
    steps = partial(literal_sarah_epoch, may_skip=True)
    return OnKernel("as_written", _epoch_with(plan, steps, in_numpy=None))


def real_way(plan: Plan) -> Way:
    exact = ideal_way(plan) if plan.compiled else None
    return exact or OnKernel("ideal", _epoch_with(plan, magnified_sarah_epoch, real_epoch))


def work_of_a_twin(plan: Plan) -> float:
    """In an epoch. Each step touches every weight, where a kernel's touches those of its row."""
    return plan.m / plan.batch * plan.problem.d


def _epoch_with(plan: Plan, steps: Callable[..., Vector], in_numpy: Epoch | None) -> Epoch:
    """Return the method's epoch, with a kernel or else `in_numpy` for each one of Algorithm 1."""
    # A subclass that wrote all its updates itself is checked through those of its parent.
    own: Epoch = (type(plan.method) if plan.overrides.calls_parent_epoch else AdjustedSarah).epoch
    parents: dict[Oracle, ParentEpochs] = {}

    def take(oracle: Oracle, offered: Epoch, method: Any, w: Vector, order: Any, lr: Any) -> Any:
        if oracle not in parents:
            parents[oracle] = ParentEpochs(oracle, steps)
        rows = parents[oracle].rows_for_kernel(w, order, lr) if has_sarah_kernels(plan) else None
        if rows is not None:
            return parents[oracle].take(offered, method, w, order, rows, lr)
        if in_numpy and parent_of(offered) == "AdjustedSarah":
            return in_numpy(method, oracle, w, order, lr)
        return offered(method, oracle, w, order, lr)

    def epoch(method: Any, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Vector:
        with taking_offers(oracle, partial(take, oracle)):
            return own(method, oracle, w, as_handed(order, plan.batch), lr)

    return epoch


class Twin:
    def __init__(self, plan: Plan, way: Way, lr: float, first_row: dict[str, float]) -> None:
        self._stepper, self._first_row = Stepper(plan, way, [lr]), first_row

    def after(self, epochs: int) -> Standing:
        """It only goes forward, so ask for the epochs in order."""
        stepper = self._stepper
        with leaving_no_trace(stepper.plan.problem), np.errstate(all="ignore"):
            try:
                while stepper.epochs < epochs and stepper.finite().all():
                    stepper.advance()
                return standing(stepper, 0, self._first_row)
            except (ArithmeticError, AssertionError, ValueError):  # a user's code, on overflow
                return _OVERFLOWED


def standing(state: RunState, run: int, first_row: dict[str, float]) -> Standing:
    problem, w = state.problem, state.w
    with leaving_no_trace(state.plan.problem), np.errstate(all="ignore"):
        found: Any = {"grad_norm_sq": problem.stationarity(w, state.oracle.monitor(w))}
        if "loss" in first_row:
            found["loss"] = objective(problem, w)
    row = {name: float(np.ravel(value)[run]) for name, value in found.items()}
    if not np.isfinite(list(row.values())).all():
        return _OVERFLOWED
    return Standing(row["grad_norm_sq"], has_risen(first_row, row))

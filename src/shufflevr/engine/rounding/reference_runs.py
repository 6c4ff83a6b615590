"""Reference runs: the same run, with Algorithm 1's updates in literal or in exact arithmetic."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shufflevr.engine.backends.base import Backend
from shufflevr.engine.backends.kernel_backend import KernelBackend
from shufflevr.engine.backends.kernel_selection import has_sarah_kernels, ideal_backend
from shufflevr.engine.backends.parent_epochs import ParentEpochs, defining_class
from shufflevr.engine.monitor import is_too_high
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.metrics import without_side_effects
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.real_numbers import real_epoch
from shufflevr.engine.state import RunState
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.literal import literal_sarah_epoch
from shufflevr.jit.kernels.magnified import magnified_sarah_epoch
from shufflevr.methods import AdjustedSarah
from shufflevr.methods.kernel_hook import routing_epochs
from shufflevr.problems.with_term import objective
from shufflevr.support.arrays import Indices, Vector, batched_order

Epoch = Callable[..., Vector]
MOST_WORK = 1e10  # in an epoch of a reference run, which then takes some seconds


class Outcome(NamedTuple):
    """Where a run is after an epoch."""

    grad_norm_sq: float
    has_diverged: bool  # it is above `diverged_above`, or has overflowed


_OVERFLOWED = Outcome(math.nan, has_diverged=True)


def literal_backend(plan: Plan) -> Backend:
    """Return the reference implementation.

    It is not timed, so it skips updates that leave w alone.
    """
    steps = partial(literal_sarah_epoch, may_skip=True)
    return KernelBackend("as_written", _epoch_with(plan, steps, in_numpy=None))


def exact_backend(plan: Plan, *, is_small: bool) -> Backend:
    """On a small problem, the ideal kernel would not repay the seconds that it takes to compile."""
    exact = ideal_backend(plan) if plan.compiled and not is_small else None
    return exact or KernelBackend("ideal", _epoch_with(plan, magnified_sarah_epoch, real_epoch))


def reference_run_cost(plan: Plan) -> float:
    """Return the entries of w that an epoch updates: all of them in each inner iteration."""
    return plan.m / plan.batch * plan.problem.d


def _epoch_with(plan: Plan, steps: Callable[..., Vector], in_numpy: Epoch | None) -> Epoch:
    """Return the method's epoch, with a kernel or else `in_numpy` for each one of Algorithm 1."""
    # A subclass that wrote all its updates itself is checked through those of its parent.
    own: Epoch = (type(plan.method) if plan.overrides.calls_parent_epoch else AdjustedSarah).epoch
    parents: dict[Oracle, ParentEpochs] = {}

    def take(
        oracle: Oracle, built_in_epoch: Epoch, method: Any, w: Vector, order: Any, lr: Any
    ) -> Any:
        if oracle not in parents:
            parents[oracle] = ParentEpochs(oracle, steps)
        rows = parents[oracle].rows_for_kernel(w, order, lr) if has_sarah_kernels(plan) else None
        if rows is not None:
            return parents[oracle].take(built_in_epoch, method, w, order, rows, lr)
        if in_numpy and defining_class(built_in_epoch) == "AdjustedSarah":
            return in_numpy(method, oracle, w, order, lr)
        return built_in_epoch(method, oracle, w, order, lr)

    def epoch(method: Any, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Vector:
        with routing_epochs(oracle, partial(take, oracle)):
            return own(method, oracle, w, batched_order(order, plan.batch), lr)

    return epoch


class ReferenceRun:
    def __init__(
        self, plan: Plan, backend: Backend, lr: float, first_row: dict[str, float]
    ) -> None:
        self._stepper, self._first_row = Stepper(plan, backend, [lr]), first_row

    def after(self, epochs: int) -> Outcome:
        """Return the outcome after this many epochs. Ask for them in rising order."""
        stepper = self._stepper
        with without_side_effects(stepper.plan.problem), np.errstate(all="ignore"):
            try:
                while stepper.epochs < epochs and stepper.finite().all():
                    stepper.advance()
                return outcome(stepper, 0, self._first_row)
            except (ArithmeticError, AssertionError, ValueError):  # a user's code, on overflow
                return _OVERFLOWED


def outcome(state: RunState, run: int, first_row: dict[str, float]) -> Outcome:
    problem, w = state.problem, state.w
    with without_side_effects(state.plan.problem), np.errstate(all="ignore"):
        found: Any = {"grad_norm_sq": problem.stationarity(w, state.oracle.monitor(w))}
        if "loss" in first_row:
            found["loss"] = objective(problem, w)
    row = {name: float(np.ravel(value)[run]) for name, value in found.items()}
    if not np.isfinite(list(row.values())).all():
        return _OVERFLOWED
    return Outcome(row["grad_norm_sq"], is_too_high(state.plan, first_row, row))

"""The check of rounding: comparing runs that are sensitive to it with reference runs."""

import math
from typing import Any

import numpy as np

from shufflevr.engine.backends.base import Fallback, Reason
from shufflevr.engine.monitor import Monitor
from shufflevr.engine.result import RoundingCheck
from shufflevr.engine.rounding.amplification import PERTURBATION, SensitivityProbe
from shufflevr.engine.rounding.reference_runs import (
    MOST_WORK,
    Outcome,
    ReferenceRun,
    exact_backend,
    literal_backend,
    outcome,
    reference_run_cost,
)
from shufflevr.engine.state import RunState
from shufflevr.methods import AdjustedSarah
from shufflevr.problems.base import coarseness

# Factors between two values of grad_norm_sq:
_APART, _FAR_BEHIND = 100.0, 1e6
# Fractions of its first value:
_CONVERGING, _UNSOLVED, _CONVERGED = 1e-2, 1e-4, 1e-18
_CHEAP = 1e6  # steps in an epoch times weights, up to which every run of a bundle is checked


def are_apart(one: Any, other: Any, first: float, noise: float = 0.0) -> bool:
    """Compare two values of grad_norm_sq, or two curves, of runs that began at `first`."""
    floor = max(_CONVERGED * first, noise)
    return bool(np.any(np.maximum(one, other) > np.maximum(_APART * np.minimum(one, other), floor)))


class RoundingChecks:
    """Follows runs from their first epoch to their last."""

    def __init__(self, state: RunState, monitor: Monitor) -> None:
        steps = state.steps
        self._state, self._monitor, self._steps = state, monitor, steps
        self._plan, self._began_on_a_kernel = state.plan, state.path == "kernel"
        self._probes = [SensitivityProbe(self._plan) for _ in steps]
        self._literal_runs: dict[int, ReferenceRun] = {}
        self.problem_was_edited = False
        # A study runs again, alone, those of them that turn out best.
        self._is_deferred = len(steps) > 1 and reference_run_cost(self._plan) > _CHEAP

    def is_mismatched(self, run: int) -> bool:
        """After each epoch, tell whether the run differs from the reference implementation."""
        state, probe = self._state, self._probes[run]
        if not probe.is_sensitive and (epoch := state.adjusted_epoch(run)):
            probe.follow(epoch, state.epochs, state.weights(run))
        if not (probe.is_sensitive and self._began_on_a_kernel):
            return False
        if self.problem_was_edited and state.path == "kernel":
            state.fall_back(Fallback(Reason.ROUNDING))  # no reference run can follow an edit
        if self._is_deferred or self._obstacle():
            return False
        first = self._monitor.rows[run][0]
        if run not in self._literal_runs:
            backend = literal_backend(self._plan)
            self._literal_runs[run] = ReferenceRun(self._plan, backend, self._steps[run], first)
        return self._differs(run, self._literal_runs[run].after(state.epochs))

    def verdict(self, run: int) -> tuple[RoundingCheck, str | None]:
        """Call it when the run is over. If it is unconfirmed, this also returns why."""
        if not self._knows_the_updates():
            return "unchecked", None
        if not self._probes[run].is_sensitive:
            return "passed", None
        if self._is_deferred:
            return "unconfirmed", None
        if obstacle := self._obstacle():
            return "unconfirmed", obstacle
        verdict = self._against_the_real_numbers(run)
        if verdict == "passed" or self._plan.overrides.calls_parent_epoch:
            return verdict, None
        return "unconfirmed", (
            "AdjustedSarah ends otherwise at this step size over the real numbers, and this "
            "subclass has updates of its own. If they are stable, set unstable_band = False on it"
        )

    def _knows_the_updates(self) -> bool:
        """Tell whether they are ours, or were probed as those of the paper's method."""
        method = self._plan.method
        if isinstance(method, AdjustedSarah):
            return method.unstable_band or self._plan.overrides.calls_parent_epoch
        is_followed = any(probe.is_sensitive for probe in self._probes)
        return is_followed or not self._plan.overrides.updates

    def _obstacle(self) -> str | None:
        if self.problem_was_edited:
            return "the problem was changed during the run"
        if coarseness(self._plan.problem) > 1:
            return "the check needs gradients in float64. Try that dtype, or a smaller step size"
        if reference_run_cost(self._plan) > MOST_WORK:
            return (
                "the reference implementation would take too long with so many weights. Try a "
                "smaller step size"
            )
        return None

    def _outcome(self, run: int) -> Outcome:
        """An epoch that is not logged is compared too, as a callback sees it."""
        rows = self._monitor.rows[run]
        if rows[-1]["epoch"] < self._state.epochs:
            return outcome(self._state, run, rows[0])
        return Outcome(rows[-1]["grad_norm_sq"], self._monitor.diverged(run))

    def _differs(self, run: int, literal: Outcome) -> bool:
        first = self._monitor.rows[run][0]["grad_norm_sq"]
        (ours, has_diverged) = self._outcome(run)
        if has_diverged != literal.has_diverged:
            return True
        if literal.has_diverged:  # an overflow would end the run, which might have recovered
            return math.isfinite(literal.grad_norm_sq) and not math.isfinite(ours)
        # A shorter gradient makes an update that cannot be told from rounding.
        shortest = PERTURBATION * np.linalg.norm(self._state.weights(run)) / self._steps[run]
        return are_apart(ours, literal.grad_norm_sq, first, shortest**2)

    def _against_the_real_numbers(self, run: int) -> RoundingCheck:
        plan, first_row = self._plan, self._monitor.rows[run][0]
        first, ours = first_row["grad_norm_sq"], self._outcome(run)
        backend = exact_backend(plan, is_small=reference_run_cost(plan) <= _CHEAP)
        reference = ReferenceRun(plan, backend, self._steps[run], first_row)
        for epoch in self._monitor.history(run)["epoch"]:
            real = reference.after(epoch)
            if real.grad_norm_sq < _CONVERGED * first and not real.has_diverged:
                break

        def is_far_behind(one: Outcome, other: Outcome) -> bool:
            return one.grad_norm_sq > max(_UNSOLVED * first, _FAR_BEHIND * other.grad_norm_sq)

        if ours.has_diverged:
            is_converging = not real.has_diverged and real.grad_norm_sq < _CONVERGING * first
            return "spoiled" if is_converging else "passed"
        if real.has_diverged or is_far_behind(real, ours):
            return "rescued"
        return "spoiled" if is_far_behind(ours, real) else "passed"

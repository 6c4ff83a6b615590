"""Comparing the runs in which rounding is suspected with their twins."""

import math

import numpy as np

from shufflevr.engine.backends.base import HandOver, Why
from shufflevr.engine.monitor import Monitor
from shufflevr.engine.result import RoundingCheck
from shufflevr.engine.rounding.amplification import PERTURBATION
from shufflevr.engine.rounding.reference_runs import (
    MOST_WORK,
    Standing,
    Twin,
    pseudocode_way,
    real_way,
    standing,
    work_of_a_twin,
)
from shufflevr.engine.rounding.sensitivity import Suspicion
from shufflevr.engine.state import RunState
from shufflevr.methods import AdjustedSarah

# Factors between two values of grad_norm_sq:
_APART, _FAR_BEHIND = 100.0, 1e6
# Shares of its first value:
_CONVERGING, _UNSOLVED, _CONVERGED = 1e-2, 1e-4, 1e-18
_CHEAP = 1e6  # steps in an epoch times weights, up to which every run of a bundle gets its twins


class Checks:
    """Follows runs from their first epoch to their last."""

    def __init__(self, state: RunState, monitor: Monitor) -> None:
        steps = state.steps
        self._state, self._monitor, self._steps = state, monitor, steps
        self._plan, self._began_on_a_kernel = state.plan, state.path == "kernel"
        self._suspicions = [Suspicion(self._plan) for _ in steps]
        self._pseudocode: dict[int, Twin] = {}
        self.problem_was_edited = False
        # A study runs again, alone, those of them that turn out best.
        self._is_deferred = len(steps) > 1 and work_of_a_twin(self._plan) > _CHEAP

    def has_parted(self, run: int) -> bool:
        """Call it after each epoch. Tell whether the pseudocode would be somewhere else by now."""
        state, suspicion = self._state, self._suspicions[run]
        if not suspicion.is_raised and (epoch := state.adjusted_epoch(run)):
            suspicion.follow(epoch, state.epochs, state.weights(run))
        if not (suspicion.is_raised and self._began_on_a_kernel):
            return False
        if self.problem_was_edited and state.path == "kernel":
            state.hand_over(HandOver(Why.ROUNDING))  # no twin can follow an edit
        if self._is_deferred or self._obstacle():
            return False
        first = self._monitor.rows[run][0]
        if run not in self._pseudocode:
            way = pseudocode_way(self._plan)
            self._pseudocode[run] = Twin(self._plan, way, self._steps[run], first)
        return self._differs(run, self._pseudocode[run].after(state.epochs))

    def verdict(self, run: int) -> tuple[RoundingCheck, str | None]:
        """Call it when the run is over. If it is unconfirmed, this also returns why."""
        if not self._knows_the_updates():
            return "unchecked", None
        if not self._suspicions[run].is_raised:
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
        is_followed = any(suspicion.is_raised for suspicion in self._suspicions)
        return is_followed or not self._plan.overrides.updates

    def _obstacle(self) -> str | None:
        if self.problem_was_edited:
            return "the problem was changed during the run"
        if work_of_a_twin(self._plan) > MOST_WORK:
            return "the pseudocode would take too long with so many weights. Try a smaller step"
        return None

    def _standing(self, run: int) -> Standing:
        """An epoch that is not logged is compared too, as a callback sees it."""
        rows = self._monitor.rows[run]
        if rows[-1]["epoch"] < self._state.epochs:
            return standing(self._state, run, rows[0])
        return Standing(rows[-1]["grad_norm_sq"], self._monitor.diverged(run))

    def _differs(self, run: int, pseudocode: Standing) -> bool:
        first, (ours, has_diverged) = (
            self._monitor.rows[run][0]["grad_norm_sq"],
            self._standing(run),
        )
        if has_diverged != pseudocode.has_diverged:
            return True
        if pseudocode.has_diverged:  # an overflow would end the run, where the twin may come back
            return math.isfinite(pseudocode.grad_norm_sq) and not math.isfinite(ours)
        # A shorter gradient makes a move that cannot be told from rounding.
        shortest = PERTURBATION * np.linalg.norm(self._state.weights(run)) / self._steps[run]
        low, high = sorted([ours, pseudocode.grad_norm_sq])
        return bool(high > max(_APART * low, _CONVERGED * first, shortest**2))

    def _against_the_real_numbers(self, run: int) -> RoundingCheck:
        plan, first_row = self._plan, self._monitor.rows[run][0]
        first, ours = first_row["grad_norm_sq"], self._standing(run)
        twin = Twin(plan, real_way(plan), self._steps[run], first_row)
        for epoch in self._monitor.history(run)["epoch"]:
            real = twin.after(epoch)
            if real.grad_norm_sq < _CONVERGED * first and not real.has_diverged:
                break

        def is_far_behind(one: Standing, other: Standing) -> bool:
            return one.grad_norm_sq > max(_UNSOLVED * first, _FAR_BEHIND * other.grad_norm_sq)

        if ours.has_diverged:
            is_converging = not real.has_diverged and real.grad_norm_sq < _CONVERGING * first
            return "spoiled" if is_converging else "passed"
        if real.has_diverged or is_far_behind(real, ours):
            return "rescued"
        return "spoiled" if is_far_behind(ours, real) else "passed"

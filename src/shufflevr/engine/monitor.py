"""Measuring runs on all the data, off the clock."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shufflevr.engine.columns import GRADIENT_MAPPING, WEIGHTED_ACCURACY
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.diagnostics import evaluate_diagnostics
from shufflevr.engine.parts.metrics import measured, without_side_effects
from shufflevr.engine.plan import Plan
from shufflevr.engine.state import RunState
from shufflevr.problems import Optimum
from shufflevr.problems.base import coarseness, epsilon
from shufflevr.problems.given_optimum import Approximate
from shufflevr.problems.linear.base import Compiled, compiled_model
from shufflevr.problems.linear.in_lanes import LaneProblem, column_sums
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.with_term import has_residual, objective
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.overrides import is_overridden

_ROUNDING = 1e-12


def is_too_high(plan: Plan, first: dict[str, float], last: dict[str, float]) -> bool:
    """Tell whether a run with these first and last metrics ends above `diverged_above`."""
    metric = "loss" if "loss" in first else "grad_norm_sq"

    def is_above(limit: float) -> bool:
        return last[metric] - limit > max(_ROUNDING, 10 * epsilon(plan.problem)) * abs(limit)

    if plan.diverged_above is not None:
        return last[metric] > float(plan.diverged_above)
    if not is_above(first[metric]) or not np.any(plan.init):
        return is_above(first[metric])
    # From a warm start, a noisy method rises to its noise floor, which is no divergence.
    problem, w = plan.problem, replace(plan, init=0.0).start()
    with without_side_effects(problem), np.errstate(all="ignore"):
        at_default_start = metrics_at(problem, w, problem.gradient(w), None)[metric]
    return is_above(at_default_start) or not math.isfinite(at_default_start)


def metrics_at(problem: Any, w: Vector, gradient: Vector, best: Optimum | None) -> dict[str, Any]:
    """Return the built-in metrics at w. In lanes, each value has an entry for each run."""
    norm_sq = problem.stationarity(w, gradient)
    if best is None:
        loss = objective(problem, w)
        return ({} if loss is None else {"loss": loss}) | {"grad_norm_sq": norm_sq}
    if isinstance(best, Approximate) and not is_overridden(problem, ["residual"]):
        residual = objective(problem, w) - best.loss
    else:
        residual = problem.residual(w, best)  # the loss follows from it, which saves a pass
    row = {"loss": best.loss + residual, "loss_residual": residual, "grad_norm_sq": norm_sq}
    if np.ndim(residual) == 0 and math.isnan(residual) and not has_residual(problem):
        row = {"grad_norm_sq": norm_sq}
    if isinstance(problem, LaneProblem):
        return row | {"distance_sq": column_sums(problem.gap(w, best) ** 2)}
    return row | {"distance_sq": np.sum((w - best.weights) ** 2)}


def metric_meanings(plan: Plan) -> dict[str, str]:
    """Say what a metric's column holds, where its name alone would mislead."""
    meanings = {"grad_norm_sq": GRADIENT_MAPPING} if plan.problem.has_term else {}
    if isinstance(plan.test, Compiled) and plan.test.kernel_model.row_weights is not None:
        meanings["test_accuracy"] = WEIGHTED_ACCURACY
    return meanings


def noise_floors(plan: Plan, best: Optimum | None) -> dict[str, float]:
    """Return the values below which a metric is noise, where its computation sets that level."""
    problem = plan.given_problem
    if coarseness(problem) > 1:
        return {"grad_norm_sq": (10 * epsilon(problem)) ** 2}
    is_a_difference = isinstance(best, Approximate) or (problem.has_term and not problem.l1)
    return {"loss_residual": math.ulp(best.loss) / 2} if best and is_a_difference else {}


class Monitor:
    """`rows` holds the logged points of each run."""

    def __init__(self, state: RunState, optimum: Optimum | NoOptimum) -> None:
        plan, self._state, self.optimum = state.plan, state, optimum
        self.rows: list[list[dict[str, float]]] = [[] for _ in state.steps]
        self._is_finite = [True for _ in state.steps]  # of the latest row, its diagnostics aside
        self.seconds_per_log = np.inf
        self.held_out = plan.held_out() if plan.measure and plan.held_out else None
        self._measures = [own_copy(plan.measure) for _ in state.steps]

    @property
    def best(self) -> Optimum | None:
        return self.optimum if isinstance(self.optimum, Optimum) else None

    def log(self, runs: Sequence[int]) -> None:
        state, started = self._state, time.perf_counter()
        runs = [k for k in runs if not self.rows[k] or self.rows[k][-1]["epoch"] < state.epochs]
        if not runs:
            return
        test, work = state.plan.test, {"epoch": state.epochs} | state.work()
        work["seconds"] /= len(self.rows)
        with np.errstate(all="ignore"):
            of_all = metrics_at(state.problem, state.w, state.oracle.monitor(state.w), self.best)
            for k in runs:
                row = work | {name: float(np.ravel(value)[k]) for name, value in of_all.items()}
                scores = {} if test is None else test.scores(state.weights(k))
                row |= {f"test_{name}": value for name, value in scores.items()}
                self._is_finite[k] = all(map(math.isfinite, row.values()))
                if not self._is_finite[k]:
                    compiled_model(state.plan.problem)  # raises any error of a user's loss
                row |= state.of_the_epoch(k) | self._own_metrics(k)
                if self.rows[k] and "epoch_m" in row:  # the start shows the first epoch's
                    self.rows[k][0] |= state.of_the_epoch(k, first=True)
                self.rows[k].append(row)
        self.seconds_per_log = time.perf_counter() - started

    def _own_metrics(self, run: int) -> dict[str, float]:
        state, values = self._state, self._diagnostics()
        plan = state.plan
        if shared := values.keys() & plan.measure.keys():
            raise InputError(f"'{min(shared)}' is both a measure and a diagnostic. Rename one.")
        if plan.measure and self._is_finite[run]:  # most functions would raise on what overflowed
            w = state.weights(run)
            return values | measured(
                self._measures[run], plan.given_problem, w, self.held_out, state.epochs
            )
        return values

    def _diagnostics(self) -> dict[str, float]:
        if not hasattr(self._state.plan.method, "diagnostics"):
            return {}
        state = self._state
        state.start()  # at epoch 0 they may read what it sets
        return evaluate_diagnostics(state.method, state.oracle, state.problem, state.w)

    def should_stop(self, run: int) -> bool:
        target = self._state.plan.stop_residual
        reached = target is not None and self.rows[run][-1]["loss_residual"] <= target
        return reached or not self._is_finite[run]

    def diverged(self, run: int) -> bool:
        rows = self.rows[run]
        return not self._is_finite[run] or is_too_high(self._state.plan, rows[0], rows[-1])

    def history(self, run: int) -> dict[str, Any]:
        rows = self.rows[run]
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}

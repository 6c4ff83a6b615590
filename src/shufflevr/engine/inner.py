"""Measuring a run at points inside its epochs, off the clock and uncounted."""

import math
from typing import Any

import numpy as np

from shufflevr.engine.monitor import Monitor, metrics_at
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.metrics import measured, without_side_effects
from shufflevr.engine.plan import Plan, reads_order
from shufflevr.engine.state import RunState
from shufflevr.engine.watcher import Watcher
from shufflevr.jit.compiler.points import Points
from shufflevr.methods.base import built_in, method_name
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import available_memory

_BYTES_PER_POINT, _FRACTION_OF_MEMORY = 1000, 0.5  # writing inner.csv takes the most
_LEEWAY = 1.2  # the free memory varies between the check before a run and those during it


def _room_for_points(runs: int = 1) -> int:
    return int(_FRACTION_OF_MEMORY * available_memory() / _BYTES_PER_POINT / runs)


def check_inner_memory(plan: Plan, runs: int = 1) -> None:
    if not plan.inner_every:
        return
    epochs = math.ceil(plan.budget / plan.m if plan.max_passes else plan.epochs)
    calls = math.ceil((plan.m if plan.growth == 1 else plan.problem.n) / plan.batch) + 1
    calls, room = calls if reads_order(plan.method) else 1, _room_for_points(runs)
    points = epochs * math.ceil(calls / plan.inner_every)
    if points > room:
        fix = "Use fewer epochs."
        if room >= epochs:
            fix = f"Use inner_every={math.ceil(calls / (room // epochs))} or more."
        raise InputError(
            f"inner_every={plan.inner_every} gives a run up to {points:,} points, and the memory "
            f"holds {room:,}. {fix}"
        )


class InnerPoints:
    """Call `end_epoch` after each epoch of the run."""

    def __init__(self, state: RunState, monitor: Monitor) -> None:
        self._state, self._monitor, plan = state, monitor, state.plan
        self._measures = own_copy(plan.measure)  # one that counts its calls is to notice nothing
        self._rows: list[dict[str, float]] = []  # of the epoch under way
        self._epochs: list[dict[str, Any]] = []
        self._count, self._room = 0, _room_for_points()
        every = min(plan.inner_every, np.iinfo(np.int64).max)
        self._watcher = state.oracle.inner_watcher = Watcher(every, plan.problem.d, self._take)

    def _take(self, points: Points, count: int) -> None:
        state = self._state
        with (
            state.oracle.off_the_clock(),
            without_side_effects(state.problem),
            np.errstate(all="ignore"),
        ):
            for k in range(count):
                row = {"step": points.steps[k], "grad_evals": points.grad_evals[k]}
                self._rows.append(row | self._metrics(points.w[k].copy(), points.v[k]))

    def _metrics(self, w: Vector, v: Vector) -> dict[str, float]:
        state, plan, monitor = self._state, self._state.plan, self._monitor
        gradient = state.problem.gradient(w)
        row = metrics_at(state.problem, w, gradient, monitor.best)
        row |= {"direction_norm_sq": v @ v, "direction_error_sq": np.sum((v - gradient) ** 2)}
        scores = {} if plan.test is None else plan.test.scores(w)
        row |= {f"test_{name}": value for name, value in scores.items()}
        if self._measures and np.isfinite(w).all():
            row |= measured(self._measures, plan.given_problem, w, monitor.held_out, state.epochs)
        return row

    def end_epoch(self) -> None:
        seconds = self._state.oracle.seconds
        calls = self._watcher.end_epoch()
        self._state.oracle.seconds = seconds  # the clock is stopped already
        rows, self._rows = self._rows, []
        if rows:
            self._count += len(rows)
            names = dict.fromkeys(name for row in rows for name in row)
            columns = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
            before = np.full(len(rows), self._state.epochs - 1)
            self._epochs.append(
                {"epoch": before, **columns, "position": before + columns["step"] / calls}
            )
            self._require_room()

    def _require_room(self) -> None:
        """A method of the user's may make far more than one update for each row."""
        state, plan = self._state, self._state.plan
        used = state.oracle.evaluations if plan.max_passes else state.epochs
        expected = self._count * max(plan.budget / (used or plan.budget), 1)
        if expected > _LEEWAY * self._room:
            fits = math.ceil(plan.inner_every * expected / max(self._room, 1))
            raise InputError(
                f"{method_name(plan.method)} would give {expected:,.0f} inner points, and the "
                f"memory holds {self._room:,}. Use inner_every={fits} or more."
            )

    def table(self) -> dict[str, Any]:
        """Return an array for each column, over the whole epochs so far."""
        names = dict.fromkeys(name for epoch in self._epochs for name in epoch)

        def column(name: str) -> Any:
            parts = (each.get(name, np.nan * each["position"]) for each in self._epochs)
            return np.concatenate(list(parts))

        return {name: column(name) for name in names}

    def cautions(self) -> list[str]:
        method = self._state.method
        if self._epochs or not self._state.epochs:
            return []
        if built_in(method):
            return [f"{method_name(method)} has no update direction, so it has no inner points."]
        return [
            f"{method_name(method)} has no inner points, as it never called problem.watch. Add "
            "problem.watch(w, v) before each update from w along -v."
        ]

"""Telling cheaply whether an epoch's largest correction weights could magnify its rounding.

A step multiplies a small change of w by up to c lr L - 1. That bound clears most runs. For the
others, a nudge to w is followed through the rows that lead up to the largest weight.
"""

import math

import numpy as np

from shufflevr.arrays import Indices, Vector, as_handed
from shufflevr.engine.epochs.kernel_choice import has_sarah_kernels
from shufflevr.engine.epochs.way import AdjustedEpoch
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.diagnostics import twin_of
from shufflevr.engine.parts.measures import leaving_no_trace
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.real_numbers import real_steps
from shufflevr.kernels.sarah import CorrectionWeights, sarah_epoch
from shufflevr.methods.base import Method
from shufflevr.methods.sarah import has_own_correction_weight
from shufflevr.problems.compiled import compiled_model

NUDGE = 2.0**-40  # as a share of w: a few thousand rounding errors
_HARMLESS, _OVERWHELMING = 1e3, 1e9  # factors by which a nudge grows
_TAILS = (4, 16, 64, 256)  # steps. Earlier ones may damp a nudge, and rounding errs at every step.
_PROBE_SPACING, _STEEPER = 4, 1.5


class Suspicion:
    """Follows one run. It probes epochs 1, 4, 16 and so on, and any that is steeper than those."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._before: Vector | None = None
        self._next_probe, self._steepest_probed = 1, 0.0
        self._growth, self.is_raised = 0.0, False

    def follow(self, epoch: AdjustedEpoch, number: int, w: Vector) -> None:
        """Take each epoch in turn, with its number and the iterate that it ended at."""
        before, self._before = self._plan.start() if self._before is None else self._before, w
        if number >= self._next_probe or epoch.steepness > _STEEPER * self._steepest_probed:
            self._next_probe = _PROBE_SPACING * number
            self._steepest_probed = max(self._steepest_probed, epoch.steepness)
            self._growth = max(self._growth, _growth(self._plan, epoch, [before, w]))
        if self._growth > _OVERWHELMING:
            self.is_raised = True
        elif self._growth > _HARMLESS:  # it matters once the run has slowed down to its noise
            noise = self._growth * NUDGE * np.linalg.norm(w)
            self.is_raised = bool(noise >= np.linalg.norm(w - before))


def _growth(plan: Plan, epoch: AdjustedEpoch, points: list[Vector]) -> float:
    """Return the most by which the epoch magnifies a nudge, at any of these points."""
    with leaving_no_trace(plan.problem), np.errstate(all="ignore"):
        steps = math.ceil(len(epoch.rows) / plan.batch)
        end, weights = _up_to_the_largest(plan, epoch.method, steps)
        if _bound(weights, epoch.lr, plan.problem.L) <= _HARMLESS:
            return 0.0
        tails = {min(length, len(weights)) for length in _TAILS}
        return max(
            _nudged(plan, w, epoch.rows[(end - k) * plan.batch :], epoch.lr, weights[-k:])
            for w in points
            for k in tails
        )


def _up_to_the_largest(plan: Plan, method: Method, m: int) -> tuple[int, Vector]:
    """Return the step with the largest weight, and the weights of the longest tail up to it."""
    longest = max(_TAILS)
    if not has_own_correction_weight(method):
        return m, (m + 1) / np.arange(min(m, longest), 0, -1)
    asked = twin_of(method, {id(plan.problem): plan.problem})  # it may count or draw
    listed = [asked.correction_weight(t, m) for t in range(1, m + 1)]
    # A weight may be a vector, with an entry for each feature.
    weights = np.array([c if isinstance(c, float) else np.max(c) for c in listed], float)
    end = m - int(np.argmax(np.abs(weights[::-1])))
    return end, weights[max(0, end - longest) : end]


def _bound(weights: Vector, lr: float, L: float | None) -> float:
    if not L:
        return math.inf if lr > 0 else 0.0
    return float(np.prod(np.maximum(1.0, np.abs(1 - weights * lr * L))))


def _nudged(plan: Plan, w: Vector, rows: Indices, lr: float, weights: Vector) -> float:
    """Return the mean move of these steps, as a multiple of the nudge that sets them off."""
    if not np.isfinite(w).all():
        return math.inf
    size = NUDGE * (np.linalg.norm(w) or 1.0)
    nudge = np.random.default_rng(0).standard_normal(len(w))
    v, rows = nudge * (size / np.linalg.norm(nudge) / lr), rows[: len(weights) * plan.batch]
    if has_sarah_kernels(plan) and (model := compiled_model(plan.problem)):
        corrections = CorrectionWeights(len(rows), listed=np.ascontiguousarray(weights))
        moved = sarah_epoch(model._replace(l1=0.0), w, v, rows, lr, corrections)
    else:
        uncounted = Oracle(plan.problem, exact=False)
        moved = real_steps(uncounted, w, v, as_handed(rows, plan.batch), lr, weights)
    growth = np.linalg.norm(moved - w) / size / len(weights)
    return math.inf if np.isnan(growth) else float(growth)

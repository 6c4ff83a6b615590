"""The amplification: by what factor the end of an epoch multiplies an error in the estimator v.

One update multiplies it by at most c lr L - 1, where c is the correction weight. If that bound is
too weak, a perturbation is followed through the rows that lead up to the largest c.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch
from shufflevr.engine.backends.kernel_selection import has_sarah_kernels
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.diagnostics import copy_method
from shufflevr.engine.parts.metrics import without_side_effects
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.real_numbers import real_steps
from shufflevr.jit.kernels.sarah import CorrectionWeights, sarah_epoch
from shufflevr.methods.base import Method
from shufflevr.methods.sarah import AdjustedSarah
from shufflevr.problems.base import coarseness
from shufflevr.problems.linear.base import compiled_model
from shufflevr.support.arrays import Indices, Vector, batched_order
from shufflevr.support.overrides import is_overridden

PERTURBATION = 2.0**-40  # relative to w: a few thousand rounding errors
# In updates. The short ones matter since earlier rows may damp the perturbation.
_TAIL_LENGTHS = (4, 16, 64, 256)
# Amplifications. One that is harmless only raises the rounding floor.
_HARMLESS, _OVERWHELMING = 1e6, 1e9
_PROBE_SPACING, _STEEPER = 4, 1.5


def amplification(
    plan: Plan, epoch: AdjustedEpoch, points: Iterable[Vector], *, harmless: float, enough: float
) -> float:
    """Return the epoch's largest amplification at any of these points.

    It is 0 if the bound shows it to be at most `harmless`. The first one over `enough` is returned.
    In float32 it counts for more, since the errors that it multiplies are larger.
    """
    scale = coarseness(plan.problem)
    with without_side_effects(plan.problem), np.errstate(all="ignore"):
        updates = math.ceil(len(epoch.rows) / plan.batch)
        end, weights = _up_to_the_largest(plan, epoch.method, updates)
        if scale * _bound(weights, epoch.lr, plan.problem.L) <= harmless:
            return 0.0
        largest = 0.0
        for w in points:
            for length in sorted({min(length, len(weights)) for length in _TAIL_LENGTHS}):
                rows = epoch.rows[(end - length) * plan.batch : end * plan.batch]
                largest = max(largest, scale * _follow(plan, w, rows, epoch.lr, weights[-length:]))
                if largest > enough:
                    return largest
        return largest


@lru_cache(maxsize=1)
def random_direction(d: int) -> Vector:
    """Return a unit vector that is always the same. Do not write to it."""
    direction = np.random.default_rng(0).standard_normal(d)
    return direction / np.linalg.norm(direction)


def _up_to_the_largest(plan: Plan, method: Method, m: int) -> tuple[int, Vector]:
    """Return the update with the largest correction weight, and the weights leading up to it."""
    longest = max(_TAIL_LENGTHS)
    if not (isinstance(method, AdjustedSarah) and is_overridden(method, ["correction_weight"])):
        return m, (m + 1) / np.arange(min(m, longest), 0, -1)
    asked = copy_method(method, {id(plan.problem): plan.problem})  # it may count or draw
    listed = [asked.correction_weight(t, m) for t in range(1, m + 1)]
    # A weight may be a vector, with an entry for each feature.
    weights = np.array([c if isinstance(c, float) else np.max(c) for c in listed], float)
    end = m - int(np.argmax(np.abs(weights[::-1])))
    return end, weights[max(0, end - longest) : end]


def _bound(weights: Vector, lr: float, L: float | None) -> float:
    if not L:
        return math.inf if lr > 0 else 0.0
    return float(np.prod(np.maximum(1.0, np.abs(1 - weights * lr * L))))


def _follow(plan: Plan, w: Vector, rows: Indices, lr: float, weights: Vector) -> float:
    """Return the mean length of these updates, as a multiple of the perturbation behind them."""
    if not np.isfinite(w).all():
        return math.inf
    size = PERTURBATION * (np.linalg.norm(w) or 1.0)
    v = random_direction(len(w)) * (size / lr)
    if has_sarah_kernels(plan) and (model := compiled_model(plan.problem)):
        corrections = CorrectionWeights(len(rows), listed=np.ascontiguousarray(weights))
        moved = sarah_epoch(model._replace(l1=0.0), w, v, rows, lr, corrections)
    else:
        uncounted = Oracle(plan.problem, exact=False)
        moved = real_steps(uncounted, w, v, batched_order(rows, plan.batch), lr, weights)
    growth = np.linalg.norm(moved - w) / size / len(weights)
    return math.inf if np.isnan(growth) else float(growth)


class SensitivityProbe:
    """Follows one run. It probes epochs 1, 4, 16 and so on, and any that is steeper than those."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._before: Vector | None = None
        self._next_probe, self._steepest_probed = 1, 0.0
        self._growth, self.is_sensitive = 0.0, False

    def follow(self, epoch: AdjustedEpoch, number: int, w: Vector) -> None:
        """Take each epoch in turn, with its number and the iterate that it ended at."""
        before, self._before = self._plan.start() if self._before is None else self._before, w
        if number >= self._next_probe or epoch.steepness > _STEEPER * self._steepest_probed:
            self._next_probe = _PROBE_SPACING * number
            self._steepest_probed = max(self._steepest_probed, epoch.steepness)
            limits = {"harmless": _HARMLESS, "enough": _OVERWHELMING}
            found = amplification(self._plan, epoch, [before, w], **limits)
            self._growth = max(self._growth, found)
        if self._growth > _OVERWHELMING:
            self.is_sensitive = True
        elif self._growth > _HARMLESS:  # it matters once the run has slowed down to its noise
            noise = self._growth * PERTURBATION * np.linalg.norm(w)
            self.is_sensitive = bool(noise >= np.linalg.norm(w - before))

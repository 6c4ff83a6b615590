"""Many proximal steps of one weight at once, for as long as no row touches it.

Each is w = prox(w - lr (lam w + drift), lr). While w keeps its sign this is linear, so k of
them are one such step of length lr (1 + a + ... + a^(k-1)), where a = 1 - lr lam. For a > 0 the
map is monotone, so w changes its sign at most once. For a <= 0 the steps are taken one by one.
"""

import math

import numpy as np

from shufflevr.jit.kernels.jit import inline
from shufflevr.jit.kernels.lanes import where
from shufflevr.jit.kernels.model import Model
from shufflevr.support.arrays import Vector


def step_lengths(lr: float, lam: float, most: int) -> Vector:
    """Return the length that stands for k steps, for k = 0..most. It is of no use for a <= 0."""
    steps = np.arange(most + 1.0)
    if not np.finfo(float).tiny < lr * lam < 1:
        return lr * steps
    return -np.expm1(steps * np.log1p(-lr * lam)) / lam


@inline
def proximal_step(model: Model, weight: float, drift: float, length: float) -> float:
    moved, threshold = weight - length * (model.lam * weight + drift), length * model.l1
    # As a clip it has no branch, which the signs of the weights would defeat.
    below = where(moved < threshold, moved, threshold)
    return moved - where(below > -threshold, below, -threshold)


@inline
def _across_zero(model: Model, weight: float, drift: float, lengths: Vector, k: int) -> float:
    """Find the step at which the weight loses its sign, and take that one by itself."""
    sign, kept, lost = np.sign(weight), 0, k
    while lost - kept > 1:
        middle = (kept + lost) // 2
        if sign * proximal_step(model, weight, drift, lengths[middle]) > 0:
            kept = middle
        else:
            lost = middle
    for length in (lengths[kept], lengths[1], lengths[k - lost]):
        weight = proximal_step(model, weight, drift, length)
    return weight


@inline
def _one_by_one(model: Model, weight: float, drift: float, lr: float, k: int) -> float:
    """Stop early once the weight rests, swings between two values, or is NaN."""
    earlier = np.nan
    for left in range(k, 0, -1):
        following = proximal_step(model, weight, drift, lr)
        if following == earlier or np.isnan(weight):
            return following if left % 2 == 1 else weight
        earlier, weight = weight, following
    return weight


@inline
def caught_up(
    model: Model, weight: float, drift: float, lr: float, lengths: Vector, k: int
) -> float:
    """Return the weight after k steps."""
    if lr * model.lam >= 1.0:
        return _one_by_one(model, weight, drift, lr, k)
    moved = proximal_step(model, weight, drift, lengths[np.uint64(k)])
    # With less drift than l1, a weight that reaches zero stays there.
    sign = math.copysign(1.0, weight)
    crosses = (weight != 0.0) & (sign * drift > model.l1) & (sign * moved <= 0.0)
    return _across_zero(model, weight, drift, lengths, k) if crosses else moved

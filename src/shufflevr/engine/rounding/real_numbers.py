"""Algorithm 1 as over the real numbers, in NumPy: the plain form of `kernels/magnified.py`."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from shufflevr.jit.kernels.magnified import rescaling, shortest_update
from shufflevr.problems.base import FiniteSum, coarseness
from shufflevr.support.arrays import Indices, Vector


def real_steps(
    problem: FiniteSum, w: Vector, v: Vector, order: Indices, lr: float, weights: Iterable[Any]
) -> Vector:
    """Make the first update along v, and then one for each item of `order`."""
    w, u, log_scale = w - lr * v, v, 0.0
    shortest = shortest_update(w) * coarseness(problem)
    for i, c in zip(order, weights, strict=True):
        factor, log_scale = rescaling(lr * np.abs(u).max(), shortest, log_scale)
        u = factor * u
        u = u + c * (problem.gradient(w, i) - problem.gradient(w + lr * u, i))
        w = w - lr * math.exp(log_scale) * u
    return w


def real_epoch(method: Any, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
    """Stand in for `AdjustedSarah.epoch`."""
    m = len(order)
    weights = (method.correction_weight(t, m) for t in range(1, m + 1))
    return real_steps(problem, w, problem.batch_gradient(w, order), order, lr, weights)

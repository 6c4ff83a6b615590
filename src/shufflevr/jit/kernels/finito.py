"""The Finito family: every row keeps its own gradient step, and the iterate is their mean."""

import numpy as np

from shufflevr.jit.kernels.ahead import look_ahead
from shufflevr.jit.kernels.jit import kernel
from shufflevr.jit.kernels.memory import aligned, prefetch_span
from shufflevr.jit.kernels.model import Model, calls, penalty_slope, shrink, slope
from shufflevr.jit.kernels.rows import add, dot
from shufflevr.support.arrays import Indices, Vector


def finito_table(model: Model, w: Vector, lr: float) -> Vector:
    """Return w - lr g_i(w) for every row."""
    n = len(model.labels)
    table, w = np.empty((n, len(w))), w.copy()
    for part in calls(model, n, lazy=False):
        _fill(model, w, table, part.start, part.stop, lr)
    return table


def finito_epoch(
    model: Model, table: Vector, mean: Vector, order: Indices, lr: float, theta: float
) -> Vector:
    """EpochCursor each row once, damping its entry in place. Return the mean's undamped change."""
    mean, moved, scratch = aligned(mean), aligned(np.zeros_like(mean)), aligned(mean)
    for part in calls(model, len(order), lazy=False):
        _steps(model, table, mean, moved, scratch, order[part], lr, theta)
    return moved


@kernel
def _fill(model: Model, w: Vector, table: Vector, start: int, stop: int, lr: float) -> None:
    for i in range(start, stop):
        for j in range(len(w)):
            table[i, j] = w[j] - lr * penalty_slope(model, w[j])
        add(model.rows, i, table[i], -lr * slope(model, dot(model.rows, i, w), i))


@kernel
def _steps(
    model: Model,
    table: Vector,
    mean: Vector,
    moved: Vector,
    z: Vector,
    order: Indices,
    lr: float,
    theta: float,
) -> None:
    rows, one_over_n = model.rows, 1.0 / len(table)
    for t in range(len(order)):
        i = order[t]
        prefetch_span(table[look_ahead(model, order, t)], 0, len(z))
        for j in range(len(z)):
            z[j] = shrink(mean[j] + moved[j], lr * model.l1)
        here = slope(model, dot(rows, i, z), i)
        for j in range(len(z)):
            z[j] -= lr * penalty_slope(model, z[j])
        add(rows, i, z, -lr * here)
        entry = table[i]
        for j in range(len(z)):
            change = z[j] - entry[j]
            moved[j] += one_over_n * change
            entry[j] += theta * change

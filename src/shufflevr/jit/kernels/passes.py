"""Passes over many rows at one point: gradients, losses and Hessian products."""

import math

import numpy as np

from shufflevr.jit.kernels.ahead import fetch_weights, look_ahead, side_by_side
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.model import (
    Model,
    OwnLoss,
    by_model,
    calls,
    excess,
    loss,
    slope,
    slope_for_label,
    weighted,
)
from shufflevr.jit.kernels.rows import add, add_rows, column, dot, dot2, extent
from shufflevr.support.arrays import Indices, Vector

# Rows are taken a few at a time, so that their exponentials overlap while they stay in cache.
_GROUP = 16
# Long sums are made of short ones, which keeps their rounding near that of one term.
SHORT_SUM = 1024
DIFFERENCE = 1e-7  # a user's loss has no second derivative but a difference of slopes


def gradient_pass(model: Model, w: Vector, chunk: slice) -> tuple[Vector, Vector, Vector]:
    """Return the margins and slopes of a chunk of rows, and the sum of their loss gradients."""
    size = chunk.stop - chunk.start
    margins, slopes, total = np.empty(size), np.empty(size), np.zeros(len(w))
    w, partial = side_by_side(model.rows, w, total)
    for part in calls(model, size, lazy=True):
        first = chunk.start + part.start
        _add_gradients(model, w, first, margins[part], slopes[part], partial, total)
    return margins, slopes, total


@inline
def flush(partial: Vector, total: Vector) -> None:
    for j in range(len(total)):
        total[j] += partial[j]
        partial[j] = 0.0


@kernel
def _add_gradients(
    model: Model,
    w: Vector,
    first: int,
    margins: Vector,
    slopes: Vector,
    partial: Vector,
    total: Vector,
) -> None:
    """Fill in the margins and slopes of the rows from `first` on, and add up their gradients."""
    rows, count = model.rows, len(margins)
    rows_per_flush = _GROUP * max(SHORT_SUM // _GROUP, len(w) // _GROUP)
    for group in range(0, count, _GROUP):
        members = range(group, min(group + _GROUP, count))
        for k in members:
            margins[k] = dot(rows, first + k, w)
        for k in members:
            fetch_weights(rows, first + min(k + _GROUP, count - 1), w, partial)
            slopes[k] = slope(model, margins[k], first + k)
        add_rows(rows, first + group, partial, slopes[group : group + _GROUP])
        if (group + _GROUP) % rows_per_flush == 0:
            flush(partial, total)
    flush(partial, total)


@kernel
def add_batch_gradients(model: Model, w: Vector, batch: Indices, total: Vector) -> None:
    rows = model.rows
    for t in range(len(batch)):
        i = batch[t]
        look_ahead(model, batch, t)
        add(rows, i, total, slope(model, dot(rows, i, w), i))


@kernel
def fill_losses(model: Model, first: int, margins: Vector, losses: Vector) -> float:
    """Fill in each row's loss, and weigh the rows whose margin has the label's sign."""
    correct = 0.0
    for k in range(len(margins)):
        losses[k] = loss(model, margins[k], first + k)
        if (margins[k] > 0) == (model.labels[first + k] > 0):
            correct += weighted(model, first + k, 1.0)
    return correct


@kernel
def sum_excess(model: Model, first: int, margins: Vector, best: Vector, slopes: Vector) -> float:
    total = 0.0
    for k in range(len(margins)):
        total += excess(model, margins[k] - best[k], best[k], slopes[k], first + k)
    return total


def _known_curvature(model: Model, margin: float, label: float) -> float:
    if not model.logistic:
        return 1.0
    tail = math.exp(-abs(margin))
    return tail / (1.0 + tail) ** 2


def _measured_curvature(model: Model, margin: float, label: float) -> float:
    h = DIFFERENCE * max(1.0, abs(margin))
    return (
        slope_for_label(model, margin + h, label) - slope_for_label(model, margin - h, label)
    ) / (2 * h)


_curvature_for_label = by_model(OwnLoss, _measured_curvature, _known_curvature)


@inline
def _curvature(model: Model, margin: float, i: int) -> float:
    return weighted(model, i, _curvature_for_label(model, margin, model.labels[i]))


@kernel
def add_hessian_products(
    model: Model, w: Vector, start: int, stop: int, direction: Vector, total: Vector
) -> None:
    for i in range(start, stop):
        margin, along = dot2(model.rows, i, w, direction)
        add(model.rows, i, total, _curvature(model, margin, i) * along)


@kernel
def add_hessian_diagonals(model: Model, w: Vector, start: int, stop: int, total: Vector) -> None:
    rows = model.rows
    for i in range(start, stop):
        times = _curvature(model, dot(rows, i, w), i) * rows.scales[i] ** 2
        begin, count = extent(rows, i)
        for k in range(count):
            total[column(rows, begin, k)] += times * np.float64(rows.values[begin + k]) ** 2


@kernel
def fill_curvatures(model: Model, w: Vector, first: int, curvatures: Vector) -> None:
    for k in range(len(curvatures)):
        margin = dot(model.rows, first + k, w)
        curvatures[k] = _curvature(model, margin, first + k)

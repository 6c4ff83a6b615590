"""A linear problem's answers to a JIT-compiled method.

All take the same arguments, fill in `out`, and return whether the arguments were in range.
"""

import math
from typing import NamedTuple

import numpy as np

from shufflevr.jit.kernels.ahead import look_ahead
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.model import (
    Model,
    Softmax,
    by_model,
    calls,
    loss,
    penalty,
    penalty_slope,
    shrink,
    slope,
    weighted,
)
from shufflevr.jit.kernels.rows import add, column, dot, extent
from shufflevr.support.arrays import Indices, Vector


class EpochCursor(NamedTuple):
    """How far an epoch has come in its order, and how many gradients it has taken."""

    order: Indices  # lets the coming rows be loaded early
    counts: Indices  # evaluations, and the position reached in the order
    slopes: Vector  # scratch, for a row's classes


def new_cursor(order: Indices, classes: int) -> EpochCursor:
    return EpochCursor(order, np.zeros(2, np.int64), np.zeros(classes))


@inline
def _count(model: Model, cursor: EpochCursor, i: int) -> None:
    cursor.counts[0] += 1
    following = cursor.counts[1]
    if following < len(cursor.order) and cursor.order[following] == i:
        cursor.counts[1] += 1
        look_ahead(model, cursor.order, following)


@inline
def _class_products(model: Model, slopes: Vector, w: Vector, i: int) -> float:
    """Fill in the unscaled row's product with each class's weights, and return the largest."""
    rows, classes = model.rows, len(w) // model.rows.d
    start, count = extent(rows, i)
    for c in range(classes):
        slopes[c] = 0.0
    for k in range(count):
        x, weights = rows.values[start + k], w[np.int64(column(rows, start, k)) * classes :]
        for c in range(classes):
            slopes[c] += x * weights[c]
    top = slopes[0]
    for c in range(classes):
        top = max(top, slopes[c])
    return top


def _softmax_loss(model: Model, products: Vector, w: Vector, i: int) -> float:
    scale, top, total = model.rows.scales[i], _class_products(model, products, w, i), 0.0
    for product in products:
        total += math.exp(scale * (product - top))
    return weighted(model, i, math.log(total) + scale * (top - products[int(model.labels[i])]))


def _add_softmax_gradient(model: Model, slopes: Vector, w: Vector, i: int, out: Vector) -> None:
    rows, classes = model.rows, len(w) // model.rows.d
    start, count = extent(rows, i)
    top, total = _class_products(model, slopes, w, i), 0.0
    for c in range(classes):
        slopes[c] = math.exp(rows.scales[i] * (slopes[c] - top))
        total += slopes[c]
    for c in range(classes):
        target = 1.0 if c == model.labels[i] else 0.0
        slopes[c] = weighted(model, i, rows.scales[i] * (slopes[c] / total - target))
    for k in range(count):
        x, entries = rows.values[start + k], out[np.int64(column(rows, start, k)) * classes :]
        for c in range(classes):
            entries[c] += x * slopes[c]


def _margin_loss(model: Model, products: Vector, w: Vector, i: int) -> float:
    return loss(model, dot(model.rows, i, w), i)


def _add_margin_gradient(model: Model, slopes: Vector, w: Vector, i: int, out: Vector) -> None:
    add(model.rows, i, out, slope(model, dot(model.rows, i, w), i))


_row_loss = by_model(Softmax, _softmax_loss, _margin_loss)
_add_loss_gradient = by_model(Softmax, _add_softmax_gradient, _add_margin_gradient)


@inline
def _fill_penalty(model: Model, w: Vector, out: Vector) -> None:
    for j in range(len(out)):
        out[j] = penalty_slope(model, w[j])
    for j in range(len(out) - model.intercepts, len(out)):
        out[j] = 0.0


def table(model: Model, w: Vector) -> Vector:
    """Return the gradient of every f_i, one in each row."""
    n, cursor = len(model.labels), new_cursor(np.empty(0, np.int64), len(w) // model.rows.d)
    gradients = np.empty((n, len(w)))
    for part in calls(model, n, lazy=False):
        _fill_table(model, cursor, w, part.start, gradients[part])
    return gradients


@kernel
def _fill_table(
    model: Model, cursor: EpochCursor, w: Vector, first: int, gradients: Vector
) -> None:
    for k in range(len(gradients)):
        _fill_penalty(model, w, gradients[k])
        _add_loss_gradient(model, cursor.slopes, w, first + k, gradients[k])


@kernel
def of_row(model: Model, cursor: EpochCursor, w: Vector, i: int, out: Vector) -> bool:
    n = len(model.labels)
    if not -n <= i < n:
        return False
    if i < 0:
        i += n
    _count(model, cursor, i)
    _fill_penalty(model, w, out)
    _add_loss_gradient(model, cursor.slopes, w, i, out)
    return True


@kernel
def of_rows(model: Model, cursor: EpochCursor, w: Vector, batch: Indices, out: Vector) -> bool:
    for i in batch:
        if not 0 <= i < len(model.labels):
            return False
    for j in range(len(out)):
        out[j] = 0.0
    for i in batch:
        _count(model, cursor, i)
        _add_loss_gradient(model, cursor.slopes, w, i, out)
    for j in range(len(out) - model.intercepts):
        out[j] = out[j] / len(batch) + penalty_slope(model, w[j])
    for j in range(len(out) - model.intercepts, len(out)):
        out[j] /= len(batch)
    return len(batch) > 0


@kernel
def loss_of_rows(model: Model, cursor: EpochCursor, w: Vector, batch: Indices, out: Vector) -> bool:
    """Write the mean of these rows' f_i to out[0]."""
    losses = penalties = 0.0
    for i in batch:
        if not 0 <= i < len(model.labels):
            return False
        losses += _row_loss(model, cursor.slopes, w, i)
    for weight in w[: len(w) - model.intercepts]:
        penalties += penalty(model, weight)
    out[0] = losses / len(batch) + penalties
    return len(batch) > 0


@kernel
def features(model: Model, cursor: EpochCursor, unused: Vector, i: int, out: Vector) -> bool:
    n = len(model.labels)
    if not -n <= i < n:
        return False
    for j in range(len(out)):
        out[j] = 0.0
    add(model.rows, i % n, out, 1.0)
    return True


@kernel
def of_penalty(model: Model, cursor: EpochCursor, w: Vector, unused: int, out: Vector) -> bool:
    _fill_penalty(model, w, out)
    return True


@kernel
def prox(model: Model, cursor: EpochCursor, w: Vector, lr: float, out: Vector) -> bool:
    for j in range(len(out)):
        out[j] = shrink(w[j], lr * model.l1)
    return True

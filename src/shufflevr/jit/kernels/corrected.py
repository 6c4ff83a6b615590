"""SGD and its corrections: w -= lr (g_i(w) - an older g_i + the mean of the older ones).

SVRG takes the older gradient at an anchor. SAGA and IAG take it from a table, which for a linear
model is one loss derivative (`slope`) per row and class. With a column of w per step size or per
class, the same source runs in lanes.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from shufflevr.jit.kernels import tiles
from shufflevr.jit.kernels.ahead import fetch_weights, look_ahead, side_by_side
from shufflevr.jit.kernels.catch_up import caught_up, proximal_step, step_lengths
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.lane_passes import fill_slopes, lane_gradients
from shufflevr.jit.kernels.lanes import any_lane, as_lanes, as_number, where
from shufflevr.jit.kernels.memory import aligned, prefetch, zeros
from shufflevr.jit.kernels.model import (
    Model,
    add_gradient,
    calls,
    intercept_column,
    penalised,
    penalty_slope,
    per_feature,
    shrink,
    slope,
    slope_quotient,
)
from shufflevr.jit.kernels.passes import gradient_pass
from shufflevr.jit.kernels.rows import SparseRows, add, add2, column, dot2, extent
from shufflevr.support.arrays import Indices, Vector, chunks

_SMALLEST_SCALE = 1e-100
# The running sum multiplies z, which grows as 1/s, by a sum of past scales near 1.
_SMALLEST_SCALE_WITH_TOTAL = 1e-3
_LARGEST_SCALE = 1e3
# With an l1 term, a feature's four numbers lie side by side, in half a cache line.
_WEIGHT, _DRIFT, _ANCHOR, _STEPS_TAKEN = range(4)
_FEWEST_STEPS_PER_CALL = 1 << 12


class Correction(IntEnum):
    NONE = 0
    ANCHOR = 1
    SAGA = 2
    IAG = 3
    IDEAL = 4  # ANCHOR, with no slope subtracted from another


def slope_table(model: Model, w: Vector) -> tuple[Vector, Vector]:
    """Return every row's slope at w, and the mean of the gradients that they stand for."""
    n, shape, w = len(model.labels), w.shape, per_feature(model, w)
    if w.ndim == 1:
        _, slopes, total = gradient_pass(model, w, slice(0, n))
    else:
        slopes, total = lane_gradients(model, w, None, None)
        fill_slopes(model, as_lanes(slopes), as_lanes(slopes))
    return slopes, total.reshape(shape) / n


def corrected_epoch(
    model: Model,
    w: Vector,
    order: Indices,
    lr: Any,
    correction: Correction,
    *,
    anchor: Vector | None = None,
    mean: Vector | None = None,
    table: Vector | None = None,
    total: Vector | None = None,
    margins: Vector | None = None,
) -> Vector:
    """Make one update per row of `order`. The `anchor` is w, unless one is given.

    `mean` and `table` are updated in place, and hold no penalty term when there is a table.
    `total` receives the sum of the g_i(w). `margins`, every x_i . anchor, save a product per
    update.
    """
    shape, w = w.shape, per_feature(model, w)
    mean = np.zeros(w.shape) if mean is None else per_feature(model, mean)
    table = np.empty((0, *w.shape[1:])) if table is None else table
    anchor = aligned(w if anchor is None else per_feature(model, anchor))
    setting = (as_number(lr), int(correction))
    anchored = correction in (Correction.ANCHOR, Correction.IDEAL)
    if model.l1 > 0 or not model.l2:
        drift = aligned(mean - _penalty_gradient(model, anchor) if anchored else mean)
        if model.l1 > 0 and isinstance(model.rows, SparseRows):
            w = _lazy_l1_epoch(model, w, anchor, drift, table, order, *setting)
        else:
            w = aligned(w)
            vectors = [*map(as_lanes, (w, anchor, drift, table, total))]
            for part in calls(model, len(order), lazy=False):
                _eager_steps(model, *vectors, order[part], *setting)
        if len(table):
            mean[:] = drift
        return w

    anchor_penalty = 0.0 if anchored else model.lam * penalised(model, anchor)
    shift, drift = side_by_side(model.rows, w, mean)
    shift -= anchor
    drift += anchor_penalty
    tile = tiles.new_tile(model, w)
    vectors = [*map(as_lanes, (shift, anchor, margins, drift, table, total))]
    for part in calls(model, len(order), lazy=True):
        _lazy_steps(model, tile, *vectors, order[part], *setting, intercept_column(model))
    if len(table):
        np.subtract(drift, anchor_penalty, out=mean)
    if total is not None:
        total += len(order) * model.lam * anchor
    return (anchor + shift).reshape(shape)


def _penalty_gradient(model: Model, w: Vector) -> Vector:
    return penalty_slope.py_func(model, w)  # type: ignore[attr-defined]


@inline
def _derivative_difference(
    model: Model, table: Vector, i: int, here: Any, anchor_margin: Any, kind: int
) -> Any:
    """Return the row's loss derivative less its older one, and refresh the table."""
    if kind == Correction.NONE:
        return here
    if kind == Correction.ANCHOR:
        return here - slope(model, anchor_margin, i)
    older, table[i] = table[i], here
    return here - older


@inline
def _fold(
    z: Vector, drift: Vector, total: Vector | None, s: Any, b: Any, sum_s: Any, sum_b: Any
) -> None:
    if total is not None:
        for j in range(len(z)):
            total[j] += sum_s * z[j] + sum_b * drift[j]
    for j in range(len(z)):
        z[j] = s * z[j] + b * drift[j]


@kernel
def _lazy_steps(
    model: Model,
    tile: tiles.Tile | None,
    z: Vector,
    anchor: Vector,
    margins: Vector | None,
    drift: Vector,
    table: Vector,
    total: Vector | None,
    order: Indices,
    lr: Any,
    kind: int,
    intercept: int | None,
) -> None:
    """Make exact updates in O(nnz) each, for the l2 penalty.

    With e = w - anchor, an update is e = (1 - lr lam) e - lr (drift + difference x_i). We hold
    e = s z + b drift. Both terms vanish at the optimum, so their rounding does too. The sum
    of the g_i(w), less the anchor's penalty, is total + sum_s z + sum_b drift.
    The factor shrinks an `intercept` too, which then gets back what it lost.
    """
    rows, lam, has_table = model.rows, model.lam, len(table) > 0
    factor, one_over_n = 1.0 - lr * lam, 1.0 / len(model.labels)
    row_factor = lr * one_over_n if kind == Correction.IAG else lr
    smallest = _SMALLEST_SCALE if total is None else _SMALLEST_SCALE_WITH_TOTAL
    zero = 0.0 * lr  # in as many lanes as there are
    s, b, sum_s, sum_b = zero + 1.0, zero, zero, zero
    for t in range(len(order)):
        i = order[t]
        soon = look_ahead(model, order, t)
        fetch_weights(rows, order[min(t + 2, len(order) - 1)], z, drift)
        if margins is None:
            on_z, on_drift, on_anchor = tiles.three_products(
                rows, tile, order, t, z, drift, has_table, anchor
            )
        else:
            prefetch(margins, soon)
            on_z, on_drift = tiles.products(rows, tile, order, t, z, drift, has_table)
            on_anchor = margins[i]
        moved = s * on_z + b * on_drift
        if kind == Correction.IDEAL:
            here = difference = slope_quotient(model, on_anchor, moved, i) * moved
        else:
            here = slope(model, on_anchor + moved, i)
            difference = _derivative_difference(model, table, i, here, on_anchor, kind)
        sum_s += lam * s
        sum_b += lam * b
        if intercept is not None:
            lost = lr * lam * (s * z[intercept] + b * drift[intercept])
        s, b = factor * s, factor * b - lr
        due = (abs(s) <= smallest) | (abs(s) >= _LARGEST_SCALE)
        if any_lane(due):  # the other lanes are folded by a change of nothing
            tiles.settle(tile, z, drift, has_table)
            scale, moved = where(due, s, 1.0), where(due, b, 0.0)
            _fold(z, drift, total, scale, moved, where(due, sum_s, 0.0), where(due, sum_b, 0.0))
            tiles.recombine(tile, scale, moved, 0.0, 1.0)
            s, b = where(due, 1.0, s), where(due, 0.0, b)
            sum_s, sum_b = where(due, 0.0, sum_s), where(due, 0.0, sum_b)
        if intercept is not None:
            z[intercept] += lost / s
        if has_table:
            prefetch(table, soon)
            # z takes back what the new drift would add to the updates already made.
            coefficient = difference * ((-row_factor - b * one_over_n) / s)
            tiles.step_both(rows, tile, order, t, z, coefficient, drift, difference * one_over_n)
        else:
            coefficient = difference * (-row_factor / s)
            tiles.step(rows, tile, order, t, z, coefficient)
            if total is not None:
                add(rows, i, total, here - sum_s * coefficient)
    tiles.settle(tile, z, drift, has_table)
    _fold(z, drift, total, s, b, sum_s, sum_b)


def _lazy_l1_epoch(
    model: Model,
    w: Vector,
    anchor: Vector,
    drift: Vector,
    table: Vector,
    order: Indices,
    lr: float,
    kind: int,
) -> Vector:
    features = zeros((len(w), 4))
    features[:, _WEIGHT], features[:, _DRIFT], features[:, _ANCHOR] = w, drift, anchor
    # A call ends by catching all d weights up, which d steps pay for.
    most = min(len(order), max(len(w), _FEWEST_STEPS_PER_CALL))
    lengths = step_lengths(lr, model.lam, most)
    for part in calls(model, len(order), lazy=True):
        for piece in chunks(len(order[part]), entries=most):
            _lazy_l1_steps(model, features, table, lengths, order[part][piece], lr, kind)
    drift[:] = features[:, _DRIFT]
    return features[:, _WEIGHT].copy()


@kernel
def _lazy_l1_steps(
    model: Model,
    features: Vector,
    table: Vector,
    lengths: Vector,
    order: Indices,
    lr: float,
    kind: int,
) -> None:
    """Take exact proximal steps in O(nnz) each. A weight catches up when a row reads it."""
    rows: Any = model.rows
    one_over_n = 1.0 / len(model.labels) if len(table) else 0.0
    row_factor = one_over_n if kind == Correction.IAG else 1.0
    for t in range(len(order)):
        i = order[t]
        prefetch(table, look_ahead(model, order, t))
        start, count = extent(rows, i)
        margin = anchor_margin = 0.0
        for k in range(count):
            x, f = rows.values[start + k], features[column(rows, start, k)]
            missed = int(t - f[_STEPS_TAKEN])
            f[_WEIGHT] = caught_up(model, f[_WEIGHT], f[_DRIFT], lr, lengths, missed)
            margin += x * f[_WEIGHT]
            anchor_margin += x * f[_ANCHOR]
        scale = rows.scales[i]
        here = slope(model, scale * margin, i)
        difference = scale * _derivative_difference(
            model, table, i, here, scale * anchor_margin, kind
        )
        for k in range(count):
            change, f = difference * rows.values[start + k], features[column(rows, start, k)]
            f[_WEIGHT] = proximal_step(model, f[_WEIGHT], f[_DRIFT] + row_factor * change, lr)
            f[_DRIFT] += one_over_n * change
            f[_STEPS_TAKEN] = t + 1
    for j in range(len(features)):
        f = features[j]
        missed = int(len(order) - f[_STEPS_TAKEN])
        f[_WEIGHT] = caught_up(model, f[_WEIGHT], f[_DRIFT], lr, lengths, missed)
        f[_STEPS_TAKEN] = 0.0


@kernel
def _eager_steps(
    model: Model,
    w: Vector,
    anchor: Vector,
    drift: Vector,
    table: Vector,
    total: Vector | None,
    order: Indices,
    lr: Any,
    kind: int,
) -> None:
    """Make updates in O(d) each. A loop over more vectors at once would not be vectorised."""
    rows = model.rows
    one_over_n = 1.0 / len(model.labels)
    row_factor = one_over_n if kind == Correction.IAG else 1.0
    for t in range(len(order)):
        i = order[t]
        look_ahead(model, order, t)
        margin, anchor_margin = dot2(rows, i, w, anchor)
        here = slope(model, margin, i)
        difference = _derivative_difference(model, table, i, here, anchor_margin, kind)
        if total is not None:
            add_gradient(model, i, w, here, total)
        for j in range(len(w)):
            w[j] -= lr * (penalty_slope(model, w[j]) + drift[j])
        if len(table):
            add2(rows, i, w, -lr * row_factor * difference, drift, one_over_n * difference)
        else:
            add(rows, i, w, -lr * difference)
        if model.l1 > 0:
            for j in range(len(w)):
                w[j] = shrink(w[j], lr * model.l1)

"""The SARAH family: v += c_t (g_i(w) - g_i(w_prev)), then w -= lr v.

With a column of w per step size or per class, the same source runs in lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shufflevr.jit.kernels import tiles
from shufflevr.jit.kernels.ahead import fetch_weights, look_ahead, side_by_side
from shufflevr.jit.kernels.jit import inline, kernel, vectorized
from shufflevr.jit.kernels.lanes import any_lane, as_lanes, as_number, where
from shufflevr.jit.kernels.memory import aligned
from shufflevr.jit.kernels.model import (
    Model,
    add_gradient,
    calls,
    intercept_column,
    penalty_slope,
    per_feature,
    shrink,
    slope,
)
from shufflevr.jit.kernels.rows import add, dot2
from shufflevr.support.arrays import Indices, Vector

# The product of these two is still a normal number. Subnormal ones are slow.
SMALLEST_SCALE = 1e-100
_SMALLEST_ENTRY = 1e-180
# How far u may outgrow v, which is what z - lr B u then loses to cancellation.
GROWTH = 1e3


class CorrectionWeights(NamedTuple):
    """c_t is `constant`, (m + 1) / (m + 1 - t) if `adjusted`, or `listed`. It is at most `cap`."""

    m: int
    adjusted: bool = False
    constant: float = 1.0
    cap: Any = math.inf
    listed: Vector = np.empty(0)


@inline
def correction_weight(corrections: CorrectionWeights, t: int) -> Any:
    if len(corrections.listed):
        c = corrections.listed[t - 1]
    elif corrections.adjusted:
        c = (corrections.m + 1) / (corrections.m + 1 - t)
    else:
        c = corrections.constant
    return where(corrections.cap < c, corrections.cap, c)


def in_lanes(w: Vector, lr: Any, corrections: CorrectionWeights) -> tuple[Any, CorrectionWeights]:
    """Give the step size and the cap as many lanes as w has."""
    lr, cap = (as_number(value + np.zeros(w.shape[1:])) for value in (lr, corrections.cap))
    return lr, corrections._replace(cap=cap)


def sarah_epoch(
    model: Model,
    w: Vector,
    v: Vector,
    order: Indices,
    lr: Any,
    corrections: CorrectionWeights,
    *,
    total: Vector | None = None,
    follow_mean: bool = False,
) -> Vector:
    """Make the first update along v, and then one for each row of `order`.

    `total` receives the sum of the g_i(w). With `follow_mean`, each update also follows their
    mean so far.
    """
    shape, w, v = w.shape, per_feature(model, w), per_feature(model, v)
    setting = in_lanes(w, lr, corrections)
    if model.l2 and model.l1 == 0 and not follow_mean:
        w, v = side_by_side(model.rows, w - lr * v, v)
        vectors = (tiles.new_tile(model, w), *map(as_lanes, (w, v, total)))
        for part in calls(model, len(order), lazy=True):
            _lazy_steps(model, *vectors, order[part], part.start, *setting, intercept_column(model))
        return w.reshape(shape)

    previous, w, v = aligned(w), aligned(w - lr * v), aligned(v)
    if model.l1 > 0:
        w -= np.clip(w, -lr * model.l1, lr * model.l1)
    vectors = tuple(map(as_lanes, (w, previous, v, total)))
    for part in calls(model, len(order), lazy=False):
        _eager_steps(model, *vectors, order[part], part.start, *setting, follow_mean)
    return w


@vectorized
def _fold(z: Vector, u: Vector, s: Any, travel: Any, smallest: Any) -> Any:
    """Turn z and u back into w and v, and return the length of v."""
    length_sq = 0.0
    for j in range(len(z)):
        z[j] -= travel * u[j]
        entry = s * u[j]
        u[j] = where(abs(entry) < smallest, 0.0, entry)
        length_sq += u[j] * u[j]
    return math.sqrt(length_sq)


@inline
def _fold_total(total: Vector, z: Vector, times_z: Any, u: Vector, times_u: Any) -> None:
    for j in range(len(z)):
        total[j] += times_z * z[j] + times_u * u[j]


@kernel
def _lazy_steps(
    model: Model,
    tile: tiles.Tile | None,
    z: Vector,
    u: Vector,
    total: Vector | None,
    order: Indices,
    done: int,
    lr: Any,
    corrections: CorrectionWeights,
    intercept: int | None,
) -> None:
    """Make exact updates in O(nnz) each, for the l2 penalty.

    As w - w_prev = -lr v, an update is v = (1 - c lr lam) v + coefficient x_i. We hold v = s u and
    w = z - travel u, so the factor changes s, the update changes travel, and the coefficient
    changes z and u on the row's support. The sum of the g_i(w) is total + times_z z + times_u u.
    The factor shrinks an `intercept` too, which then gets back what it lost.
    """
    rows, lam = model.rows, model.lam
    zero = 0.0 * lr  # in as many lanes as there are
    s, travel, times_z, times_u, smallest = zero + 1.0, zero, zero, zero, zero + _SMALLEST_ENTRY
    length = _fold(z, u, s, travel, smallest)
    on_u, on_z = tiles.products(rows, tile, order, 0, u, z, True)
    for t in range(len(order)):
        i = order[t]
        look_ahead(model, order, t)
        fetch_weights(rows, order[min(t + 2, len(order) - 1)], z, u)
        c = correction_weight(corrections, done + t + 1)
        margin = on_z - travel * on_u
        here = slope(model, margin, i)
        coefficient = c * (here - slope(model, margin + lr * s * on_u, i))
        reach = abs(coefficient) * model.radius
        if intercept is not None:
            unshrunk = s * u[intercept]
            reach += abs(unshrunk)
        s *= 1.0 - c * lr * lam
        times_z += lam
        times_u -= lam * travel
        # The factor reaches zero and goes negative near the end of an adjusted epoch.
        size = abs(s)
        due = (size <= SMALLEST_SCALE) | (size >= GROWTH) | (reach > GROWTH * length * size)
        if any_lane(due):  # the other lanes are folded by a change of nothing
            tiles.settle(tile, u, z, True)
            if total is not None:
                _fold_total(total, z, where(due, times_z, 0.0), u, where(due, times_u, 0.0))
            scale, moved = where(due, s, 1.0), where(due, travel, 0.0)
            folded = _fold(z, u, scale, moved, where(due, smallest, 0.0))
            tiles.recombine(tile, scale, 0.0, -moved, 1.0)
            length, s = where(due, folded + reach, length), where(due, 1.0, s)
            travel = where(due, 0.0, travel)
            times_z, times_u = where(due, 0.0, times_z), where(due, 0.0, times_u)
        coefficient *= 1.0 / s
        if intercept is not None:
            lost = c * lr * lam * unshrunk / s
            u[intercept] += lost
            z[intercept] += travel * lost
        on_u, on_z = tiles.step_then_products(
            rows, tile, order, t, u, coefficient, z, travel * coefficient
        )
        if total is not None:
            add(rows, i, total, here - (times_z * travel + times_u) * coefficient)
        travel += lr * s
    tiles.settle(tile, u, z, True)
    if total is not None:
        _fold_total(total, z, times_z, u, times_u)
    _fold(z, u, s, travel, smallest)


@kernel
def _eager_steps(
    model: Model,
    w: Vector,
    previous: Vector,
    v: Vector,
    total: Vector | None,
    order: Indices,
    done: int,
    lr: Any,
    corrections: CorrectionWeights,
    follow_mean: bool,
) -> None:
    """Make the updates one by one, in O(d) each, with the l1 prox after every one."""
    rows = model.rows
    for t in range(len(order)):
        i = order[t]
        look_ahead(model, order, t)
        c = correction_weight(corrections, done + t + 1)
        margin, earlier = dot2(rows, i, w, previous)
        here = slope(model, margin, i)
        add(rows, i, v, c * (here - slope(model, earlier, i)))
        if total is not None:
            add_gradient(model, i, w, here, total)
        for j in range(len(w)):
            weight = w[j]
            v[j] += c * (penalty_slope(model, weight) - penalty_slope(model, previous[j]))
            previous[j], w[j] = weight, shrink(weight - lr * v[j], lr * model.l1)
        if total is not None:  # noqa: SIM102 (Numba drops only a plain test for None)
            if follow_mean:
                for j in range(len(w)):
                    w[j] -= lr / (done + t + 1) * total[j]

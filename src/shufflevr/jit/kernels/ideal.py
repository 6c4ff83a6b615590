"""SARAH as over the real numbers, followed in float64.

The plain recurrence subtracts slopes that are almost equal, and lets v sink below an ulp of w
or below the smallest float. Here a difference of slopes is a quotient times the margin's change,
which makes an update linear in v, so v can have an exponent of its own.
"""

from typing import Any

import numpy as np

from shufflevr.jit.kernels import tiles
from shufflevr.jit.kernels.ahead import fetch_weights, look_ahead, side_by_side
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.lanes import (
    EXPONENT_OFFSET,
    any_lane,
    as_lanes,
    offset_exponent,
    power_of_two,
    where,
)
from shufflevr.jit.kernels.memory import prefetch
from shufflevr.jit.kernels.model import Model, calls, slope_quotient
from shufflevr.jit.kernels.sarah import (
    GROWTH,
    SMALLEST_SCALE,
    CorrectionWeights,
    correction_weight,
    in_lanes,
)
from shufflevr.support.arrays import Indices, Vector

# A product this small calls for a new exponent. Entries that stay near it, while others are
# near 1, are dropped, or they would call again at every update.
_SMALLEST_PRODUCT = 1e-190
_SMALLEST_ENTRY = 1e-170


def ideal_sarah_epoch(
    model: Model,
    base: Vector,
    e: Vector,
    v: Vector,
    order: Indices,
    lr: Vector,
    corrections: CorrectionWeights,
) -> Vector:
    """Take an epoch in lanes. The iterate is e plus a fixed point whose margins are `base`."""
    e, v = side_by_side(model.rows, e - lr * v, v)
    exponent = np.zeros((1, len(lr)))
    vectors = (tiles.new_tile(model, e), *map(as_lanes, (e, v, exponent)))
    setting = in_lanes(e, lr, corrections)
    for part in calls(model, len(order), lazy=True):
        _steps(model, base, *vectors, order[part], part.start, *setting)
    return e


@inline
def _two_to(exponent: Any) -> Any:
    """Return 0 below the range of floats, and infinity above it."""
    clamped = where(exponent < -1023.0, -1023.0, where(exponent > 1024.0, 1024.0, exponent))
    return power_of_two(clamped + EXPONENT_OFFSET)


@inline
def _fold(z: Any, u: Any, s: Any, travel: Any, reach: Any, due: Any) -> tuple[Any, Any]:
    """Where due, move z by `travel` and make u = s u / 2^shift, near 1. Return that shift."""
    largest = 0.0 * s
    for j in range(len(z)):
        z[j] -= travel * u[j]
        largest = where(abs(u[j]) > largest, abs(u[j]), largest)
    largest = largest * abs(s) + reach
    shift = where(due & (largest > 0.0), offset_exponent(largest) - EXPONENT_OFFSET, 0.0)
    scale, smallest = s * _two_to(-shift), where(due, _SMALLEST_ENTRY, 0.0)
    for j in range(len(z)):
        entry = scale * u[j]
        u[j] = where(abs(entry) < smallest, 0.0, entry)
    return shift, scale


@kernel
def _steps(
    model: Model,
    base: Vector,
    tile: tiles.Tile | None,
    z: Any,
    u: Any,
    exponent: Any,
    order: Indices,
    done: int,
    lr: Any,
    corrections: CorrectionWeights,
) -> None:
    """The lazy SARAH kernel, with v = 2^exponent s u. `unit` is that power, or 0 on underflow."""
    rows, lam, everywhere = model.rows, model.lam, lr == lr
    zero = 0.0 * lr
    s, travel = zero + 1.0, zero
    exponent[0] += _fold(z, u, s, travel, zero, everywhere)[0]
    unit = _two_to(exponent[0])
    on_u, on_z = tiles.products(rows, tile, order, 0, u, z, True)
    for t in range(len(order)):
        prefetch(base, look_ahead(model, order, t))
        fetch_weights(rows, order[min(t + 2, len(order) - 1)], z, u)
        c = correction_weight(corrections, done + t + 1)
        margin, back = base[order[t]] + (on_z - travel * on_u), lr * s * on_u
        coefficient = -c * back * slope_quotient(model, margin, unit * back, order[t])
        s *= 1.0 - c * lr * lam
        size, reach = abs(s), abs(coefficient) * model.radius
        faded = (abs(on_u) < _SMALLEST_PRODUCT) & (abs(on_u) > 0.0)
        due = (size <= SMALLEST_SCALE) | (size >= GROWTH) | (reach > GROWTH * size) | faded
        if any_lane(due):
            tiles.settle(tile, u, z, True)
            moved = where(due, travel, 0.0)
            shift, scale = _fold(z, u, where(due, s, 1.0), moved, reach, due)
            tiles.recombine(tile, scale, 0.0, -moved, 1.0)
            exponent[0] += shift
            coefficient, unit = coefficient * _two_to(-shift), _two_to(exponent[0])
            s, travel = where(due, 1.0, s), where(due, 0.0, travel)
        coefficient *= 1.0 / s
        on_u, on_z = tiles.step_then_products(
            rows, tile, order, t, u, coefficient, z, travel * coefficient
        )
        travel += lr * s * unit
    tiles.settle(tile, u, z, True)
    exponent[0] += _fold(z, u, s, travel, zero, everywhere)[0]

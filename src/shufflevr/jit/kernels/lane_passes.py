"""Passes over many rows at a point in each lane."""

from typing import Any

from shufflevr.jit.kernels import tiles
from shufflevr.jit.kernels.ahead import fetch_weights, look_ahead
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.lanes import as_lanes
from shufflevr.jit.kernels.memory import aligned, zeros
from shufflevr.jit.kernels.model import Model, calls, excess, loss, slope, slope_quotient
from shufflevr.jit.kernels.passes import SHORT_SUM, flush
from shufflevr.jit.kernels.rows import add, dot
from shufflevr.support.arrays import Indices, Vector


def lane_gradients(
    model: Model, w: Vector, batch: Indices | None, base: Vector | None
) -> tuple[Vector, Vector]:
    """Return each x_i . w and the sum of the loss gradients, over `batch` or over all rows.

    With `base`, w is an offset from a point with those margins, and the sum is the change from
    there.
    """
    count = len(model.labels if batch is None else batch)
    products, partial, total = zeros((count, w.shape[1])), zeros(w.shape), zeros(w.shape)
    vectors = (tiles.new_tile(model, w), *map(as_lanes, (aligned(w), partial, total)))
    for part in calls(model, count, lazy=True):
        _add_gradients(model, base, *vectors, batch, part.start, as_lanes(products[part]))
    return products, total


@inline
def _row(model: Model, batch: Indices | None, t: int) -> Any:
    if batch is None:
        return t
    look_ahead(model, batch, t)
    return batch[t]


@inline
def _slope(model: Model, base: Vector | None, i: int, product: Any) -> Any:
    if base is None:
        return slope(model, product, i)
    return slope_quotient(model, base[i], product, i) * product


@kernel
def _add_gradients(
    model: Model,
    base: Vector | None,
    tile: Any,
    w: Any,
    partial: Any,
    total: Any,
    batch: Indices | None,
    first: int,
    products: Any,
) -> None:
    rows, count = model.rows, len(products)
    unflushed, most_unflushed = 0, max(SHORT_SUM, len(w))
    for group in range(0, count, tiles.SIZE):
        size = min(tiles.SIZE, count - group)
        if tile is None:
            for t in range(group, group + size):
                products[t] = dot(rows, _row(model, batch, first + t), w)
            for t in range(group, group + size):
                if batch is None:
                    fetch_weights(rows, first + min(t + tiles.SIZE, count - 1), w, partial)
                i = _row(model, batch, first + t)
                add(rows, i, partial, _slope(model, base, i, products[t]))
        else:
            for k in range(size):
                tiles.load_row(rows, tile, k, _row(model, batch, first + group + k))
            tiles.fill_products(w, tile.on_a, tile)
            for k in range(size):
                i = _row(model, batch, first + group + k)
                products[group + k] = tile.on_a[k]
                tile.to_a[k] = _slope(model, base, i, tile.on_a[k])
            tiles.add_multiples(partial, tile.to_a, tile)
        unflushed += size
        if unflushed >= most_unflushed:
            flush(partial, total)
            unflushed = 0
    flush(partial, total)


@kernel
def fill_slopes(model: Model, margins: Any, slopes: Any) -> None:
    for i in range(len(margins)):
        slopes[i] = slope(model, margins[i], i)


@kernel
def add_losses(model: Model, margins: Any, total: Any) -> None:
    for first in range(0, len(margins), SHORT_SUM):
        partial = 0.0
        for i in range(first, min(first + SHORT_SUM, len(margins))):
            partial += loss(model, margins[i], i)
        total[0] += partial


@kernel
def add_excess(
    model: Model, products: Any, best: Vector, slopes: Vector, from_best: bool, total: Any
) -> None:
    """Sum the losses' heights above their tangents. `from_best`: the products are gaps already."""
    heights = 0.0
    for i in range(len(products)):
        gap = products[i] - (0.0 if from_best else best[i])
        heights += excess(model, gap, best[i], slopes[i], i)
    total[0] += heights

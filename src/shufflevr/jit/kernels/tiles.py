"""Dense rows in lanes, four at a time, so that the weights are fetched once for all four.

An update's change to the weights is put off until the tile ends. Meanwhile the products of the
tile's later rows are kept up to date through the rows' Gram matrix. Without a tile, which is
how sparse rows and plain numbers go, each function here acts at once.

A lone lane is vectorised along the row instead. Both forms sum a product in WIDTH strands, each
of every WIDTH-th entry, so that they round alike.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shufflevr.jit.kernels.jit import by_type, inline
from shufflevr.jit.kernels.lanes import WIDTH, as_lanes, fma, in_groups, lane_sum
from shufflevr.jit.kernels.memory import zeros
from shufflevr.jit.kernels.model import Model
from shufflevr.jit.kernels.rows import (
    DenseRows,
    Rows,
    add,
    add2,
    add2_then_dot2,
    dot2,
    dot3,
    extent,
)
from shufflevr.support.arrays import Indices, Vector

SIZE = 4
_FEWEST_FEATURES = 65  # fewer stay in the first cache, and a tile would only add work


class Tile(NamedTuple):
    x: Vector  # the scaled rows, each padded with zeros to a whole number of groups
    groups: Any  # the same memory, WIDTH entries at a time
    gram: Vector
    on_a: Any  # each row's product with the first vector, the second and the third
    on_b: Any
    on_c: Any
    to_a: Any  # the multiple of each row that is still to be added
    to_b: Any


def new_tile(model: Model, w: Vector) -> Tile | None:
    rows = model.rows
    is_worth_it = w.ndim > 1 and isinstance(rows, DenseRows) and rows.d >= _FEWEST_FEATURES
    if not is_worth_it or model.intercepts:  # an intercept is read at every update
        return None
    groups = zeros((SIZE * math.ceil(rows.d / WIDTH), WIDTH))
    per_row = [as_lanes(part) for part in zeros((5, SIZE, w.shape[1]))]
    return Tile(groups.reshape(-1), as_lanes(groups), np.zeros(SIZE * SIZE), *per_row)


@inline
def load_row(rows: Rows, tile: Tile, k: int, i: int) -> None:
    start, count = extent(rows, i)
    scale, x = rows.scales[i], tile.x[k * (len(tile.x) // SIZE) :]
    for j in range(count):
        x[j] = scale * rows.values[start + j]


def _by_width(lone: Any, several: Any) -> Any:
    return by_type((lambda a: a.width == 1, lone, set()), (lambda a: a.width > 1, several, set()))


@inline
def _four(x: Any, j: int) -> tuple[Any, Any, Any, Any]:
    pitch, at = np.uint64(len(x) // SIZE), np.uint64(j)
    return x[at], x[at + pitch], x[at + pitch + pitch], x[at + pitch + pitch + pitch]


def _lone_products(a: Any, on_a: Any, tile: Tile) -> None:
    groups = in_groups(a)
    p = q = r = s = 0.0
    for j in range(len(groups)):
        (x0, x1, x2, x3), aj = _four(tile.groups, j), groups[j]
        p, q, r, s = fma(x0, aj, p), fma(x1, aj, q), fma(x2, aj, r), fma(x3, aj, s)
    on_a[0], on_a[1], on_a[2], on_a[3] = lane_sum(p), lane_sum(q), lane_sum(r), lane_sum(s)


def _lane_products(a: Any, on_a: Any, tile: Tile) -> None:
    on_a[0] = on_a[1] = on_a[2] = on_a[3] = 0.0
    for strand in range(0, WIDTH, 2):  # two at a time, to keep the multipliers busy
        p = q = r = s = e = f = g = h = 0.0
        for j in range(strand, len(a), WIDTH):
            (x0, x1, x2, x3), aj = _four(tile.x, j), a[j]
            p, q, r, s = fma(x0, aj, p), fma(x1, aj, q), fma(x2, aj, r), fma(x3, aj, s)
            (x0, x1, x2, x3), aj = _four(tile.x, j + 1), a[min(j + 1, len(a) - 1)]
            e, f, g, h = fma(x0, aj, e), fma(x1, aj, f), fma(x2, aj, g), fma(x3, aj, h)
        on_a[0], on_a[1] = on_a[0] + p + e, on_a[1] + q + f
        on_a[2], on_a[3] = on_a[2] + r + g, on_a[3] + s + h


fill_products = _by_width(_lone_products, _lane_products)


@inline
def _fill_gram(tile: Tile) -> None:
    g01 = g02 = g03 = g12 = g13 = g23 = 0.0
    for j in range(len(tile.groups) // SIZE):
        x0, x1, x2, x3 = _four(tile.groups, j)
        g01, g02, g03 = fma(x0, x1, g01), fma(x0, x2, g02), fma(x0, x3, g03)
        g12, g13, g23 = fma(x1, x2, g12), fma(x1, x3, g13), fma(x2, x3, g23)
    gram = tile.gram
    gram[1], gram[2], gram[3] = lane_sum(g01), lane_sum(g02), lane_sum(g03)
    gram[6], gram[7], gram[11] = lane_sum(g12), lane_sum(g13), lane_sum(g23)


@inline
def _add_four(a: Any, x: Any, p: Any, q: Any, r: Any, s: Any) -> None:
    """Add them in the rows' order, so that it changes no bit how often a tile is settled."""
    for j in range(len(a)):
        x0, x1, x2, x3 = _four(x, j)
        a[j] = fma(x3, s, fma(x2, r, fma(x1, q, fma(x0, p, a[j]))))


def _lone_add(a: Any, to_a: Any, tile: Tile) -> None:
    p, q, r, s = lane_sum(to_a[0]), lane_sum(to_a[1]), lane_sum(to_a[2]), lane_sum(to_a[3])
    _add_four(in_groups(a), tile.groups, p, q, r, s)
    to_a[0] = to_a[1] = to_a[2] = to_a[3] = 0.0


def _lane_add(a: Any, to_a: Any, tile: Tile) -> None:
    _add_four(a, tile.x, to_a[0], to_a[1], to_a[2], to_a[3])
    to_a[0] = to_a[1] = to_a[2] = to_a[3] = 0.0


add_multiples = _by_width(_lone_add, _lane_add)


@inline
def settle(tile: Tile | None, a: Any, b: Any, both: bool) -> None:
    """Bring a, and b if `both`, up to date."""
    if tile is not None:
        add_multiples(a, tile.to_a, tile)
        if both:
            add_multiples(b, tile.to_b, tile)


@inline
def recombine(tile: Tile | None, aa: Any, ab: Any, ba: Any, bb: Any) -> None:
    """Follow a change of the settled a and b into aa a + ab b and ba a + bb b."""
    if tile is not None:
        for k in range(SIZE):
            on_a, on_b = tile.on_a[k], tile.on_b[k]
            tile.on_a[k], tile.on_b[k] = aa * on_a + ab * on_b, ba * on_a + bb * on_b


@inline
def products(
    rows: Rows, tile: Tile | None, order: Indices, t: int, a: Any, b: Any, both: bool
) -> tuple[Any, Any]:
    """Return the products of the row at position t with a and b. `both`: updates change b too."""
    if tile is None:
        return dot2(rows, order[t], a, b)
    if t % SIZE == 0:
        settle(tile, a, b, both)
        for k in range(SIZE):
            load_row(rows, tile, k, order[min(t + k, len(order) - 1)])
        _fill_gram(tile)
        fill_products(a, tile.on_a, tile)
        fill_products(b, tile.on_b, tile)
    return tile.on_a[t % SIZE], tile.on_b[t % SIZE]


@inline
def three_products(
    rows: Rows, tile: Tile | None, order: Indices, t: int, a: Any, b: Any, both: bool, c: Any
) -> tuple[Any, Any, Any]:
    """As `products`, and also return the product with a vector c that no update changes."""
    if tile is None:
        return dot3(rows, order[t], a, b, c)
    on_a, on_b = products(rows, tile, order, t, a, b, both)
    if t % SIZE == 0:
        fill_products(c, tile.on_c, tile)
    return on_a, on_b, tile.on_c[t % SIZE]


@inline
def _defer(tile: Tile, t: int, times: Any, on: Any, to: Any) -> None:
    k = t % SIZE
    to[k] = times
    for later in range(k + 1, SIZE):
        on[later] = fma(tile.gram[SIZE * k + later], times, on[later])


@inline
def step(rows: Rows, tile: Tile | None, order: Indices, t: int, a: Any, times_a: Any) -> None:
    """a += times_a * the row at position t."""
    if tile is None:
        add(rows, order[t], a, times_a)
    else:
        _defer(tile, t, times_a, tile.on_a, tile.to_a)


@inline
def step_both(
    rows: Rows, tile: Any, order: Indices, t: int, a: Any, times_a: Any, b: Any, times_b: Any
) -> None:
    if tile is None:
        add2(rows, order[t], a, times_a, b, times_b)
    else:
        _defer(tile, t, times_a, tile.on_a, tile.to_a)
        _defer(tile, t, times_b, tile.on_b, tile.to_b)


@inline
def step_then_products(
    rows: Rows, tile: Any, order: Indices, t: int, a: Any, times_a: Any, b: Any, times_b: Any
) -> tuple[Any, Any]:
    following = min(t + 1, len(order) - 1)
    if tile is None:
        return add2_then_dot2(rows, order[t], a, times_a, b, times_b, order[following])
    step_both(rows, tile, order, t, a, times_a, b, times_b)
    return products(rows, tile, order, following, a, b, True)

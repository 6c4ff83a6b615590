"""The order names the rows to come, so a kernel can load what they need before it needs it."""

from typing import Any

from shufflevr.jit.kernels.jit import HELPER_OPTIONS, inline
from shufflevr.jit.kernels.lanes import LaneArrayType
from shufflevr.jit.kernels.memory import aligned, interleaved, prefetch, prefetch_span
from shufflevr.jit.kernels.model import Model, prefetch_label
from shufflevr.jit.kernels.numba_names import overload
from shufflevr.jit.kernels.rows import Rows, SparseRows, by_storage, column, extent
from shufflevr.support.arrays import Indices, Vector

_STEPS_AHEAD = 6
# In this many bytes of data, finding a row's page takes longer than an update and holds it up.
# Asking for the pages of many rows in one burst lets those waits overlap.
LARGE = 1 << 29
_BURST = 32
# With this many features the weights outgrow the cache, and each non-zero waits for memory.
WIDE = 1 << 17


def _dense_prefetch(rows: Any, soon: int, later: int, whole: bool) -> None:
    start, count = extent(rows, soon)
    if whole:
        prefetch_span(rows.values, start, count)
    else:
        prefetch(rows.values, start)


def _sparse_prefetch(rows: Any, soon: int, later: int, whole: bool) -> None:
    prefetch(rows.starts, later)
    start, count = extent(rows, soon)
    if whole:
        prefetch_span(rows.values, start, count)
        prefetch_span(rows.columns, start, count)
    else:
        prefetch(rows.values, start)
        prefetch(rows.columns, start)


_prefetch_row = by_storage(_dense_prefetch, _sparse_prefetch)


@inline
def _request(model: Model, order: Indices, t: int, gap: int, whole: bool) -> int:
    last = len(order) - 1
    soon = order[min(t + gap, last)]
    _prefetch_row(model.rows, soon, order[min(t + 2 * gap, last)], whole)
    prefetch(model.rows.scales, soon)
    prefetch_label(model, soon)
    return soon


@inline
def look_ahead(model: Model, order: Indices, t: int) -> int:
    """Start loading the rows that `order` names soon after position t; return the nearest."""
    if model.rows.values.nbytes >= LARGE and t % _BURST == 0:
        for k in range(t, t + _BURST):
            _request(model, order, k, _BURST, whole=False)
    return _request(model, order, t, _STEPS_AHEAD, whole=True)


def side_by_side(rows: Rows, a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Copy two vectors that are indexed together. On wide data they share their cache lines."""
    if isinstance(rows, SparseRows) and rows.d >= WIDE and a.ndim == 1:
        return interleaved(a, b)
    return aligned(a), aligned(b)


def fetch_weights(rows: Rows, i: int, a: Vector, b: Vector) -> None:
    """Start loading the entries under row i of a pair from `side_by_side`, if they are many."""
    raise TypeError("fetch_weights can only be called from a kernel.")


@overload(fetch_weights, jit_options=HELPER_OPTIONS, strict=False)
def _fetch_if_wide(rows: Any, i: Any, a: Any, b: Any) -> Any:
    def fetch_interleaved(rows: Rows, i: int, a: Vector, b: Vector) -> None:
        start, count = extent(rows, i)
        for k in range(count):
            prefetch(a, 2 * column(rows, start, k))  # prefetch ignores strides

    def fetch_lanes(rows: Rows, i: int, a: Vector, b: Vector) -> None:
        if rows.d * width >= WIDE:
            start, count = extent(rows, i)
            for k in range(count):
                prefetch(a, column(rows, start, k))
                prefetch(b, column(rows, start, k))

    if isinstance(a, LaneArrayType):
        width = a.width if rows.instance_class is SparseRows else 0
        return fetch_lanes
    return (lambda rows, i, a, b: None) if a.is_contig else fetch_interleaved

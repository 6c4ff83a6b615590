"""The two ways to store a data matrix, and the row operations that hide the difference.

Row i is `scales[i]` times its stored values, which keeps pixels in one byte each even after
the rows are normalised. All arithmetic is in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from shufflevr.jit.kernels.jit import Function, by_type
from shufflevr.jit.kernels.memory import prefetch_span
from shufflevr.support.arrays import Vector

# Numba checks signed indices for wrap-around, which stops loops from being vectorised.
_unsigned: Any = np.uint64


class DenseRows(NamedTuple):
    values: NDArray[Any]  # flat; row i starts at i * stride
    stride: int
    scales: Vector
    d: int


class SparseRows(NamedTuple):
    values: NDArray[Any]
    columns: NDArray[np.uint32]
    starts: NDArray[np.uint64]
    scales: Vector
    d: int


Rows = DenseRows | SparseRows


def by_storage(dense: Function, sparse: Callable[..., Any]) -> Function:
    """Return a helper that compiles to `dense` or `sparse`, going by its first argument."""
    helper = by_type(
        (lambda rows: rows.instance_class is DenseRows, dense, {"contract", "reassoc"}),
        # Sparse sums keep their order: vectorised, they turn into gathers, which are slower.
        (lambda rows: rows.instance_class is SparseRows, sparse, {"contract"}),
    )
    return cast(Function, helper)


def _either_storage(loop: Function) -> Function:
    return by_storage(loop, loop)


def _dense_extent(rows: Any, i: int) -> tuple[int, int]:
    return _unsigned(i) * _unsigned(rows.stride), _unsigned(rows.d)


def _sparse_extent(rows: Any, i: int) -> tuple[int, int]:
    start = rows.starts[_unsigned(i)]
    return start, rows.starts[_unsigned(i) + _unsigned(1)] - start


def _dense_column(rows: Any, start: int, k: int) -> int:
    return k


def _sparse_column(rows: Any, start: int, k: int) -> int:
    return _unsigned(rows.columns[start + k])


extent = by_storage(_dense_extent, _sparse_extent)
column = by_storage(_dense_column, _sparse_column)


@_either_storage
def dot(rows: Rows, i: int, a: Vector) -> float:
    start, count = extent(rows, i)
    total = 0.0
    for k in range(count):
        total += rows.values[start + k] * a[column(rows, start, k)]
    return rows.scales[i] * total


@_either_storage
def dot2(rows: Rows, i: int, a: Vector, b: Vector) -> tuple[float, float]:
    start, count = extent(rows, i)
    first = second = 0.0
    for k in range(count):
        x, j = rows.values[start + k], column(rows, start, k)
        first += x * a[j]
        second += x * b[j]
    return rows.scales[i] * first, rows.scales[i] * second


@_either_storage
def dot3(rows: Rows, i: int, a: Vector, b: Vector, c: Vector) -> tuple[float, float, float]:
    start, count = extent(rows, i)
    first = second = third = 0.0
    for k in range(count):
        x, j = rows.values[start + k], column(rows, start, k)
        first += x * a[j]
        second += x * b[j]
        third += x * c[j]
    return rows.scales[i] * first, rows.scales[i] * second, rows.scales[i] * third


@_either_storage
def add(rows: Rows, i: int, a: Vector, times: float) -> None:
    """a += times * row i."""
    start, count = extent(rows, i)
    times *= rows.scales[i]
    for k in range(count):
        a[column(rows, start, k)] += times * rows.values[start + k]


@_either_storage
def add2(rows: Rows, i: int, a: Vector, times_a: float, b: Vector, times_b: float) -> None:
    start, count = extent(rows, i)
    times_a *= rows.scales[i]
    times_b *= rows.scales[i]
    for k in range(count):
        x, j = rows.values[start + k], column(rows, start, k)
        a[j] += times_a * x
        b[j] += times_b * x


def _fused(
    rows: Rows, i: int, a: Vector, times_a: float, b: Vector, times_b: float, following: int
) -> tuple[float, float]:
    (start, count), (next_start, _) = extent(rows, i), extent(rows, following)
    times_a *= rows.scales[i]
    times_b *= rows.scales[i]
    first = second = 0.0
    for j in range(count):
        x, next_x = rows.values[start + j], rows.values[next_start + j]
        a[j] = new_a = a[j] + times_a * x
        b[j] = new_b = b[j] + times_b * x
        first += next_x * new_a
        second += next_x * new_b
    return rows.scales[following] * first, rows.scales[following] * second


def _in_turn(
    rows: Rows, i: int, a: Vector, times_a: float, b: Vector, times_b: float, following: int
) -> tuple[float, float]:
    add2(rows, i, a, times_a, b, times_b)
    return dot2(rows, following, a, b)


def _add_singly(rows: Rows, first: int, a: Vector, times: Vector) -> None:
    for k in range(len(times)):
        add(rows, first + k, a, times[k])


def _add_in_fours(rows: Rows, first: int, a: Vector, times: Vector) -> None:
    x, whole = rows.values, len(times) - len(times) % 4
    for k in range(0, whole, 4):
        i = first + k
        (p, count), (q, _) = extent(rows, i), extent(rows, i + 1)
        (r, _), (s, _) = extent(rows, i + 2), extent(rows, i + 3)
        tp, tq = times[k] * rows.scales[i], times[k + 1] * rows.scales[i + 1]
        tr, ts = times[k + 2] * rows.scales[i + 2], times[k + 3] * rows.scales[i + 3]
        prefetch_span(x, extent(rows, i + len(times))[0], 4 * count)  # for the next call
        for j in range(count):
            a[j] += tp * x[p + j] + tq * x[q + j] + tr * x[r + j] + ts * x[s + j]
    for k in range(whole, len(times)):
        add(rows, first + k, a, times[k])


# Finish one step and start the next. Dense rows do both in one pass over a and b.
add2_then_dot2 = by_storage(_fused, _in_turn)
# a += times[k] * row (first + k), for every k. Four dense rows share each store.
add_rows = by_storage(_add_in_fours, _add_singly)

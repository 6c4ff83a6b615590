"""Making arrays, asking about them, and reducing them."""

import math
from typing import Any

import numpy as np

from shufflevr.jit.compiler.forms import allow, compiled, listed, unchecked

_MOST_BINS = 1 << 27
_SHAPE = "int|(int)|(int,int)"

# np.empty gives zeros, so that a run does not depend on what was in memory.
allow("np.zeros np.empty", _SHAPE, lambda shape: np.zeros(shape))
allow("np.zeros np.empty", "int|(int) dtype=dtype", lambda shape, dtype: np.zeros(shape, dtype))
allow("np.ones", _SHAPE, lambda shape: np.ones(shape))
allow("np.ones", "int|(int) dtype=dtype", lambda shape, dtype: np.ones(shape, dtype))
allow("np.full", "int|(int) scalar", lambda shape, value: np.full(shape, value))
allow("np.zeros_like np.empty_like", "array|matrix", lambda a: np.zeros(a.shape, a.dtype))
allow("np.ones_like", "array|matrix", lambda a: np.ones(a.shape, a.dtype))
allow("np.eye np.identity", "int", lambda size: np.identity(size))
allow("np.arange", "int", lambda stop: np.arange(stop))
allow("np.arange", "int int", lambda start, stop: np.arange(start, stop))
allow(".copy() np.copy np.array", "array|matrix", lambda a: a.copy())
allow("np.array np.asarray", "[float]|[int]", lambda items: np.array(items))
allow("np.asarray np.atleast_1d", "array", lambda a: a)
allow("np.asarray", "int", lambda i: np.array(i))
allow("np.atleast_1d", "int", lambda i: np.full(1, i))
allow(".ravel()", "boxed", lambda a: a.ravel())

allow("len", "array|matrix", len)
allow(".size np.size", "array|matrix", lambda a: a.size)
allow(".shape", "array|matrix", lambda a: a.shape)
allow(".ndim np.ndim", "array|matrix", lambda a: a.ndim)
allow(".T", "matrix", lambda a: a.T)
allow("np.size", "number", lambda x: 1)
allow("np.ndim", "number", lambda x: 0)

allow(".sum() np.sum", "array|matrix", lambda a: a.sum())
allow(".mean() np.mean", "vector|mask|matrix", lambda a: a.sum() / a.size)
allow("np.sum", "[float]", lambda items: np.array(items).sum())
allow("np.mean", "[float]", lambda items: np.array(items).sum() / len(items))
allow(".max() np.max", "vector|indices", lambda a: a.max())
allow(".min() np.min", "vector|indices", lambda a: a.min())
allow(".argmax() np.argmax", "vector|indices", lambda a: a.argmax())
allow(".argmin() np.argmin", "vector|indices", lambda a: a.argmin())
allow(".any() np.any", "array", lambda a: a.any())
allow(".all() np.all", "array", lambda a: a.all())
allow(".cumsum() np.cumsum", "vector|indices", lambda a: a.cumsum())
allow("np.count_nonzero", "array", lambda a: len(np.flatnonzero(a)))
allow("np.flatnonzero", "array", lambda a: np.flatnonzero(a))
allow("np.sort", "vector|indices", lambda a: np.sort(a))
allow("np.outer", "vector vector", lambda a, b: np.outer(a, b))


@listed(".ravel()", "array")
def _ravel(a: Any) -> Any:
    if len(a) > 1 and a.strides[0] != a.itemsize:
        return a.copy()
    return a


@unchecked
def _largest_unsigned(indices: Any) -> Any:
    largest = np.uint64(0)
    for k in range(len(indices)):
        largest = max(largest, np.uint64(indices[k]))  # a negative one is then huge
    return largest


@unchecked
def _add_by_index(indices: Any, weights: Any, sums: Any) -> None:
    latest, total = np.uint64(indices[0]), 0.0
    for k in range(len(indices)):
        if np.uint64(indices[k]) != latest:  # while the index stays, its sum stays in a register
            sums[latest], latest = total, np.uint64(indices[k])
            total = sums[latest]
        total += weights[k]
    sums[latest] = total


@listed("np.bincount", "indices weights=vector")
def _sums_by_index(indices: Any, weights: Any) -> Any:
    largest = _largest_unsigned(indices)
    if len(indices) != len(weights) or len(indices) == 0 or largest > _MOST_BINS:
        raise ValueError
    sums = np.zeros(np.int64(largest) + 1)
    _add_by_index(indices, weights, sums)
    return sums


class Tie(ValueError):
    """Two entries are equal, or one is NaN."""


@listed(".argsort() np.argsort", "vector|indices")
def _argsort(a: Any) -> Any:
    order = np.argsort(a)
    for k in range(1, len(order)):
        if not a[order[k - 1]] < a[order[k]]:  # NumPy's order of ties depends on the processor
            raise Tie
    return order


@listed("@ np.dot .dot()", "vector|matrix vector|matrix")
def _dot(a: Any, b: Any) -> Any:
    if a.size == 0 or b.size == 0:
        raise ValueError
    return np.dot(np.ascontiguousarray(a), np.ascontiguousarray(b))


@listed("np.linalg.norm", "vector")
def _length(a: Any) -> float:
    return math.sqrt(_dot(a, a))


allow("np.linalg.norm", "vector ord=2", lambda a, ord: _length(a))
allow("np.linalg.norm", "vector ord=1", lambda a, ord: np.abs(a).sum())


@listed("sum", "[vector]")
def _sum_of_rows(rows: Any) -> Any:
    total = np.zeros(len(rows[0]))
    for row in rows:
        if len(row) != len(total):
            raise ValueError
        for j in range(len(total)):
            total[j] += row[j]
    return total


@compiled
def _mean_of_rows(rows: Any) -> Any:
    return _sum_of_rows(rows) / len(rows)


for _rows, _sum, _mean in (("matrix", ".sum()", ".mean()"), ("[vector]", "", "")):
    allow(f"np.sum {_sum}", f"{_rows} axis=0", lambda rows, axis: _sum_of_rows(rows))
    allow(f"np.mean {_mean}", f"{_rows} axis=0", lambda rows, axis: _mean_of_rows(rows))
allow("np.sum .sum()", "matrix axis=1", lambda a, axis: _sum_of_rows(a.T))
allow("np.mean .mean()", "matrix axis=1", lambda a, axis: _mean_of_rows(a.T))


@listed("np.concatenate", "[vector]|[indices]|(vector,vector)|(indices,indices)")
def joined(parts: Any) -> Any:
    size = 0
    for part in parts:
        size += len(part)
    whole, filled = np.empty(size, parts[0].dtype), 0
    for part in parts:
        for entry in part:
            whole[filled] = entry
            filled += 1
    return whole


@listed("np.array_split", "vector|indices int")
def _split(a: Any, count: int) -> Any:
    if count < 1:
        raise ValueError
    size, longer = divmod(len(a), count)
    return [
        a[k * size + min(k, longer) : (k + 1) * size + min(k + 1, longer)] for k in range(count)
    ]

"""`self.rng`. Each version takes the same numbers from the stream as NumPy does."""

import math
from typing import Any

import numpy as np

from shufflevr.jit.compiler.forms import allow, compiled, listed

# NumPy's choice() shuffles the whole population if it is larger than this and a fiftieth is drawn.
_LARGE_POPULATION, _LARGE_FRACTION = 10_000, 50
_SLACK_IN_CHANCES = 1e-8  # NumPy refuses chances whose sum is 1.5e-8 from 1

allow(".random() .uniform()", "rng", lambda rng: rng.random())
allow(".random()", "rng size=int", lambda rng, size: rng.random(size))
allow(".standard_normal() .normal()", "rng", lambda rng: rng.standard_normal())
allow(".standard_normal()", "rng size=int", lambda rng, size: rng.standard_normal(size))


@listed(".uniform()", "rng low=number high=number")
def _uniform(rng: Any, low: float, high: float) -> float:
    if not 0 <= high - low < math.inf:
        raise ValueError
    return low + (high - low) * rng.random()


@compiled
def _check_scale(scale: float) -> None:
    if not math.copysign(1.0, scale) > 0:
        raise ValueError


@listed(".normal()", "rng loc=number scale=number")
def _normal(rng: Any, mean: float, scale: float) -> float:
    _check_scale(float(scale))
    return mean + scale * rng.standard_normal()


@listed(".normal()", "rng loc=number scale=number size=int")
def _normals(rng: Any, mean: float, scale: float, size: int) -> Any:
    _check_scale(float(scale))
    return mean + scale * rng.standard_normal(size)


@listed(".integers()", "rng low=int high=int")
def _between(rng: Any, low: int, high: int) -> int:
    if not low < high:
        raise ValueError
    return rng.integers(low, high)


@listed(".integers()", "rng low=int high=int size=int")
def _several_between(rng: Any, low: int, high: int, size: int) -> Any:
    drawn = np.empty(size, np.int64)
    for k in range(size):
        drawn[k] = _between(rng, low, high)
    if not low < high:
        raise ValueError
    return drawn


allow(".integers() .choice()", "rng int", lambda rng, n: _between(rng, 0, n))
allow(".choice()", "rng int size=int", lambda rng, n, size: _several_between(rng, 0, n, size))
allow(".integers()", "rng int size!=int", lambda rng, n, size: _several_between(rng, 0, n, size))
allow(".normal()", "rng size!=int", lambda rng, size: rng.standard_normal(size))
allow(".choice()", "rng indices", lambda rng, rows: rows[_between(rng, 0, len(rows))])
allow(".permutation()", "rng int|indices", lambda rng, rows: rng.permutation(rows))
allow(".shuffle()", "rng indices", lambda rng, rows: rng.shuffle(rows))


@compiled
def _shuffle_down_to(rng: Any, items: Any, last: int) -> None:
    for k in range(len(items) - 1, last - 1, -1):
        other = _between(rng, 0, k + 1)
        items[k], items[other] = items[other], items[k]


@listed(".choice()", "rng int size=int replace=False")
def _distinct(rng: Any, n: int, size: int, replace: bool) -> Any:
    if not 0 < size <= n:
        raise ValueError
    if n > _LARGE_POPULATION and size > n // _LARGE_FRACTION:
        population = np.arange(n)
        _shuffle_down_to(rng, population, max(n - size, 1))
        return population[n - size :].copy()
    drawn, taken = np.empty(size, np.int64), {-1}
    for k in range(size):  # Floyd's algorithm
        largest = n - size + k
        candidate = _between(rng, 0, largest + 1)
        drawn[k] = largest if candidate in taken else candidate
        taken.add(drawn[k])
    _shuffle_down_to(rng, drawn, 1)
    return drawn


@compiled
def _cumulative(n: int, chances: Any) -> Any:
    sums = chances.cumsum()
    if len(chances) != n or not chances.min() >= 0 or not abs(sums[-1] - 1) < _SLACK_IN_CHANCES:
        raise ValueError
    return sums / sums[-1]


@listed(".choice()", "rng int p!=vector")
def _weighted(rng: Any, n: int, chances: Any) -> int:
    return int(np.searchsorted(_cumulative(n, chances), rng.random(), side="right"))


@listed(".choice()", "rng int size=int p!=vector")
def _several_weighted(rng: Any, n: int, size: int, chances: Any) -> Any:
    return np.searchsorted(_cumulative(n, chances), rng.random(size), side="right")

"""Means and 95% intervals over seeds."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

# Below this, a squared gradient norm reflects rounding, and not a method's speed.
ROUNDING_FLOOR = 1e-26
_STAND_IN_FOR_ZERO = 1e-40
UNDERFLOW = 1e-307  # stands for zero where there is no rounding floor


class Interval(NamedTuple):
    """The ends are NaN for a single seed."""

    mean: Any
    low: Any
    high: Any


def residual_floor(mu: float) -> float:
    """Return the largest residual that a gradient on the rounding floor allows."""
    return ROUNDING_FLOOR / (2 * mu)


def decades(values: Any, floor: float = 0.0) -> Any:
    values = np.maximum(values, floor)
    return np.log10(np.where(values == 0, _STAND_IN_FOR_ZERO, values))


def interval(samples: Any) -> Interval:
    """Student's t over the first axis."""
    samples = np.asarray(samples, dtype=np.float64)
    count = len(samples)
    with np.errstate(all="ignore"):
        mean = samples.mean(axis=0)
        spread = samples.std(axis=0, ddof=1) if count > 1 else np.nan
        half = stdtrit(count - 1, 0.975) * spread / np.sqrt(count)
        return Interval(mean, mean - half, mean + half)


def log_interval(samples: Any, zero: float = 0.0) -> Interval:
    """The geometric mean and its interval, for values that span many decades."""
    with np.errstate(over="ignore"):
        return Interval(*(10.0**end for end in interval(decades(samples, zero))))

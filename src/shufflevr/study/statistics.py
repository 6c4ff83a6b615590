"""Means and 95% intervals over seeds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from shufflevr.engine.columns import is_reserved

# Below this, a squared gradient norm reflects rounding, and not a method's speed.
ROUNDING_FLOOR = 1e-26
_STAND_IN_FOR_ZERO = 1e-40
UNDERFLOW = 1e-307  # stands for zero where there is no rounding floor
# These may be negative, or lie within one decade.
_LINEAR_METRICS = ("loss", "test_loss", "test_accuracy")
_LEAST_SPAN_FOR_LOG = 100.0


class Interval(NamedTuple):
    """The ends are NaN for a single seed."""

    mean: Any
    low: Any
    high: Any


def spans_decades(metric: str) -> bool:
    """Tell whether it is one of ours that is never negative, and falls by many powers of ten."""
    return is_reserved(metric) and metric not in _LINEAR_METRICS


def kind_of_mean(metric: str, asked: str = "default") -> str:
    """Return "arithmetic" or "geometric". `asked` is report.mean."""
    if asked != "default":
        return asked
    return "geometric" if spans_decades(metric) else "arithmetic"


def linear_metrics(histories: Sequence[dict[str, Any]]) -> frozenset[str]:
    """Return the metrics that get a linear axis. This changes no value."""
    linear = set(_LINEAR_METRICS)
    for name in diagnostics_in(histories):
        curves = [history[name] for history in histories if name in history]
        values, later = np.concatenate(curves), np.concatenate([curve[1:] for curve in curves])
        positive = values[values > 0]
        is_wide = len(positive) > 0 and positive.max() / _LEAST_SPAN_FOR_LOG > positive.min()
        if (values < 0).any() or (later == 0).any() or not is_wide:  # a log axis would hide a 0
            linear.add(name)
    return frozenset(linear)


def diagnostics_in(histories: Sequence[dict[str, Any]]) -> list[str]:
    names = dict.fromkeys(name for history in histories for name in history)
    return [name for name in names if not is_reserved(name)]


def residual_floor(mu: float) -> float:
    """Return the largest residual that a gradient on the rounding floor allows."""
    return ROUNDING_FLOOR / (2 * mu)


def decades(values: Any, floor: float = 0.0) -> Any:
    values = np.maximum(values, floor)
    return np.log10(np.where(values == 0, _STAND_IN_FOR_ZERO, values))


def interval(samples: Any) -> Interval:
    """Return the mean over the first axis, with its 95% interval by Student's t."""
    samples = np.asarray(samples, dtype=np.float64)
    count = len(samples)
    with np.errstate(all="ignore"):
        # A power of two changes no digit, and keeps sums and squares from leaving the floats.
        scale = np.ldexp(0.5, np.frexp(np.abs(samples).max(axis=0))[1])
        mean = scale * (samples / scale).mean(axis=0)
        spread = scale * (samples / scale).std(axis=0, ddof=1) if count > 1 else np.nan
        half = scipy.special.stdtrit(count - 1, 0.975) * spread / np.sqrt(count)
        return Interval(mean, mean - half, mean + half)


def geometric_interval(samples: Any) -> Interval:
    """One sample of 0 makes the mean 0, with no interval. A negative one makes it NaN."""
    samples = np.asarray(samples, dtype=np.float64)
    with np.errstate(all="ignore"):
        mean, low, high = (10.0**end for end in interval(np.log10(samples)))
    if len(samples) == 1:  # spare it the rounding of a logarithm
        mean = np.where(samples[0] < 0, np.nan, samples[0])[()]
    return Interval(mean, low, high)


def cost_interval(costs: Any, spacing: float) -> Interval:
    """Return a mean cost with its 95% interval, for costs that are logged `spacing` apart.

    Seeds may all meet a target at one logged point, although others would need the next. So the
    interval also allows for the largest fraction of such seeds that this many could have missed.
    """
    mean, _, high = interval(costs)
    half = np.maximum(high - mean, spacing * (1 - 0.025 ** (1 / len(costs))))
    return Interval(mean, np.maximum(mean - half, 0.0), mean + half)


def fitted_slope(points: Mapping[float, Mapping[int, float]], *, geometric: bool) -> Interval:
    """Fit a log-log slope to means over seeds. `points` has each x's values by seed.

    Its 95% interval is the jackknife's, which leaves out one seed at a time. For geometric means
    that is Student's t on the seeds' own slopes. Skewed values make the jackknife of arithmetic
    means too narrow, so theirs is at least as wide.
    """
    if len(points) < 2:
        return Interval(np.nan, np.nan, np.nan)
    centred = np.log(list(points)) - np.log(list(points)).mean()
    seeds = sorted({seed for values in points.values() for seed in values})
    fewest = min(map(len, points.values()))

    def slope(geometric: bool, without: int | None = None) -> float:
        samples = [[v for seed, v in own.items() if seed != without] for own in points.values()]
        heights = [np.log(v).mean() if geometric else np.log(np.mean(v)) for v in samples]
        return float(centred @ heights / (centred @ centred))

    def error(geometric: bool) -> float:
        return float(np.std([slope(geometric, seed) for seed in seeds]) * np.sqrt(len(seeds) - 1))

    with np.errstate(all="ignore"):
        largest = np.fmax(error(geometric), error(True)) if fewest > 1 else np.nan
        estimate, half = slope(geometric), scipy.special.stdtrit(fewest - 1, 0.975) * largest
    return Interval(estimate, estimate - half, estimate + half)

"""The slope of a line on log-log axes, with an interval from resampling the seeds."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from shufflevr.study.statistics import Interval

_RESAMPLES = 2000
_MOST_AT_ONCE = 1 << 22  # resampled values


class Sample(NamedTuple):
    """A point of a line: its place, and each seed with its value there."""

    x: float
    seeds: tuple[int, ...]
    values: Any


def fitted_slope(points: Sequence[Sample], mean: Callable[[Any], Any]) -> Interval:
    """Fit a log-log slope to points with a positive x and mean. `mean` averages over axis 0."""
    if len(points) < 2:
        return Interval(math.nan, math.nan, math.nan)
    centred = np.log([point.x for point in points])
    centred -= centred.mean()

    def slope(*samples: Any, axis: int = -1) -> Any:
        heights = np.log([mean(np.moveaxis(sample, axis, 0)) for sample in samples])
        return np.tensordot(centred, heights, 1) / (centred @ centred)

    samples = [point.values for point in points]
    estimate = float(slope(*samples))
    if min(map(len, samples)) < 2:
        return Interval(estimate, math.nan, math.nan)
    with np.errstate(all="ignore"):
        found = scipy.stats.bootstrap(
            samples,
            slope,
            n_resamples=_RESAMPLES,
            batch=max(1, _MOST_AT_ONCE // sum(map(len, samples))),
            paired=len({point.seeds for point in points}) == 1,  # one seed's runs go together
            method="percentile",
            random_state=np.random.default_rng(0),
        )
    return Interval(estimate, *map(float, found.confidence_interval))

"""What a report shows: panels (a problem), series (a method) and settings (a step, over seeds)."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from shufflevr.engine.columns import is_reserved
from shufflevr.inputs.keys import Keys
from shufflevr.report import statistics
from shufflevr.report.statistics import ROUNDING_FLOOR, UNDERFLOW, Interval, decades, interval
from shufflevr.runs.record import PATHS, Record, StoredRun

_MOST_POINTS_FOR_AREA = 10_000


def step_text(run: StoredRun) -> str:
    """Return the step as it was typed, or the number that a pilot or a theorem gave."""
    typed = run.config["lr"]
    was_chosen = typed in ("auto", "theory") or not isinstance(typed, str)
    return f"{run.record.lr:.3g}" if was_chosen else typed


@dataclass(frozen=True, eq=False)
class Setting:
    """Runs that differ in nothing but the seed, in order of seed."""

    runs: list[StoredRun]
    tuned: tuple[str, ...] = ()  # the values of the keys that are tuned beside the step
    linear: frozenset[str] = statistics.linear_metrics([])  # the metrics with plain means

    @property
    def record(self) -> Record:
        return self.runs[0].record

    @property
    def config(self) -> Keys:
        return self.runs[0].config

    @property
    def lr(self) -> float:
        return math.nan if self.record.lr is None else self.record.lr

    @property
    def text(self) -> str:
        return ", ".join([step_text(self.runs[0]), *self.tuned])

    @property
    def diverged(self) -> int:
        return sum(run.status == "diverged" for run in self.runs)

    @property
    def is_ideal(self) -> bool:
        return bool(self.config["arithmetic"] == "ideal")

    @property
    def floor(self) -> float:
        """Below this, grad_norm_sq says nothing of a method's speed."""
        return UNDERFLOW if self.is_ideal else ROUNDING_FLOOR

    @property
    def timing(self) -> str:
        """Say which path its seconds are from, and whether they are a share of a bundle's."""
        paths = " and ".join(dict.fromkeys(PATHS[str(run.record.path)] for run in self.runs))
        sizes = sorted({run.record.bundle for run in self.runs})
        size = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return paths if sizes == [1] else f"{paths}, share of a bundle of {size}"

    def has(self, metric: str) -> bool:
        return all(metric in run.history for run in self.runs)

    def values(self, metric: str) -> Any:
        """Return seeds by epochs, up to the last epoch that every seed reached."""
        length = min(len(run.history[metric]) for run in self.runs)
        return np.array([run.history[metric][:length] for run in self.runs])

    def _spread(self, metric: str, samples: Any, kind: str = "interval") -> Interval:
        """Return the mean over seeds, with ends that stay in the metric's range."""
        if metric not in self.linear:
            if not is_reserved(metric):  # a diagnostic may be exactly 0, which has no logarithm
                samples = np.where(np.greater(samples, 0), samples, np.nan)
            spread = statistics.log_interval(samples, UNDERFLOW if self.is_ideal else 0.0)
        else:
            mean, low, high = interval(samples)
            least = 0.0 if np.all(np.greater_equal(samples, 0)) else -np.inf
            most = 1.0 if metric == "test_accuracy" else np.inf
            spread = Interval(mean, np.maximum(low, least), np.minimum(high, most))
        if len(samples) == 1:  # spare it the rounding of a logarithm
            spread = spread._replace(
                mean=np.where(np.greater(samples[0], 0), samples[0], spread.mean)[()]
            )
        if kind == "interval":
            return spread
        if kind == "none" or len(samples) == 1:
            return Interval(spread.mean, np.nan * spread.mean, np.nan * spread.mean)
        return Interval(spread.mean, np.min(samples, axis=0), np.max(samples, axis=0))

    def band(self, metric: str, kind: str = "interval") -> Interval:
        return self._spread(metric, self.values(metric), kind)

    def final(self, metric: str) -> Interval:
        return self._spread(metric, [run.history[metric][-1] for run in self.runs])

    @cached_property
    def area(self) -> float:
        """The mean over seeds and over the run of log10 grad_norm_sq, floored."""
        column, length = "epoch", self.config["epochs"]
        if self.config["max_passes"] is not None:
            column, length = "grad_evals", math.ceil(self.config["max_passes"] * self.record.n)
        places = np.linspace(0, length, min(int(length), _MOST_POINTS_FOR_AREA) + 1)
        curves = [
            (run.history[column], decades(run.history["grad_norm_sq"], self.floor))
            for run in self.runs
        ]
        return float(np.mean([np.interp(places, *curve) for curve in curves]))

    def score(self, criterion: str) -> float:
        """Lower is better."""
        if criterion == "loss" and self.has("loss"):
            return float(self.final("loss").mean)
        return self.area if criterion == "area" else math.log10(self.final("grad_norm_sq").mean)

    def cost(self, column: str, target: float, metric: str = "grad_norm_sq") -> Interval | None:
        """Return `column` at the first logged epoch that meets a target, if every seed does."""
        hits = [run.history[column][run.history[metric] <= target] for run in self.runs]
        return interval([hit[0] for hit in hits]) if all(len(hit) for hit in hits) else None


@dataclass(frozen=True, eq=False)
class Series:
    """One method on one problem, at each step size in rising order."""

    label: str
    settings: list[Setting]
    winner: Setting | None  # None if every setting diverged
    rerun: Setting | None = None  # the winner, run again in another arithmetic or for longer
    number: int = 0  # which of the usual looks it has
    style: dict[str, Any] = field(default_factory=dict)  # the user's own line properties

    @property
    def best(self) -> Setting | None:
        """The runs that stand for the method."""
        return self.rerun or self.winner

    @property
    def steps(self) -> list[Setting]:
        """The settings that differ from the winner in their step alone."""
        tuned = (self.winner or self.settings[0]).tuned
        return [setting for setting in self.settings if setting.tuned == tuned]

    @property
    def config(self) -> Keys:
        return self.settings[0].config

    @property
    def record(self) -> Record:
        return self.settings[0].record

    @property
    def best_at_edge(self) -> bool:
        return len(self.steps) > 1 and self.winner in (self.steps[0], self.steps[-1])


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    series: list[Series]
    retitled: bool = False  # the title is the user's own text

    @property
    def linear(self) -> frozenset[str]:
        return self.series[0].settings[0].linear

    @property
    def config(self) -> Keys:
        return self.series[0].config

    @property
    def record(self) -> Record:
        return self.series[0].record

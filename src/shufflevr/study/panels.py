"""What a report shows: panels (a problem), series (a method) and settings (a step, over seeds)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from shufflevr.engine.columns import is_reserved
from shufflevr.runs.manifest import GridPosition
from shufflevr.runs.record import PATHS, ROUNDING_NOTES, Record, StoredRun
from shufflevr.study import statistics
from shufflevr.study.options import METRICS, Options
from shufflevr.study.statistics import ROUNDING_FLOOR, UNDERFLOW, Interval, decades, interval
from shufflevr.support.inputs.keys import Keys

_MOST_POINTS_FOR_AREA = 10_000
_LOST = ("diverged", "failed")


@dataclass(frozen=True, eq=False)
class Setting:
    """Runs that differ in nothing but the seed, in order of seed."""

    runs: Sequence[StoredRun]
    places: Sequence[GridPosition] = ()
    tuned: tuple[str, ...] = ()  # the values of the keys that are tuned beside the step
    linear: frozenset[str] = statistics.linear_metrics([])  # the metrics on a linear axis
    options: Options = field(default_factory=Options)

    @property
    def record(self) -> Record:
        return self.runs[0].record

    @property
    def config(self) -> Keys:
        return self.runs[0].config

    @property
    def lr(self) -> float:
        """NaN for a solver, or if every run failed before it had a step."""
        return next((run.record.lr for run in self.runs if run.record.lr is not None), math.nan)

    @property
    def step(self) -> str:
        """The step as it was typed, or the number that lr=auto or a theorem gave."""
        if (typed := self.config["lr"]) is None:  # a solver's
            return "-"
        was_chosen = typed in ("auto", "theory") or not isinstance(typed, str)
        return f"{self.lr:.3g}" if was_chosen and not math.isnan(self.lr) else str(typed)

    @property
    def text(self) -> str:
        return ", ".join([self.step, *self.tuned])

    @property
    def lost(self) -> int:
        """How many seeds diverged, failed or have yet to run. If any, the setting has no mean."""
        return sum(run.status in (*_LOST, "planned") for run in self.runs)

    @property
    def is_ideal(self) -> bool:
        return bool(self.config["arithmetic"] == "ideal")

    @property
    def rounding(self) -> str | None:
        """A key of ROUNDING_NOTES, if rounding decides the outcome of any seed, or may."""
        checks = {run.record.rounding_check for run in self.runs}
        return next((check for check in ROUNDING_NOTES if check in checks), None)

    @property
    def floor(self) -> float:
        """Below this, grad_norm_sq says nothing of a method's speed."""
        return UNDERFLOW if self.is_ideal else ROUNDING_FLOOR

    @property
    def skips_steps(self) -> bool:
        """Tell whether its seconds may leave out some of its method's steps."""
        return self.config["skip_idle"] and any(r.record.path == "as_written" for r in self.runs)

    @property
    def timing(self) -> str:
        """Say which path its seconds are from, and whether they are a share of a bundle's."""
        timed = self._runs_with("seconds")
        paths = PATHS.get(timed[0].record.path or "", "")
        if self.skips_steps:
            return f"{paths}, idle steps skipped"
        if len(timed) < len(self.runs):
            paths += f", on {len(timed)} of {len(self.runs)} seeds"
        sizes = sorted({run.record.bundle for run in timed})
        size = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return paths if sizes == [1] else f"{paths}, share of a bundle of {size}"

    def _runs_with(self, metric: str) -> Sequence[StoredRun]:
        """Seconds are taken from one code path, since a seed that left it may be far slower."""
        if metric != "seconds":
            return self.runs
        paths = [run.record.path for run in self.runs]
        fastest = next((path for path in PATHS if path in paths), paths[0])
        return [run for run in self.runs if run.record.path == fastest]

    @property
    def metrics(self) -> list[str]:
        """Those that all its runs have, and that a table shows."""
        logged = [name for name in self.runs[0].history if self.has(name)]
        return [name for name in logged if name in METRICS or not is_reserved(name)]

    def has(self, metric: str) -> bool:
        if metric == "seconds" and self.skips_steps:
            return False
        metric = "grad_evals" if metric == "passes" else metric
        return all(metric in run.curves for run in self.runs)

    @property
    def _budget(self) -> tuple[str, int]:
        """The column that ends the runs, and its value there."""
        if self.config["max_passes"] is None or not self.has("grad_evals"):
            return "epoch", self.config.get("epochs") or math.ceil(self.config["max_passes"] or 0)
        return "grad_evals", math.ceil(self.config["max_passes"] * self.record.n)

    def values(self, metric: str) -> Any:
        """Return seeds by points. At a point, all seeds have used the same part of the budget.

        The points are those of the seed that went furthest. One that ended earlier keeps its value.
        """
        if metric == "passes":
            return self.values("grad_evals") / self.record.n
        column, runs = self._budget[0], self._runs_with(metric)
        spent, curves = [run.history[column] for run in runs], [run.curves[metric] for run in runs]
        points = max((run.history[column] for run in self.runs), key=lambda each: each[-1])
        if all(np.array_equal(each, points) for each in spent):
            return np.array(curves)
        pairs = zip(spent, curves, strict=True)
        if not statistics.spans_decades(metric) or not all((curve > 0).all() for curve in curves):
            return np.array([np.interp(points, at, curve) for at, curve in pairs])
        return np.exp([np.interp(points, at, np.log(curve)) for at, curve in pairs])

    def kind_of_mean(self, metric: str) -> str:
        return statistics.kind_of_mean(metric, self.options.mean)

    def average(self, metric: str, samples: Any) -> Interval:
        """Return the mean over the first axis, with an interval within the metric's range."""
        if self.kind_of_mean(metric) == "geometric":
            if statistics.spans_decades(metric):  # only rounding takes these below 0
                samples = np.maximum(samples, UNDERFLOW if self.is_ideal else 0.0)
            return statistics.geometric_interval(samples)
        mean, low, high = interval(samples)
        least = 0.0 if np.all(np.greater_equal(samples, 0)) else -np.inf
        most = 1.0 if metric == "test_accuracy" else np.inf
        return Interval(mean, np.maximum(low, least), np.minimum(high, most))

    def band(self, metric: str, kind: str = "interval") -> Interval:
        return self.samples_band(metric, self.values(metric), kind)

    def samples_band(self, metric: str, samples: Any, kind: str) -> Interval:
        """Return the samples' mean, and the band that `kind`, a value of report.band, names."""
        spread = self.average(metric, samples)
        if kind == "interval":
            return spread
        if kind == "none" or len(samples) == 1:
            return Interval(spread.mean, np.nan * spread.mean, np.nan * spread.mean)
        return Interval(spread.mean, np.min(samples, axis=0), np.max(samples, axis=0))

    def finals(self, metric: str) -> Any:
        if metric == "passes":
            return self.finals("grad_evals") / self.record.n
        return np.array([run.curves[metric][-1] for run in self._runs_with(metric)], float)

    def final(self, metric: str) -> Interval:
        return self.average(metric, self.finals(metric))

    def usual_final(self, metric: str) -> float:
        """Return the final value by which it is ranked, whatever report.mean is."""
        if statistics.spans_decades(metric):
            floor = UNDERFLOW if self.is_ideal else 0.0
            return float(10 ** decades(self.finals(metric), floor).mean())
        return float(self.finals(metric).mean())

    @cached_property
    def area(self) -> float:
        """The mean over seeds and over the run of log10 grad_norm_sq, floored."""
        column, length = self._budget
        places = np.linspace(0, length, min(int(length), _MOST_POINTS_FOR_AREA) + 1)
        curves = [
            (run.history[column], decades(run.history["grad_norm_sq"], self.floor))
            for run in self.runs
        ]
        return float(np.mean([np.interp(places, *curve) for curve in curves]))

    @property
    def target(self) -> float | None:
        """The value of `options.target_metric` whose cost is counted."""
        if self.options.target is None and self.options.target_metric == "loss_residual":
            return self.config.get("stop_residual")
        return self.options.target

    def passes(self, target: float | None, metric: str) -> float:
        """Return the mean cost of a target. It is infinite unless every seed got there."""
        cost = None if target is None else self.cost("grad_evals", target, metric)
        return cost.mean / self.record.n if cost else math.inf

    def rank(self) -> tuple[float, float]:
        """Return a sort key, of which lower is better.

        If runs stop at a target, its cost is first.
        """
        criterion = self.options.criterion
        if self.options.rank_by:
            return self._by_its_metric(), self.area
        if criterion == "cost":
            return self.passes(self.target, self.options.target_metric), self.area
        first = self.passes(self.config.get("stop_residual"), "loss_residual")
        if criterion == "loss" and self.has("loss"):
            return first, self.usual_final("loss")
        if criterion in ("loss", "final"):
            return first, self.usual_final("grad_norm_sq")
        return first, self.area

    def _by_its_metric(self) -> float:
        """A setting that has no final value of it comes last."""
        metric = str(self.options.ranked_metric)
        value = self.usual_final(metric) if self.has(metric) else math.nan
        if math.isnan(value):
            return math.inf
        return value if metric == self.options.rank_by else -value

    @property
    def is_on_the_floor(self) -> bool:
        return not self.is_ideal and bool(self.final("grad_norm_sq").mean <= ROUNDING_FLOOR)

    def hits(self, target: float, metric: str) -> list[int] | None:
        """Return each seed's first point that meets a target, if all have one within the budget."""
        if not self.has(metric):
            return None
        column, budget = self._budget
        found = []
        for run in self.runs:
            (met,) = np.nonzero(run.curves[metric] <= target)
            # A run ends with a whole epoch, which may take it past max_passes.
            if not len(met) or (column == "grad_evals" and run.history[column][met[0]] > budget):
                return None
            found.append(int(met[0]))
        return found

    def costs(self, column: str, target: float, metric: str) -> Any:
        """Return each seed's `column` where it meets a target, or None unless every seed does."""
        hits = self.hits(target, metric) if self.has(column) else None
        if hits is None:
            return None
        hit_by_run = dict(zip(self.runs, hits, strict=True))
        return np.array([run.history[column][hit_by_run[run]] for run in self._runs_with(column)])

    def cost(self, column: str, target: float, metric: str = "grad_norm_sq") -> Interval | None:
        costs = self.costs(column, target, metric)
        return None if costs is None else interval(costs)


def failure_text(settings: Sequence[Setting]) -> str:
    ends = {run.status for setting in settings for run in setting.runs}
    return " or ".join(end for end in _LOST if end in ends)


@dataclass(frozen=True, eq=False)
class Series:
    """One method on one problem, at each step size in rising order."""

    label: str
    keys: Keys  # what tells it from the panel's other series
    settings: list[Setting]
    winner: Setting | None  # None if every setting lost a seed
    rerun: Setting | None = None  # the winner, run again in another arithmetic or for longer
    reran: bool = False  # the study has reruns, so the winner should have one
    pending: int = 0  # how many of its planned runs are not there
    number: int = 0  # which of the usual looks it has
    style: Keys = field(default_factory=dict)  # the user's own line properties

    @property
    def best(self) -> Setting | None:
        """The runs that stand for the method. None do if its rerun lost a seed."""
        found = self.rerun or self.winner
        return None if found is None or found.lost else found

    @property
    def fate(self) -> str:
        """Why it has no best setting."""
        return failure_text([self.rerun] if self.rerun else self.settings)

    @property
    def lacks_rerun(self) -> bool:
        return self.reran and self.winner is not None and self.rerun is None

    @property
    def steps(self) -> list[Setting]:
        """The settings that differ from the winner in their step alone."""
        tuned = (self.winner or self.settings[0]).tuned
        return [s for s in self.settings if s.tuned == tuned and not math.isnan(s.lr)]

    @property
    def metrics(self) -> list[str]:
        runs = (run for setting in self.settings for run in setting.runs)
        return list(dict.fromkeys(name for run in runs for name in run.curves))

    @property
    def config(self) -> Keys:
        return (self.winner or self.settings[0]).config

    @property
    def record(self) -> Record:
        return (self.winner or self.settings[0]).record

    @property
    def best_at_edge(self) -> bool:
        steps = sorted({setting.lr for setting in self.steps})
        return (
            self.winner is not None and len(steps) > 1 and self.winner.lr in (steps[0], steps[-1])
        )


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    series: list[Series]
    retitled: bool = False  # the title is the user's own text

    @property
    def keys(self) -> Keys:
        return self.series[0].settings[0].places[0].panel

    @property
    def linear(self) -> frozenset[str]:
        return self.series[0].settings[0].linear

    @property
    def config(self) -> Keys:
        return self.series[0].config

    @property
    def record(self) -> Record:
        return self.series[0].record

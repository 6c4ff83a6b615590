"""What a report shows: panels (a problem), series (a method) and settings (a step, over seeds)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from shufflevr.engine.columns import is_reserved
from shufflevr.runs.manifest import GridPosition
from shufflevr.runs.record import PATHS, ROUNDING_NOTES, Record, StoredRun
from shufflevr.study import statistics
from shufflevr.study.options import COSTS, CRITERIA, METRICS, Options
from shufflevr.study.statistics import ROUNDING_FLOOR, UNDERFLOW, Interval, decades, interval
from shufflevr.support.inputs.keys import Keys

_MOST_POINTS_FOR_AREA = 10_000
_STILL_FALLING = 0.5  # a curve that shrinks by this factor at each point is on no floor
_LOST = ("diverged", "failed")


@dataclass(frozen=True, eq=False)
class Setting:
    """Runs that differ in nothing but the seed, in order of seed."""

    runs: Sequence[StoredRun]
    places: Sequence[GridPosition] = ()
    tuned: tuple[str, ...] = ()  # the values of the keys that are tuned beside the step
    linear: frozenset[str] = statistics.linear_metrics([])  # the metrics on a linear axis
    options: Options = field(default_factory=Options)
    tuned_keys: Keys = field(default_factory=dict)  # those values, by key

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
        return self.floor_of("grad_norm_sq") or UNDERFLOW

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

    def passes(self, target: float | None, metric: str, column: str = "passes") -> float:
        """Return the mean cost of a target. It is infinite unless every seed got there."""
        cost = None if target is None else self.cost(column, target, metric)
        return cost.mean if cost else math.inf

    @property
    def cost_column(self) -> str | None:
        """The cost to its target by which it is ranked, if it is ranked by one."""
        options = self.options
        if options.rank_by in COSTS and self.target is not None:
            return options.rank_by
        return "passes" if options.criterion == "cost" else None

    @property
    def criterion(self) -> str:
        """Without convexity, a small gradient may only mean that a run never left a plateau."""
        by_loss = self.record.convex is False and self.has("loss")
        return self.options.criterion or ("loss" if by_loss else "area")

    @property
    def ranked_by(self) -> str:
        """Say what `rank` puts first."""
        options = self.options
        if self.cost_column:
            return f"the fewest {self.cost_column} to the target"
        if options.ranked_metric and self.has(options.ranked_metric):
            end = "highest" if options.ranks_highest_first else "lowest"
            return f"the {end} final {self.record.meaning(str(options.ranked_metric))}"
        text = CRITERIA[self.criterion]
        if self.config.get("stop_residual") is not None:
            return f"the fewest passes to stop_residual, and failing that {text}"
        return text

    def rank(self) -> tuple[float, ...]:
        """Return a sort key, of which lower is better. The cost of a target comes first."""
        criterion, metric = self.criterion, self.options.ranked_metric
        if self.cost_column:
            return self.passes(self.target, self.options.target_metric, self.cost_column), self.area
        if metric:  # a setting that has no final value of it comes last
            value = self.usual_final(metric) if self.has(metric) else math.nan
            value = -value if self.options.ranks_highest_first else value
            return math.inf if math.isnan(value) else value, self.area
        first = self.passes(self.config.get("stop_residual"), "loss_residual")
        if criterion == "loss" and self.has("loss"):
            # Of the runs that end at one minimum, the fastest is best.
            return first, float(f"{self.usual_final('loss'):.12g}"), self.area
        if criterion in ("loss", "final"):
            return first, self.usual_final("grad_norm_sq")
        return first, self.area

    def floor_of(self, metric: str) -> float:
        """Return the value below which a metric may be no more than rounding, or 0."""
        if self.is_ideal and "grad_norm_sq" not in self.record.floors:  # float32 keeps its floor
            return 0.0
        usual = {"grad_norm_sq": ROUNDING_FLOOR}
        if self.record.mu:
            usual["loss_residual"] = statistics.residual_floor(self.record.mu)
        return max(usual.get(metric, 0.0), self.record.floors.get(metric, 0.0))

    def is_at_the_floor(self, metric: str) -> bool:
        """Tell whether a metric's final value is noise, or is where rounding stopped the runs."""
        if not statistics.spans_decades(metric) or self.is_ideal:
            return False
        if self.usual_final(metric) <= self.record.floors.get(metric, -math.inf):
            return True
        late = 10 ** decades(self.values("grad_norm_sq")[:, -3:]).mean(axis=0)
        is_falling = len(late) > 1 and (late[1:] < _STILL_FALLING * late[:-1]).all()
        return bool(late[-1] <= self.floor_of("grad_norm_sq") and not is_falling)

    def _within_budget(self, run: StoredRun, metric: str) -> Any:
        """A run ends with a whole epoch, which may take it past max_passes."""
        column, budget = self._budget
        curve = run.curves[metric]
        return curve[run.history[column] <= budget] if column == "grad_evals" else curve

    def reach(self, metric: str) -> float:
        """Return the lowest value that every seed attains."""
        return float(max(np.nanmin(self._within_budget(run, metric)) for run in self.runs))

    def hits(self, target: float, metric: str) -> list[int] | None:
        """Return each seed's first point that meets a target, if all have one within the budget."""
        if not self.has(metric):
            return None
        met = [self._within_budget(run, metric) <= target for run in self.runs]
        return [int(each.argmax()) for each in met] if all(map(np.any, met)) else None

    def costs(self, column: str, target: float, metric: str) -> Any:
        """Return each seed's `column` where it meets a target, or None unless every seed does."""
        hits = self.hits(target, metric) if self.has(column) else None
        if hits is None:
            return None
        if column == "passes":
            return self.costs("grad_evals", target, metric) / self.record.n
        hit_by_run = dict(zip(self.runs, hits, strict=True))
        return np.array([run.history[column][hit_by_run[run]] for run in self._runs_with(column)])

    def cost(self, column: str, target: float, metric: str = "grad_norm_sq") -> Interval | None:
        costs = self.costs(column, target, metric)
        if costs is None:
            return None
        spacing = np.diff(self.values(column).mean(axis=0))[-2:]  # the last may be cut short
        return statistics.cost_interval(costs, spacing.max(initial=0.0))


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

    @cached_property
    def edges(self) -> dict[str, str]:
        """Each tuned number at an edge of its grid, with "smallest" or "largest"."""
        if self.winner is None:
            return {}
        tried: Keys = {"lr": (self.winner.lr, {setting.lr for setting in self.steps})}
        for key, value in self.winner.tuned_keys.items():
            tried[key] = value, {setting.tuned_keys.get(key) for setting in self.settings}
        found = {}
        for key, (best, values) in tried.items():
            numbers = sorted(v for v in values if isinstance(v, Real) and not isinstance(v, bool))
            if len(numbers) > 1 and best in (numbers[0], numbers[-1]):
                found[key] = "smallest" if best == numbers[0] else "largest"
        return found

    @property
    def best_at_edge(self) -> bool:
        return bool(self.edges)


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

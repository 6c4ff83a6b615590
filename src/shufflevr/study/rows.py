"""The table of a study: a row for each method on each problem. Every output prints this one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from shufflevr.engine.columns import is_reserved
from shufflevr.study.notes import note_on
from shufflevr.study.options import METRICS, X_AXES
from shufflevr.study.panels import Panel, Series, Setting, failure_text
from shufflevr.study.statistics import Interval

ACCURACIES = (1e-8, 1e-16, 1e-24)  # of grad_norm_sq
COST_AXES = ("epochs", "grad_evals", "seconds")


@dataclass(frozen=True, eq=False)
class Row:
    """A row whose method has no best setting has no `finals` and no `costs`."""

    panel: Panel
    series: Series
    lr: float | None
    setting: str | None
    seeds: int
    timing: str | None
    diverged_steps: str
    unconfirmed_steps: str  # those at which rounding may have decided a run
    finals: dict[str, Interval]
    costs: dict[tuple[str, float], float]  # by x axis and accuracy, where every seed got there
    passes: float | None  # to the target: infinite if it was missed, and None without one
    budget: float | None  # the mean passes of the whole runs, up to max_passes
    note: str  # what a reader must know before comparing it with the others


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    metrics: list[str]  # all that any row has

    @classmethod
    def of(cls, panels: Sequence[Panel]) -> "Table":
        logged = [name for panel in panels for series in panel.series for name in series.metrics]
        own = [name for name in dict.fromkeys(logged) if not is_reserved(name)]
        metrics = [name for name in METRICS if name in logged] + own
        every = [(panel, series) for panel in panels for series in panel.series]
        mixed = len({series.settings[0].target for _, series in every}) > 1
        return cls([_row(panel, series, metrics, mixed) for panel, series in every], metrics)

    @property
    def target(self) -> str | None:
        """Name the target, if the rows have one."""
        settings = [row.series.settings[0] for row in self.rows]
        targets = {setting.target for setting in settings}
        if targets == {None}:
            return None
        value = f"{targets.pop():g}" if len(targets) == 1 else "stop_residual"
        return f"{settings[0].options.target_metric} \N{LESS-THAN OR EQUAL TO} {value}"

    def name(self, metric: str) -> str:
        """Return the heading of a metric's column."""
        records = (row.series.record for row in self.rows if row.series.best)
        return " or ".join(dict.fromkeys(each.meaning(metric) for each in records)) or metric

    @property
    def tuning(self) -> str:
        """Say how each row's step size was chosen."""
        rules = dict.fromkeys(
            (row.series.winner or row.series.settings[0]).ranked_by for row in self.rows
        )
        return f"Each method is at the step size with {' or '.join(rules)}"

    def columns(self, chosen: Sequence[str] | None, *, own: bool = False) -> list[str]:
        """Return the metrics for a table that people read, and with `own` the user's too."""
        spare = {"distance_sq", "loss"} if "loss_residual" in self.metrics else set()
        usual = [m for m in self.metrics if m not in spare and (own or m in METRICS)]
        return [metric for metric in chosen or () if metric in self.metrics] or usual


def reached(row: Row) -> float:
    return math.nan if row.passes is None or math.isinf(row.passes) else row.passes


def _row(panel: Panel, series: Series, metrics: list[str], mixed_targets: bool) -> Row:
    chosen, best = series.rerun or series.winner, series.best
    diverged = [setting for setting in series.steps if "diverged" in failure_text([setting])]
    costs = {
        (axis, accuracy): cost.mean
        for accuracy in ACCURACIES
        for axis in COST_AXES
        if best and (cost := best.cost(X_AXES[axis][0], accuracy))
    }
    return Row(
        panel,
        series,
        lr=chosen.lr if chosen and chosen.config["lr"] is not None else None,
        setting=chosen.text if chosen else None,
        seeds=len(chosen.runs) if chosen else 0,
        timing=best.timing if best else None,
        diverged_steps=_listed(diverged),
        unconfirmed_steps=_listed([s for s in series.steps if s.rounding == "unconfirmed"]),
        finals={metric: best.final(metric) for metric in metrics if best and best.has(metric)},
        costs=costs,
        passes=_passes(best) if best else None,
        budget=_budget(best) if best and best.has("passes") else None,
        note=note_on(series, ACCURACIES, mixed_targets=mixed_targets),
    )


def _budget(best: Setting) -> float:
    return min(float(best.finals("passes").mean()), best.config["max_passes"] or math.inf)


def _listed(steps: Sequence[Setting]) -> str:
    return " ".join(s.step if isinstance(s.config["lr"], str) else f"{s.lr:g}" for s in steps)


def _passes(best: Setting) -> float | None:
    metric = best.options.target_metric
    if not best.has("passes"):
        return None
    return (
        best.passes(best.target, metric) if best.target is not None and best.has(metric) else None
    )

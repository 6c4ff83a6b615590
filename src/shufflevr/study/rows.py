"""The table of a study: a row for each method on each problem. Every output prints this one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from shufflevr.engine.columns import is_reserved
from shufflevr.runs.record import ROUNDING_NOTES
from shufflevr.study.options import METRICS, X_AXES
from shufflevr.study.panels import Panel, Series, Setting, fate_of
from shufflevr.study.places import RERUN_KEYS
from shufflevr.study.statistics import Interval

ACCURACIES = (1e-8, 1e-16, 1e-24)  # of grad_norm_sq
_OVERSHOOT, _PASSES_IN_AN_EPOCH = 1.25, 10  # what the last epoch of a run may add to its budget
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
    budget: float | None  # the mean passes of the whole runs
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

    def columns(self, chosen: Sequence[str] | None) -> list[str]:
        """Return the metrics for a table that people read."""
        spare = {"distance_sq", "loss"} if "loss_residual" in self.metrics else set()
        usual = [metric for metric in self.metrics if metric in METRICS and metric not in spare]
        return [metric for metric in chosen or () if metric in self.metrics] or usual


def reached(row: Row) -> float:
    return math.nan if row.passes is None or math.isinf(row.passes) else row.passes


def _row(panel: Panel, series: Series, metrics: list[str], mixed_targets: bool) -> Row:
    chosen, best = series.rerun or series.winner, series.best
    diverged = [setting for setting in series.steps if "diverged" in fate_of([setting])]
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
        budget=float(best.values("passes")[:, -1].mean()) if best and best.has("passes") else None,
        note="; ".join(_notes(series) + _cost_notes(series, mixed_targets)),
    )


def _listed(steps: Sequence[Setting]) -> str:
    return " ".join(s.step if isinstance(s.config["lr"], str) else f"{s.lr:g}" for s in steps)


def _passes(best: Setting) -> float | None:
    metric = best.options.target_metric
    if not best.has("passes"):
        return None
    return (
        best.passes(best.target, metric) if best.target is not None and best.has(metric) else None
    )


def _cost_notes(series: Series, mixed_targets: bool) -> list[str]:
    if (best := series.best) is None or best.target is None:
        return []
    notes = []
    if mixed_targets and "stop_residual=" not in series.label:
        notes.append(f"its target is {best.target:g}")
    stop = best.config.get("stop_residual")
    has_stopped = stop is not None and best.cost("epoch", stop, "loss_residual")
    if has_stopped and _passes(best) == math.inf:
        notes.append("stop_residual ended it first")
    return notes


def _notes(series: Series) -> list[str]:
    notes = _rerun_notes(series)
    if series.best:
        notes += _count_notes(series.best)
        if series.best.rounding:
            notes.append(ROUNDING_NOTES[series.best.rounding])
    if series.pending:
        notes.append(f"{series.pending} run(s) are missing")
    failed = [setting.text for setting in series.settings if "failed" in fate_of([setting])]
    if failed:
        has_steps = failed != ["-"]
        notes.append(f"failed at {' and '.join(failed)}" if has_steps else "failed")
    return notes


def _rerun_notes(series: Series) -> list[str]:
    winner, rerun = series.winner, series.rerun
    if winner is None:
        return []
    if rerun is None:
        as_tuned = [f"{k}={winner.config[k]}" for k in RERUN_KEYS if winner.config[k] is not None]
        return [f"no rerun, so {', '.join(as_tuned)}"] if series.lacks_rerun else []
    if rerun.lost:
        return [f"{rerun.lost} of {len(rerun.runs)} seeds {series.fate} in the rerun"]
    notes = [f"rerun with {key}={rerun.config[key]}" for key in _misnamed(series, winner, rerun)]
    if rerun.config["lr"] and rerun.lr != winner.lr:  # a step formula may read `epochs`
        notes.append(f"tuned at step {winner.lr:.3g}, and rerun at {rerun.lr:.3g}")
    return notes


def _misnamed(series: Series, winner: Setting, rerun: Setting) -> list[str]:
    """Return the keys that the rerun has changed, although the row's name states them."""
    named = [key for key in RERUN_KEYS if key in series.keys]
    if series.keys.get("max_passes") and "epochs" not in named:
        named.append("epochs")  # in a rerun, it takes the place of max_passes
    return [key for key in named if rerun.config[key] and rerun.config[key] != winner.config[key]]


def _count_notes(best: Setting) -> list[str]:
    if not best.has("passes"):
        return ["states no count of gradients"]
    allowed, spent = best.config["max_passes"], best.values("passes")[:, -1].mean()
    if allowed and spent > _OVERSHOOT * allowed + _PASSES_IN_AN_EPOCH:
        return [f"ran {spent:.4g} passes, against max_passes={allowed:g}"]
    return []

"""Who wins on each problem: the methods in order of their cost to one accuracy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shufflevr.study.costs import key_value, value_text
from shufflevr.study.grid_positions import grouped
from shufflevr.study.panels import Series, Setting
from shufflevr.study.rows import Row, Table
from shufflevr.study.statistics import ROUNDING_FLOOR, Interval, spans_decades

_FINEST = 1e-16  # below this, the methods' rounding would decide
_LONGER_RUN = 1.25  # the ratio of two budgets from which final values are not on equal terms


class Entry(NamedTuple):
    """A method's row, and its score. That is None if it has no result or missed the accuracy."""

    row: Row
    score: Interval | None


@dataclass(frozen=True)
class Ranking:
    """The methods on one problem, best first.

    A score is the cost in `unit` of bringing `metric` to `accuracy`. With report.rank_by there is
    no unit, and it is that metric's final value.
    """

    title: str
    metric: str
    unit: str | None
    accuracy: float | None
    entries: list[Entry]
    cut_short: Row | None = None  # a method whose few passes rule out a finer accuracy

    @property
    def leaders(self) -> list[Entry]:
        """The first method, and those whose 95% intervals meet its own."""
        first = self.entries[0].score
        if first is None:
            return []

        def meets(score: Interval) -> bool:
            return score.mean == first.mean or (score.low <= first.high and first.low <= score.high)

        return [entry for entry in self.entries if entry.score and meets(entry.score)]

    @property
    def doubt(self) -> str | None:
        """Say why a method that is behind might not be, which keeps us from naming a winner."""
        leaders = {entry.row for entry in self.leaders}
        for row, score in self.entries:
            if row.series.pending:
                return f"runs of {row.series.label} are missing"
            if _start(row) != _start(self.entries[0].row):
                return f"{row.series.label} has another start"
            why = _untried_step_size(row.series) or self.unequal_terms(Entry(row, score))
            if why and row not in leaders:
                return f"{row.series.label} {why}"
        return None

    def unequal_terms(self, entry: Entry) -> str | None:
        """Say how a method that is behind has had less of a chance than the first."""
        (leader, lead), (row, score) = self.entries[0], entry
        best = row.series.best
        if best is None or lead is None:
            return None
        if not best.has(self.metric) or not best.has(self.unit or self.metric):
            return f"logs no {self.unit if best.has(self.metric) else self.metric}"
        if self.unit is None:
            is_short = _LONGER_RUN * (row.budget or math.inf) < (leader.budget or 0)
            return f"ran for fewer passes, {row.budget:.4g}" if is_short else None
        spent = row.budget if self.unit == "passes" else best.finals(self.unit).mean()
        has_stopped_itself = best.config["lr"] is None and best.is_at_the_floor(self.metric)
        if score is None and (spent or 0) < lead.mean and not has_stopped_itself:
            return f"ran for only {spent:.4g} {self.unit}"
        return None


def _start(row: Row) -> tuple[object, object]:
    return row.series.config.get("init"), row.series.config.get("_init_")


def _untried_step_size(series: Series) -> str | None:
    """Say why a better step size may exist. One that a search or a theorem chose stands."""
    if "failed" in series.fate and series.best is None:
        return "failed"
    if series.config["lr"] in ("auto", "theory", None):
        return None
    if series.best is None:
        return "diverged, and may converge at a smaller step size"
    if len(series.steps) == 1:
        return "was tried at one step size only"
    if edge := series.edges.get("lr"):
        return f"is best at its {edge} step size, and may do better beyond it"
    return None


def rankings(table: Table) -> list[Ranking]:
    """Rank the methods on each problem, and at each value of the key of report.against."""
    key, found = table.rows[0].series.settings[0].options.against, []
    for panel, rows in grouped(table.rows, lambda row: row.panel).items():
        by_value = grouped(rows, lambda row: key and key_value(row.series, key))
        lacking = by_value.pop(None, []) if len(by_value) > 1 else []  # they stand at every value
        for value, own in by_value.items():
            where = f", {key}={value_text(value)}" if len(by_value) > 1 else ""
            found.append(_ranking(panel.title + where, own + lacking))
    return found


def _ranking(title: str, rows: list[Row]) -> Ranking:
    best = [row.series.best for row in rows if row.series.best]
    first = rows[0].series.settings[0]
    options, targets = first.options, [s.target for s in best if s.target is not None]
    metric = options.ranked_metric
    if metric and not first.cost_column and any(s.has(metric) for s in best):
        sign = -1 if options.ranks_highest_first else 1
        entries = [Entry(row, _final(row, metric)) for row in rows]
        return Ranking(title, metric, None, None, _in_order(entries, sign))
    if targets and any(s.has(options.target_metric) for s in best):
        unit = first.cost_column or "passes"
        return _by_cost(Ranking(title, options.target_metric, unit, max(targets), []), rows)
    by_loss = bool(best) and all(s.criterion == "loss" and s.has("loss") for s in best)
    ranking = Ranking(title, "loss" if by_loss else "grad_norm_sq", "passes", None, [])
    ranking = replace(ranking, entries=[Entry(row, None) for row in rows])
    for accuracy in _accuracies([s for s in best if s.has("passes")], ranking.metric):
        ranking = _by_cost(replace(ranking, accuracy=accuracy), rows)
        counted = (entry for entry in ranking.entries if entry.row.budget is not None)
        if (short := next(filter(ranking.unequal_terms, counted), None)) is None:
            break
        ranking = replace(ranking, cut_short=short.row)
    return ranking


def _final(row: Row, metric: str) -> Interval | None:
    best = row.series.best
    final = best.final(metric) if best and best.has(metric) else None
    if best and final and final.mean <= (floor := best.floor_of(metric)) > 0:
        return Interval(floor, 0.0, floor)  # rounding must name no winner
    return None if final is None or math.isnan(final.mean) else final


def _by_cost(ranking: Ranking, rows: list[Row]) -> Ranking:
    def cost(best: Setting | None) -> Interval | None:
        unit, accuracy = str(ranking.unit), ranking.accuracy or 0.0
        return best.cost(unit, accuracy, ranking.metric) if best else None

    return replace(ranking, entries=_in_order([Entry(r, cost(r.series.best)) for r in rows], 1))


def _in_order(entries: list[Entry], sign: int) -> list[Entry]:
    def key(entry: Entry) -> tuple[bool, float]:
        return entry.row.series.best is None, sign * entry.score.mean if entry.score else math.inf

    return sorted(entries, key=key)


def _accuracies(settings: Sequence[Setting], metric: str) -> Iterator[float]:
    """Yield the finest that half of the methods reach, and then coarser ones until all reach it."""
    start = min((run.history[metric][0] for s in settings for run in s.runs), default=0.0)
    floor = max([ROUNDING_FLOOR, *(setting.floor for setting in settings)])
    lowest = sorted(setting.reach(metric) for setting in settings)
    for reached in lowest[(len(settings) - 1) // 2 :]:
        if spans_decades(metric):
            reached = max(reached, _FINEST * min(1.0, 1e8 * start), 100 * floor)
        # A round number, which leaves most of the way from the start to be gone.
        for accuracy in _rounded_up(reached, powers_of_ten=spans_decades(metric)):
            if reached < start and accuracy - reached < (0.5 if spans_decades(metric) else 0.02) * (
                start - reached
            ):
                yield accuracy
                break


def _rounded_up(value: float, *, powers_of_ten: bool) -> Iterator[float]:
    """Yield it with more and more digits."""
    exponent = math.ceil(np.log10(abs(value) or 1.0) - 1e-9)
    for digits in range(0 if powers_of_ten else 1, 7):
        places = digits - exponent
        yield float(f"{math.ceil(value * 10.0**places - 1e-9)}e{-places}")

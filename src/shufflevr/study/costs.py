"""The table of a study, arranged against one key: a line for each method, tuned at each value."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from shufflevr.study.grid_positions import grouped, identity
from shufflevr.study.grouping import key_text, look_numbers
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series
from shufflevr.study.rows import Row, Table, reached
from shufflevr.study.statistics import Interval, fitted_slope
from shufflevr.support.errors import InputError, suggest
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.terminal.messages import key_name

# The keys that are read from a run's record, each with the config's keys that move it.
_DERIVED = {
    "kappa": ("problem.lam",),
    "n": ("dataset.n", "dataset.max_rows", "dataset.test_fraction", "data"),
    "lam": ("problem.lam",),
    "m": ("mode.m", "mode.eps"),
}


class Point(NamedTuple):
    """A method on a problem, at one value of the key."""

    panel: Panel
    series: Series


class Line(NamedTuple):
    label: str
    series: Series  # its look
    rows: dict[Any, Row]  # by value, which is None for a method that lacks the key
    slope: Interval | None = None  # with report.fit
    unfitted: tuple[Any, ...] = ()  # the values that the slope leaves out


class Block(NamedTuple):
    """One problem, apart from the key."""

    panel: Panel  # its title
    lines: list[Line]
    values: list[Any]


@dataclass(frozen=True)
class Costs:
    key: str
    table: Table
    blocks: list[Block]
    metric: str  # the target's, or the one whose final value is shown

    @property
    def target(self) -> str | None:
        return self.table.target


def _derived(key: str) -> str:
    return {"problem.lam": "lam", "mode.m": "m"}.get(key, key)


def key_value(series: Series, key: str) -> Any:
    """Return its value of the key that report.against names, or None if it has none."""
    if key == "kappa" and series.record.kappa is None and series.record.lam == 0:
        return math.inf
    if _derived(key) in _DERIVED:
        return getattr(series.record, _derived(key))
    value = series.config.get(key)
    return str(value) if isinstance(value, bool | list) else value


def value_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str("any" if value is None else value)


def lines_by_key(panels: Sequence[Panel], options: Options) -> list[list[list[Point]]]:
    """Return blocks of lines of points, or refuse the key. This needs no run to have ended."""
    key = str(options.against)
    points = [Point(panel, series) for panel in panels for series in panel.series]
    _check_key(key, points, options)
    blocks = []
    for block in _blocks(points, key):
        lines = grouped(block, lambda point: _apart_from(key, point.series.keys)).values()
        for line in lines:
            if len(_values(line, key)) < len(line):
                raise InputError(
                    f"{key_name('report.against')}: {line[0].series.label} has two results at one "
                    f"value of {key}, as when two values of dataset.max_rows both keep every row. "
                    "Compare those in studies of their own."
                )
        blocks.append(list(lines))
    return blocks


def _values(points: list[Point], key: str) -> set[Any]:
    return {key_value(point.series, key) for point in points}


def _moving_keys(key: str) -> set[str]:
    """Return the keys and groups of a config that change as this one does."""
    moving = {key, *_DERIVED.get(_derived(key), ())}
    return moving | {"data"} if key.startswith("dataset") else moving


def _is_among(name: str, keys_and_groups: set[str]) -> bool:
    return name in keys_and_groups or name.partition(".")[0] in keys_and_groups


def _apart_from(key: str, keys: Keys) -> Hashable:
    moving = _moving_keys(key)
    return identity({name: value for name, value in keys.items() if not _is_among(name, moving)})


def _check_key(key: str, points: list[Point], options: Options) -> None:
    if _values(points, key) <= {None}:
        choices = {*_DERIVED, *(name for point in points for name in point.series.config)} - {key}
        raise InputError(
            f"{key_name('report.against')}: no run has a value of '{key}'.{suggest(key, choices)}"
        )
    if options.fit and any(isinstance(value, str) for value in _values(points, key)):
        raise InputError(
            f"{key_name('report.fit')} needs numbers, and '{key}' has names. Remove it."
        )
    tuned = {"lr", "seed", *(options.tune or ())}
    if any(_is_among(name, tuned) for name in _moving_keys(key)):
        raise InputError(
            f"{key_name('report.against')}: '{key}' is tuned or averaged over. Name another key."
        )


def _blocks(points: list[Point], key: str) -> list[list[Point]]:
    """Put the points of one problem together, in the first way that lets the key vary in a block.

    The second way is for the problems of `compare`, which have titles in place of keys.
    """

    def apart_from_the_data(point: Point) -> Hashable:
        keys = {k: v for k, v in point.panel.keys.items() if not _is_among(k, {"dataset", "data"})}
        return _apart_from(key, keys)

    groupings: list[Callable[[Point], Hashable]] = [
        lambda point: _apart_from(key, point.panel.keys)
    ]
    if _derived(key) in ("kappa", "lam") or key.startswith(("problem", "term")):
        groupings.append(lambda point: (point.panel.record.data_hash, apart_from_the_data(point)))
    elif key == "n":
        groupings.append(lambda point: (point.panel.record.d, apart_from_the_data(point)))
    for grouping in groupings:
        blocks = list(grouped(points, grouping).values())
        if any(len(_values(block, key)) > 1 for block in blocks):
            return blocks
    return list(grouped(points, groupings[0]).values())


def _common_name(named: list[tuple[str, Keys]]) -> list[str]:
    """Return the distinct names, without the keys in which their bearers differ."""
    names = []
    for name, keys in named:
        words = {key_text(k, v) for k, v in keys.items() if any(o.get(k) != v for _, o in named)}
        first, *others = name.split(", ")
        names.append(", ".join([first, *(word for word in others if word not in words)]))
    return list(dict.fromkeys(names))


def arrange_costs(panels: Sequence[Panel], options: Options) -> Costs:
    key, table = str(options.against), Table.of(panels)
    row_by_series = {row.series: row for row in table.rows}
    blocks = [_block(lines, key, row_by_series) for lines in lines_by_key(panels, options)]
    has_the_metric = table.target or options.target_metric in table.metrics
    metric = options.target_metric if has_the_metric else "grad_norm_sq"
    if options.fit:
        for block in blocks:
            block.lines[:] = [_with_its_slope(line, metric) for line in block.lines]
    return Costs(key, table, _with_a_look_per_label(blocks, options), metric)


def _with_its_slope(line: Line, metric: str) -> Line:
    """Fit what the line shows: the passes to the target if there is one, or the final values."""
    first, points = line.series.settings[0], {}
    for x, row in line.rows.items():
        best = row.series.best
        if best is None or not 0 < (x or 0) < math.inf:
            continue
        if best.target is not None and 0 < (row.passes or 0) < math.inf:
            values = best.costs("passes", best.target, metric)
        elif best.target is None and best.has(metric) and 0 < best.final(metric).mean < math.inf:
            values = best.finals(metric)
        else:
            continue
        points[x] = {run.config["seed"]: v for run, v in zip(best.runs, values, strict=True)}
    geometric = first.target is None and first.kind_of_mean(metric) == "geometric"
    unfitted = tuple(x for x in line.rows if x not in points)
    return line._replace(slope=fitted_slope(points, geometric=geometric), unfitted=unfitted)


def _block(lines_of_points: list[list[Point]], key: str, row_by_series: dict[Series, Row]) -> Block:
    lines = []
    for points in lines_of_points:
        every = [point.series for point in points]
        label = " or ".join(_common_name([(series.label, series.keys) for series in every]))
        lines.append(
            Line(
                label, every[0], {key_value(series, key): row_by_series[series] for series in every}
            )
        )
    values = list(dict.fromkeys(value for line in lines for value in line.rows))
    if not any(isinstance(value, str) for value in values):
        values.sort(key=lambda value: math.inf if value is None else value)
    panels = [point.panel for points in lines_of_points for point in points]
    titles = _common_name([(panel.title, panel.keys) for panel in panels])
    return Block(replace(panels[0], title="; ".join(titles)), lines, values)


def _with_a_look_per_label(blocks: list[Block], options: Options) -> list[Block]:
    """A line keeps the look of its series, unless some line joins series of several names."""
    lines = [line for block in blocks for line in block.lines]
    if all(line.label == line.series.label for line in lines):
        return blocks
    numbers = look_numbers((line.label for line in lines), our_palette=not options.mplstyle)

    def renumbered(line: Line) -> Line:
        return line._replace(series=replace(line.series, number=numbers[line.label]))

    return [block._replace(lines=list(map(renumbered, block.lines))) for block in blocks]


def spent(row: Row, column: str) -> float:
    """Return a column's mean at the target, or NaN."""
    best = row.series.best
    if column == "passes" or best is None or best.target is None:
        return reached(row)
    cost = best.cost(column, best.target, best.options.target_metric)
    return cost.mean if cost else math.nan

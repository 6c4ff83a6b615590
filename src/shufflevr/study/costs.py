"""The table of a study, arranged against one key: a line for each method, tuned at each value."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from shufflevr.errors import InputError, suggest
from shufflevr.inputs.keys import Keys
from shufflevr.study.grouping import look_numbers, word_for
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series
from shufflevr.study.places import grouped, identity
from shufflevr.study.rows import Row, Table, reached

# The keys that are read from a run's record, each with the config's keys that move it.
_DERIVED = {
    "kappa": ("problem.lam",),
    "n": ("dataset.n", "dataset.test_fraction", "data"),
    "lam": ("problem.lam",),
    "m": ("mode.m", "mode.eps"),
}


class Line(NamedTuple):
    label: str
    series: Series  # its look
    rows: dict[Any, Row]  # by value, which is None for a method that lacks the key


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


def _value(series: Series, key: str) -> Any:
    if _derived(key) in _DERIVED:
        return getattr(series.record, _derived(key))
    value = series.config.get(key)
    return str(value) if isinstance(value, bool | list) else value


def value_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str("any" if value is None else value)


def lines_by_key(
    panels: Sequence[Panel], options: Options
) -> list[list[list[tuple[Panel, Series]]]]:
    """Return blocks of lines of points, or refuse the key. This needs no run to have ended."""
    key, every = str(options.against), [(p, series) for p in panels for series in p.series]
    if all(_value(series, key) is None for _, series in every):
        known = {*_DERIVED, *(name for _, series in every for name in series.config)} - {key}
        raise InputError(f"report.against: no run has a value of '{key}'.{suggest(key, known)}")
    moving = {key, *_DERIVED.get(_derived(key), ())}
    tuned = {"lr", "seed", *(options.tune or ())}
    if any(name in tuned or name.partition(".")[0] in tuned for name in moving):
        raise InputError(f"report.against: '{key}' is tuned or averaged over. Name another key.")
    if key.startswith("dataset"):
        moving.add("data")

    def rest(keys: Keys) -> Hashable:
        return identity({k: v for k, v in keys.items() if moving.isdisjoint((k, k.split(".")[0]))})

    # Where no key moves it, as between the problems of compare, the same data goes together.
    ways: list[Callable[[Any], Hashable]] = [lambda point: rest(point[0].keys)]
    if key in ("kappa", "lam", "problem.lam"):
        ways += [lambda point: point[0].record.data_hash, lambda _: None]
    elif key == "n":
        ways += [lambda point: point[0].record.d, lambda _: None]
    arranged = [list(grouped(every, way).values()) for way in ways]
    varied = (a for a in arranged if any(len({_value(s, key) for _, s in b}) > 1 for b in a))
    blocks = [
        list(grouped(block, lambda point: rest(point[1].keys)).values())
        for block in next(varied, arranged[0])
    ]
    for line in (line for block in blocks for line in block):
        if len({_value(series, key) for _, series in line}) < len(line):
            raise InputError(
                f"report.against: {line[0][1].label} has two results at one value of {key}. "
                "Compare those in studies of their own."
            )
    return blocks


def _common_name(named: list[tuple[str, Keys]]) -> list[str]:
    """Return the distinct names, without the keys in which their bearers differ."""
    names = []
    for name, keys in named:
        words = {word_for(k, v) for k, v in keys.items() if any(o.get(k) != v for _, o in named)}
        first, *others = name.split(", ")
        names.append(", ".join([first, *(word for word in others if word not in words)]))
    return list(dict.fromkeys(names))


def costs_of(panels: Sequence[Panel], options: Options) -> Costs:
    key, table, blocks = str(options.against), Table.of(panels), []
    row_of = {row.series: row for row in table.rows}
    for found in lines_by_key(panels, options):
        lines = []
        for points in found:
            label = " or ".join(_common_name([(s.label, s.keys) for _, s in points]))
            lines.append(Line(label, points[0][1], {_value(s, key): row_of[s] for _, s in points}))
        values = list(dict.fromkeys(value for line in lines for value in line.rows))
        if not any(isinstance(value, str) for value in values):
            values.sort(key=lambda value: math.inf if value is None else value)
        titles = _common_name([(p.title, p.keys) for points in found for p, _ in points])
        panel = replace(found[0][0][0], title="; ".join(titles))
        blocks.append(Block(panel, lines, values))
    numbers = look_numbers(line.label for block in blocks for line in block.lines)
    for _, lines, _ in (
        blocks if any(line.label != line.series.label for b in blocks for line in b.lines) else ()
    ):
        lines[:] = [x._replace(series=replace(x.series, number=numbers[x.label])) for x in lines]
    metric = (
        options.target_metric
        if table.target or options.target_metric in table.metrics
        else "grad_norm_sq"
    )
    return Costs(key, table, blocks, metric)


def spent(row: Row, column: str) -> float:
    """Return a column's mean at the target, or NaN."""
    best = row.series.best
    if column == "passes" or best is None or best.target is None:
        return reached(row)
    cost = best.cost(column, best.target, best.options.target_metric)
    return cost.mean if cost else math.nan

"""The costs against a key, as cost.csv and as Markdown."""

import math
from typing import Any

from shufflevr.report import averaging, tables
from shufflevr.study.costs import Costs, Line, spent, value_text
from shufflevr.study.options import X_AXES, Options
from shufflevr.study.rows import Row

SLOPES = "Slopes are least-squares fits on log-log axes, with 95% jackknife intervals over seeds"


def averaged(costs: Costs, options: Options) -> str:
    """Say what the points of the lines are."""
    if costs.target:
        return averaging.COSTS
    seeds = [row.seeds for row in costs.table.rows if row.seeds]
    return averaging.means([costs.metric], options.mean, seeds if set(seeds) != {1} else ())


def slope_text(line: Line) -> str:
    return tables.shown(line.slope, ".2f")


def records(costs: Costs, options: Options) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the lines of cost.csv and of `Study.cost`."""
    spending = ["passes", "grad_evals", "seconds"] if costs.target else []
    if costs.target and options.x not in (*X_AXES, costs.metric):
        spending.append(str(options.x))
    header = ["problem", "method", costs.key, "lr", *spending, "budget", costs.metric, "setting"]
    header += ["at_edge", "seeds", "timed_on", "note", tables.AVERAGING]
    header += ["slope", "slope_low", "slope_high"] if options.fit else []
    lines = []
    for block in costs.blocks:
        joins_problems = "; " in block.panel.title
        for line in block.lines:
            for value in filter(line.rows.__contains__, block.values):
                row = line.rows[value]
                final = row.finals[costs.metric].mean if costs.metric in row.finals else math.nan
                cells = [(row.panel if joins_problems else block.panel).title, line.label, value]
                cells += [row.lr, *(spent(row, column) for column in spending), row.budget, final]
                cells += [row.setting, row.series.best_at_edge, row.seeds, row.timing, _note(row)]
                how = averaging.means([costs.metric], options.mean)
                cells.append(f"{how}. {averaging.COSTS}" if costs.target else how)
                lines.append([*cells, *(line.slope or ())])
    return header, lines


def _note(row: Row) -> str:
    missed = f"missed in {row.budget:.4g} passes" if row.passes == math.inf else ""
    return "; ".join(filter(None, [missed if row.setting else row.series.fate, row.note]))


def markdown(costs: Costs, options: Options) -> list[str]:
    def cell(row: Row | None) -> str:
        if row is None or row.series.best is None:
            return "" if row is None else f"{row.series.fate} {row.note}"
        final = tables.shown(row.finals.get(costs.metric), ".2e", ends=False)
        if costs.metric in row.finals and row.series.best.is_at_the_floor(costs.metric):
            final = tables.AT_THE_FLOOR
        value = tables.cost_text(row.passes, row.budget) if costs.target else final
        return f"{value} {row.note}" if row.lr is None else f"{value}, at {tables.best_text(row)}"

    parts = []
    for panel, lines, values in costs.blocks:
        header = [panel.title, *(f"{costs.key} = {value_text(value)}" for value in values)]
        rows = [[line.label, *map(cell, map(line.rows.get, values))] for line in lines]
        if options.fit:
            header.append("Slope")
            rows = [[*row, slope_text(line)] for row, line in zip(rows, lines, strict=True)]
        parts.append(tables.markdown_table(list(map(tables.escape, header)), rows))
    legend = f"{costs.table.tuning}. {averaged(costs, options)}."
    return [*parts, tables.escape(f"{legend} {SLOPES}." if options.fit else legend)]

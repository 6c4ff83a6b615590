"""The costs against a key, as cost.csv and as Markdown."""

import math
from typing import Any

from shufflevr.report import tables
from shufflevr.study.costs import Costs, spent, value_text
from shufflevr.study.rows import Row


def records(costs: Costs) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the lines of cost.csv and of `Study.cost`."""
    columns = ["passes", "grad_evals", "seconds"] if costs.target else []
    header = ["problem", "method", costs.key, "lr", *columns, "budget", costs.metric, "setting"]
    lines = []
    for block in costs.blocks:
        for line in block.lines:
            for value, row in ((v, line.rows[v]) for v in block.values if v in line.rows):
                final = row.finals[costs.metric].mean if costs.metric in row.finals else math.nan
                cells = [
                    row.panel.title if "; " in block.panel.title else block.panel.title,
                    line.label,
                    value,
                    row.lr,
                ]
                cells += [*(spent(row, column) for column in columns), row.budget, final]
                missed = f"missed in {row.budget:.4g} passes" if row.passes == math.inf else ""
                note = "; ".join(
                    filter(None, [missed if row.setting else row.series.fate, row.note])
                )
                lines.append(
                    [*cells, row.setting, row.series.best_at_edge, row.seeds, row.timing, note]
                )
    return [*header, "at_edge", "seeds", "timed_on", "note"], lines


def markdown(costs: Costs) -> list[str]:
    def cell(row: Row | None) -> str:
        if row is None or row.series.best is None:
            return "" if row is None else f"{row.series.fate} {row.note}"
        final = tables.shown(row.finals.get(costs.metric), ".2e", ends=False)
        value = tables.cost_text(row.passes, row.budget) if costs.target else final
        return f"{value} {row.note}" if row.lr is None else f"{value}, at {tables.best_text(row)}"

    parts = []
    for panel, lines, values in costs.blocks:
        header = [panel.title, *(f"{costs.key} = {value_text(value)}" for value in values)]
        rows = [[line.label, *map(cell, map(line.rows.get, values))] for line in lines]
        parts.append(tables.markdown_table(list(map(tables.escape, header)), rows))
    return parts

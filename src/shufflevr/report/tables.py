"""The table as summary.csv, as Markdown and for pandas. A user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from shufflevr.report import averaging
from shufflevr.study.grouping import term_words
from shufflevr.study.options import METRICS, Options
from shufflevr.study.rows import ACCURACIES, COST_AXES, Row, Table, reached
from shufflevr.study.statistics import Interval, spans_decades

if TYPE_CHECKING:
    import pandas as pd

AVERAGING = "mean/interval"  # no metric can have this name
AT_THE_FLOOR = "at the floor"
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")


def escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def unescaped(markdown: str) -> str:
    """Return our Markdown for a terminal, where nothing is markup."""
    return re.sub(r"\\(.)", r"\1", markdown)


def markdown_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], *, aligned: bool = False
) -> str:
    """The `header` is escaped already. An `aligned` table has straight columns once `unescaped`."""
    lines = [header, ["---"] * len(header), *([escape(str(cell)) for cell in row] for row in rows)]
    if aligned:
        widths = np.array([[len(unescaped(cell)) for cell in line] for line in lines])
        gaps = zip(lines, widths.max(axis=0) - widths, strict=True)
        lines = [[cell + " " * k for cell, k in zip(*each, strict=True)] for each in gaps]
        lines[1] = [cell.replace(" ", "-") for cell in lines[1]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def shown(value: Interval | None, form: str = ".1e", *, ends: bool = True) -> str:
    if value is None or np.isnan(value.mean):
        return "-"
    mean, low, high = ("0" if end == 0 else f"{end:{form}}" for end in value)
    return f"{mean} (95%: {low} to {high})" if ends and not np.isnan(value.low) else mean


def number_format(metric: str) -> str:
    if spans_decades(metric):
        return ".1e"
    return ".4f" if metric in METRICS else ".4g"


def averaging_cell(row: Row, metrics: Iterable[str]) -> str:
    """Return the cell for the column AVERAGING."""
    asked = row.series.settings[0].options.mean
    own = [metric for metric in metrics if metric in row.finals]
    return f"{averaging.means(own, asked)}; {averaging.INTERVAL}" if own else ""


def cost_text(passes: float | None, budget: float | None) -> str:
    if passes is None:
        return "-"
    return f"missed in {budget:.4g}" if np.isinf(passes) else f"{passes:.4g}"


def csv_text(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_cell, line) for line in lines)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # a spreadsheet would run =1+1 as a formula
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    return None if isinstance(value, float) and np.isnan(value) else value


def summary_csv(table: Table) -> str:
    keys = ("problem", "algo", "sampler", "mode")
    costs = [(axis, accuracy) for accuracy in ACCURACIES for axis in COST_AXES]
    header = ["dataset", "method", *keys, "best_lr", "best_at_edge", "diverged_lrs", "seeds"]
    header += ["best_setting", "timed_on"]
    header += [metric + end for metric in table.metrics for end in ("", "_low", "_high")]
    header += [*(f"{axis}_to_{accuracy:.0e}" for axis, accuracy in costs), "passes", "budget"]
    lines = []
    for row in table.rows:
        series = row.series
        cells = [row.panel.title, series.label, *(series.config[key] for key in keys), row.lr]
        cells += [series.best_at_edge, row.diverged_steps, row.seeds or None]
        cells += [row.setting, row.timing]
        cells += [end for metric in table.metrics for end in row.finals.get(metric, [None] * 3)]
        cells += [*map(row.costs.get, costs), reached(row), row.budget]
        lines.append([*cells, row.note, row.unconfirmed_steps, averaging_cell(row, table.metrics)])
    header += ["note", "unconfirmed_lrs", AVERAGING]
    terms = [", ".join(term_words(row.series.config)) for row in table.rows]
    if any(terms):
        header, lines = (
            [*header, "term"],
            [[*line, t] for line, t in zip(lines, terms, strict=True)],
        )
    return csv_text(header, lines)


def data_frame(table: Table) -> "pd.DataFrame":
    from shufflevr.report.legible import LegibleFrame

    def cells(row: Row) -> list[Any]:
        series = row.series
        names = [row.panel.title, series.label, series.record.algo or series.config["algo"]]
        means = [row.finals[m].mean if m in row.finals else np.nan for m in table.metrics]
        lr = np.nan if row.lr is None else row.lr
        cost = [reached(row), row.budget] if table.target else []
        return [
            *names,
            lr,
            row.setting,
            series.best_at_edge,
            row.seeds,
            *cost,
            *means,
            row.note,
            averaging_cell(row, table.metrics),
        ]

    header = ["problem", "method", "algo", "lr", "setting", "at_edge", "seeds"]
    header += ["passes", "budget"] if table.target else []
    return LegibleFrame(
        map(cells, table.rows), columns=[*header, *table.metrics, "note", AVERAGING]
    )


def best_text(row: Row, *, note: bool = True) -> str:
    text = (row.setting or "none") + (" (edge)" if row.series.best_at_edge else "")
    return f"{text} ({row.note})" if row.note and note else text


def final_text(row: Row, metric: str, *, ends: bool = True) -> str:
    best = row.series.best
    if best and metric in row.finals and best.is_at_the_floor(metric):
        return AT_THE_FLOOR
    return shown(row.finals.get(metric), number_format(metric), ends=ends)


def final_table(table: Table, options: Options) -> str:
    metrics, target, lines = table.columns(options.metrics, own=True), table.target, []
    for row in table.rows:
        names = [row.panel.title, row.series.label, best_text(row), row.seeds or "-"]
        values = [final_text(row, metric) for metric in metrics]
        cost = [cost_text(row.passes, row.budget)] if target else []
        lines.append([*names, *cost, *values, row.diverged_steps])
    header = ["Data", "Method", "Step size", "Seeds", *([f"Passes to {target}"] if target else [])]
    body = markdown_table(
        [*map(escape, [*header, *map(table.name, metrics)]), "Diverged at"], lines
    )
    legend = [table.tuning]
    if any(row.seeds > 1 for row in table.rows):
        legend.append(f"{averaging.means(metrics, options.mean)}, with {averaging.INTERVAL}")
        legend += [averaging.COSTS] if target else []
    return f"{body}\n\n{escape('. '.join(legend))}."


def _reached(row: Row, accuracy: float) -> str:
    if ("epochs", accuracy) not in row.costs:
        return "-"
    seconds = row.costs.get(("seconds", accuracy))
    return f"{row.costs['epochs', accuracy]:.1f} / {'-' if seconds is None else f'{seconds:.3g}'}"


def timing_table(table: Table) -> list[str]:
    """Return the epochs and the seconds to each accuracy that some method reached, if any did."""
    met = [each for each in ACCURACIES if any(("epochs", each) in r.costs for r in table.rows)]
    costs = [
        [row.panel.title, row.series.label, *(_reached(row, t) for t in met), row.timing or "-"]
        for row in table.rows
    ]
    body = markdown_table(["Data", "Method", *(f"{t:.0e}" for t in met), "Timed on"], costs)
    legend = f"{table.tuning}. {averaging.COSTS}, and a dash means that one did not get there."
    title = f"## Epochs / seconds to a given {table.name('grad_norm_sq')}"
    return [title, body, escape(legend)] if met else []

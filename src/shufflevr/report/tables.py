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
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")


def escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([escape(str(cell)) for cell in row] for row in rows)]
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


def best_text(row: Row) -> str:
    text = (row.setting or "none") + (" (edge)" if row.series.best_at_edge else "")
    return f"{text} ({row.note})" if row.note else text


def final_table(table: Table, options: Options) -> str:
    metrics, target, lines = table.columns(options.metrics, own=True), table.target, []
    for row in table.rows:
        names = [row.panel.title, row.series.label, best_text(row), row.seeds or "-"]
        values = [shown(row.finals.get(m), number_format(m)) for m in metrics]
        cost = [cost_text(row.passes, row.budget)] if target else []
        lines.append([*names, *cost, *values, row.diverged_steps])
    header = ["Data", "Method", "Best step", "Seeds", *([f"Passes to {target}"] if target else [])]
    body = markdown_table([*map(escape, (*header, *metrics)), "Diverged steps"], lines)
    legend = f"{averaging.means(metrics, options.mean)}, with {averaging.INTERVAL} of each mean."
    return f"{body}\n\n{escape(f'{legend} {averaging.COSTS}.' if target else legend)}"


def _reached(row: Row, accuracy: float) -> str:
    if ("epochs", accuracy) not in row.costs:
        return "-"
    seconds = row.costs.get(("seconds", accuracy))
    return f"{row.costs['epochs', accuracy]:.1f} / {'-' if seconds is None else f'{seconds:.3g}'}"


def _about_unconfirmed_steps(table: Table) -> list[str]:
    found = [
        f"{row.series.label} on {row.panel.title} at {row.unconfirmed_steps}"
        for row in table.rows
        if row.unconfirmed_steps
    ]
    text = (
        "Unconfirmed steps, at which the reference implementation may end otherwise: "
        f"{'; '.join(found)}."
    )
    return [escape(text)] if found else []


def summary_tables(table: Table, options: Options) -> list[str]:
    costs = [
        [r.panel.title, r.series.label, *(_reached(r, t) for t in ACCURACIES), r.timing or "-"]
        for r in table.rows
    ]
    return [
        "## Final values at the best step",
        final_table(table, options),
        "(edge): the best step is the smallest or largest tried, so a wider grid may do better.",
        *_about_unconfirmed_steps(table),
        "## Epochs / seconds to a given grad_norm_sq",
        markdown_table(["Data", "Method", *(f"{t:.0e}" for t in ACCURACIES), "Timed on"], costs),
        "Arithmetic means over seeds. A dash means that some seed did not get there. Runs that "
        "skip idle steps show no seconds. A share is the bundle's time over its number of runs, "
        "which is less than a run takes alone.",
    ]

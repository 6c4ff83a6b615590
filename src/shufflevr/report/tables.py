"""summary.csv and the tables of report.md. A user's text stays text in both."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from shufflevr.report.options import METRICS, X_AXES
from shufflevr.report.panels import Panel, Series, step_text
from shufflevr.report.statistics import Interval, diagnostics_in

ACCURACIES = (1e-8, 1e-16, 1e-24)  # of grad_norm_sq
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")


def escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([escape(str(cell)) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def shown(value: Interval | None, form: str = ".1e", *, ends: bool = True) -> str:
    if value is None:
        return "-"
    with_ends = ends and not np.isnan(value.low)
    text = f"{value.mean:{form}}"
    return f"{text} ({value.low:{form}} to {value.high:{form}})" if with_ends else text


def finals_of(panels: Sequence[Panel]) -> list[str]:
    settings = [series.settings[0] for panel in panels for series in panel.series]
    metrics = [*METRICS, *diagnostics_in([setting.runs[0].history for setting in settings])]
    return [metric for metric in metrics if any(setting.has(metric) for setting in settings)]


def final_of(series: Series, metric: str) -> Interval | None:
    return series.best.final(metric) if series.best and series.best.has(metric) else None


def _diverged_steps(series: Series) -> str:
    return " ".join(
        step_text(s.runs[0]) if isinstance(s.config["lr"], str) else f"{s.lr:g}"
        for s in series.steps
        if s.diverged
    )


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # a spreadsheet would run =1+1 as a formula
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    return None if isinstance(value, float) and np.isnan(value) else value


def _summary_row(panel: Panel, series: Series, finals: list[str]) -> dict[str, Any]:
    best = series.best
    row: dict[str, Any] = {"dataset": panel.title, "method": series.label}
    row |= {key: series.config[key] for key in ("problem", "algo", "sampler", "mode")}
    row |= {"best_lr": None, "best_at_edge": series.best_at_edge}
    row["diverged_lrs"] = _diverged_steps(series)
    row |= dict.fromkeys(("seeds", "best_setting", "timed_on"))
    if best:
        row.update(best_lr=best.lr, seeds=len(best.runs))
        row.update(best_setting=best.text, timed_on=best.timing)
    for metric in finals:
        ends = final_of(series, metric) or (None, None, None)
        row |= dict(zip((metric, f"{metric}_low", f"{metric}_high"), ends, strict=True))
    for target in ACCURACIES:
        for name, (column, _) in X_AXES.items():
            cost = best.cost(column, target) if best else None
            row[f"{name}_to_{target:.0e}"] = cost.mean if cost else None
    return row


def summary_csv(panels: Sequence[Panel]) -> str:
    finals = finals_of(panels)
    rows = [_summary_row(panel, series, finals) for panel in panels for series in panel.series]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [rows[0], *(map(_cell, row.values()) for row in rows)]
    )
    return text.getvalue()


def best_rows(panels: Sequence[Panel]) -> list[dict[str, Any]]:
    rows, finals = [], finals_of(panels)
    for panel in panels:
        for series in panel.series:
            best = series.best
            row: dict[str, Any] = {"problem": panel.title, "method": series.label}
            row["algo"] = series.record.algo or series.config["algo"]
            row["lr"], row["setting"] = (best.lr, best.text) if best else (np.nan, None)
            row["at_edge"], row["seeds"] = series.best_at_edge, len(best.runs) if best else 0
            for metric in finals:
                value = final_of(series, metric)
                row[metric] = value.mean if value else np.nan
            rows.append(row)
    return rows


def best_text(series: Series) -> str:
    if series.best is None:
        return "none"
    return f"{series.best.text} (edge)" if series.best_at_edge else series.best.text


def columns_of(panels: Sequence[Panel], chosen: Sequence[str] | None) -> list[str]:
    finals = finals_of(panels)
    spare = {"distance_sq", "loss"} if "loss_residual" in finals else set()
    usual = [metric for metric in finals if metric in METRICS and metric not in spare]
    return [m for m in chosen or () if m in finals] or usual


def final_table(panels: Sequence[Panel], chosen: Sequence[str] | None) -> str:
    finals, rows = columns_of(panels, chosen), []
    for panel in panels:
        for series in panel.series:
            values = [
                shown(final_of(series, m), ".4f" if m in panel.linear else ".1e") for m in finals
            ]
            seeds = len(series.best.runs) if series.best else "-"
            names = [panel.title, series.label, best_text(series), seeds]
            rows.append([*names, *values, _diverged_steps(series)])
    return markdown_table(
        ["Data", "Method", "Best step", "Seeds", *map(escape, finals), "Diverged steps"], rows
    )


def _reached(series: Series, target: float) -> str:
    if series.best is None:
        return "-"
    epochs, seconds = (series.best.cost(column, target) for column in ("epoch", "seconds"))
    return f"{epochs.mean:.1f} / {seconds.mean:.3g}" if epochs and seconds else "-"


def summary_tables(panels: Sequence[Panel], chosen: Sequence[str] | None) -> list[str]:
    costs = [
        [
            panel.title,
            s.label,
            *(_reached(s, t) for t in ACCURACIES),
            s.best.timing if s.best else "-",
        ]
        for panel in panels
        for s in panel.series
    ]
    return [
        "## Final values at the best step",
        final_table(panels, chosen),
        "(edge): the best step is the smallest or largest tried, so a wider grid may do better.",
        "## Epochs / seconds to a given grad_norm_sq",
        markdown_table(["Data", "Method", *(f"{t:.0e}" for t in ACCURACIES), "Timed on"], costs),
        "Means over seeds. A dash means that some seed did not get there. A share is the bundle's "
        "time over its number of runs, which is less than a run takes alone.",
    ]

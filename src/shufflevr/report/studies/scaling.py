"""The work to reach a fixed residual against n, exact beside inexact."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shufflevr.report import layout, style
from shufflevr.report.options import Options
from shufflevr.report.panels import Panel
from shufflevr.report.places import grouped
from shufflevr.report.statistics import Interval
from shufflevr.report.tables import markdown_table

_COSTS = {"grad_evals": "Gradient evaluations", "seconds": "Seconds"}


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    target = panels[0].config["stop_residual"]
    found = [
        (s.label, s.best)
        for p in panels
        for s in p.series
        if s.best and s.best.has("loss_residual")
    ]
    if target is None or not found:
        return []
    figure, axes = layout.grid(1, 2)
    looks, rows = style.looks(label for label, _ in found), []
    for label, entries in grouped(found, lambda entry: entry[0]).items():
        settings = sorted((setting for _, setting in entries), key=lambda s: s.record.n)
        sizes = [setting.record.n for setting in settings]
        costs = {
            column: Interval(
                *np.transpose(
                    [s.cost(column, target, "loss_residual") or (np.nan,) * 3 for s in settings]
                )
            )
            for column in ("epoch", *_COSTS)
        }
        for cell, (column, caption) in zip(axes[0], _COSTS.items(), strict=True):
            style.draw(
                cell,
                sizes,
                Interval(costs[column].mean, np.nan, np.nan),
                style.literal(label),
                looks[label],
            )
            cell.set(xscale="log", yscale="log", xlabel="Rows n", ylabel=f"{caption} to {target:g}")
        for k, setting in enumerate(settings):
            epochs, evaluations, seconds = (cost.mean[k] for cost in costs.values())
            per_epoch = f"{1000 * seconds / epochs:.3g}" if epochs else "-"
            sizes_shown = [f"{setting.record.n:,}", f"{setting.record.m:,}"]
            rows.append(
                [
                    label,
                    *sizes_shown,
                    f"{epochs:.0f}",
                    f"{evaluations:.3g}",
                    f"{seconds:.3g}",
                    per_epoch,
                    setting.timing,
                ]
            )
    axes[0, 0].legend()
    return [
        f"## The work to reach a residual of {target:g}",
        style.publish(figure, folder, "scaling"),
        markdown_table(
            ["Method", "n", "m", "Epochs", *_COSTS.values(), "ms per epoch", "Timed on"], rows
        ),
    ]

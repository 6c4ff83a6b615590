"""The noise floor of inexact mode against m, beside the theorem's bound."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shufflevr.report.figures import layout, style
from shufflevr.report.tables import markdown_table, shown
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Setting
from shufflevr.study.statistics import Interval, interval


def _late_mean(setting: Setting, metric: str) -> Interval:
    """Average the last third of the epochs. The bound is on an expectation, so no logarithm."""
    if not setting.has(metric):
        return Interval(np.nan, np.nan, np.nan)
    values = setting.values(metric)
    return interval(values[:, 2 * values.shape[1] // 3 :].mean(axis=1))


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    figure, axes = layout.grid(1, len(panels))
    rows = []
    for cell, panel in zip(axes[0], panels, strict=True):
        methods = grouped((s.best for s in panel.series if s.best), lambda best: best.record.label)
        looks = style.looks(methods)
        for label, settings in methods.items():
            settings.sort(key=lambda setting: setting.record.m)
            sizes = [setting.record.m for setting in settings]
            floors = [_late_mean(setting, "loss_residual") for setting in settings]
            bounds = [_late_mean(setting, "residual_bound").mean for setting in settings]
            style.draw(
                cell, sizes, Interval(*np.transpose(floors)), style.literal(label), looks[label]
            )
            if not np.isnan(bounds).all():
                cell.plot(sizes, bounds, color="black", linestyle=":", label="bound")
            rows += [
                [
                    panel.title,
                    label,
                    f"{m:,}",
                    shown(floor, ".2e"),
                    *(
                        ["-"] * 2
                        if np.isnan(bound)
                        else [f"{bound:.3g}", f"{bound / floor.mean:,.0f}"]
                    ),
                ]
                for m, floor, bound in zip(sizes, floors, bounds, strict=True)
            ]
        cell.set(
            xscale="log",
            yscale="log",
            xlabel="Rows per epoch m",
            title=style.panel_title(panel, options),
        )
        cell.set_ylabel(f"Noise floor of {style.caption('loss_residual', options)}")
        if methods:
            cell.legend(title="Arithmetic means; 95% intervals", title_fontsize="small")
    return [
        "## The noise floor",
        style.publish(figure, folder, "batch_size"),
        markdown_table(["Data", "Method", "m", "Floor", "Bound", "Bound / floor"], rows),
        "Both are arithmetic means over seeds and over the last third of the epochs.",
    ]

"""How much the order of the rows matters, with the adjusted weights and without."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shufflevr.report.figures import layout, style
from shufflevr.report.figures.steps import draw_steps, final_score, how_averaged
from shufflevr.report.tables import escape, markdown_table
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series
from shufflevr.study.statistics import ROUNDING_FLOOR


def _spread(by_sampler: list[Series], lr: float) -> str:
    settings = [setting for series in by_sampler for setting in series.settings if setting.lr == lr]
    if failed := sum(bool(setting.lost) for setting in settings):
        return f"{failed} of {len(settings)} diverged"
    ends = [max(setting.final("grad_norm_sq").mean, ROUNDING_FLOOR) for setting in settings]
    return f"{np.ptp(np.log10(ends)):.3f}" if ends else "-"


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    every = [series for panel in panels for series in panel.series]
    algos = list(grouped(every, lambda series: series.config["algo"]))
    looks = style.looks(series.config["sampler"] for series in every)
    figure, axes = layout.grid(len(algos), len(panels))
    rows = []
    for column, panel in zip(axes.T, panels, strict=True):
        methods = grouped(panel.series, lambda series: series.config["algo"])
        for cell, algo in zip(column, algos, strict=True):
            if algo in methods:
                draw_steps(
                    cell,
                    f"{style.literal(algo)}: {style.panel_title(panel, options)}",
                    {s.config["sampler"]: s for s in methods[algo]},
                    looks,
                    final_score(),
                    options,
                )
        steps = sorted({setting.lr for series in panel.series for setting in series.settings})
        rows += [
            [panel.title, f"{lr:g}", *(_spread(methods.get(algo, []), lr) for algo in algos)]
            for lr in steps
        ]
    layout.shared_legend(figure, how_averaged(panels, final_score(), options))
    return [
        "## Does the order matter less with the weights?",
        style.publish(figure, folder, "samplers"),
        markdown_table(["Data", "Step", *(f"Spread of {escape(algo)}" for algo in algos)], rows),
        "The spread is the distance in decades between the best and the worst sampler's final "
        "grad_norm_sq, floored at 1e-26.",
    ]

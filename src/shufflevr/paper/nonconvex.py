"""The methods on non-convex problems, with a column for each problem and mode."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shufflevr.report.figures import style
from shufflevr.report.figures.curves import best_steps_figure
from shufflevr.study.grid_positions import grouped
from shufflevr.study.grouping import look_numbers
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    numbers = look_numbers(s.record.label for panel in panels for s in panel.series)
    columns = [
        Panel(
            f"{panel.config['problem']}, {mode} mode",
            [replace(s, label=s.record.label, number=numbers[s.record.label]) for s in found],
        )
        for panel in panels
        for mode, found in grouped(panel.series, lambda series: series.config["mode"]).items()
    ]
    figure = best_steps_figure(columns, options.changed(x="grad_evals", width=None), 0)
    return ["## Non-convex problems", style.publish(figure, folder, "nonconvex")]

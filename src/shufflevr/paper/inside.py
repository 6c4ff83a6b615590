"""The direction inside the epochs at every step size, with the first epoch's last rows enlarged."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from shufflevr.engine.columns import DIRECTION_METRICS
from shufflevr.report import typeset
from shufflevr.report.figures import inside, layout, style
from shufflevr.report.figures.curves import series_curve, with_step
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel
from shufflevr.study.statistics import Interval

_LAST_UPDATES = 60


def _draw_last_rows(
    axes: Axes, drawn: list[inside.InnerCurve], metric: str, options: Options
) -> None:
    for curve in drawn:
        positions, mean = inside.mean_over_seeds(curve, metric, options.band)
        first = curve.points[0]
        updates = np.max(first["step"][first["epoch"] == 0]) / (
            np.max(first["position"][first["epoch"] == 0]) or 1
        )
        to_come = (1 - positions) * updates
        late = (to_come > 0) & (to_come <= _LAST_UPDATES)
        inside.draw(axes, to_come[late], Interval(*(end[late] for end in mean)), curve)
    inside.finish(axes, metric, drawn, options)
    axes.set(xlabel="Updates left in the first epoch", xlim=(_LAST_UPDATES, 0))


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    """Return the study's figure. It includes diverged runs, which are its subject."""
    rows: dict[str, list[inside.InnerCurve]] = {}
    for panel in panels:
        for series in panel.series:
            for setting in series.settings:
                title = with_step(
                    style.panel_title(panel, options), typeset.step(setting.text, style.literal)
                )
                curve = series_curve(series, setting, options, step=False)
                rows.setdefault(title, []).extend(inside.with_inner_points([curve]))
    rows = {title: drawn for title, drawn in rows.items() if drawn}
    if not rows:
        return ["No run has inner points. Add inner_every=1."]
    length, error = DIRECTION_METRICS
    figure, axes = layout.grid(len(rows), 3, options.width)
    for (whole, last, errors), (title, drawn) in zip(axes, rows.items(), strict=True):
        inside.draw_epochs(whole, drawn, length, options)
        _draw_last_rows(last, drawn, length, options)
        inside.draw_epochs(errors, drawn, error, options)
        layout.set_title(whole, title)
    inside.add_legend(figure, [c for drawn in rows.values() for c in drawn], [length], options)
    return ["## The direction, at each step size", style.publish(figure, folder, "last_rows")]

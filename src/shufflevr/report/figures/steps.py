"""Error against step size."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shufflevr.inputs.keys import Keys
from shufflevr.report.figures import layout, style
from shufflevr.report.figures.curves import shade_rounding
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series, fate_of

Looks = dict[str, Keys]


def _step_axes(axes: Axes, labelled: dict[str, Series], caption: str) -> None:
    every = [setting.lr for series in labelled.values() for setting in series.steps] or [1.0]
    axes.set(xscale="log", yscale="log", xlim=(min(every) / 1.5, max(every) * 1.5))
    axes.set(xlabel=style.STEP, ylabel=f"{caption} {style.CAPTIONS['grad_norm_sq']}")
    layout.decade_ticks(axes.xaxis, most=4)
    layout.decade_ticks(axes.yaxis)


def draw_steps(
    axes: Axes, title: str, labelled: dict[str, Series], looks: Looks, *, math: bool = False
) -> None:
    """Draw the final error at each step. Diverged steps are marked in strips along the top.

    `title` is safe already.
    """
    strips = 0
    for label, series in labelled.items():
        steps, look = [setting.lr for setting in series.steps], looks[label]
        ends = [(np.nan,) * 3 if s.lost else s.final("grad_norm_sq") for s in series.steps]
        mean, low, high = np.reshape(ends, (-1, 3)).T
        style.line(axes, steps, mean, style.label(label, math=math), look)
        for setting, height in zip(series.steps, mean, strict=True):
            style.mark_rounding(axes, setting.lr, height, setting.rounding)
        limits = axes.dataLim.frozen()
        axes.vlines(steps, low, high, color=look["color"], linewidth=0.8)
        axes.dataLim = limits
        if failed := [setting.lr for setting in series.steps if setting.lost]:
            strips += 1
            style.mark_above(axes, failed, strips, look)
    _step_axes(axes, labelled, "Final")
    if strips:
        fate = fate_of([setting for series in labelled.values() for setting in series.steps])
        axes.plot([], [], "o", color="0.3", label=f"filled, above the frame: {fate}")
    layout.set_title(axes, title, pad=style.STRIP * (strips + 1.5))
    if not all(series.settings[0].is_ideal for series in labelled.values()):
        shade_rounding(axes)


def steps_figure(panels: Sequence[Panel], options: Options) -> Figure:
    """Final errors often lie on the rounding floor, so their geometric mean is drawn below."""
    figure, columns = layout.panel_grid(len(panels), 2, options.width)
    for (final, mean), panel in zip(columns, panels, strict=True):
        labelled = {series.label: series for series in panel.series if series.steps}
        looks = {series.label: style.look(series.number, series.style) for series in panel.series}
        draw_steps(final, style.panel_title(panel, options), labelled, looks, math=options.math)
        for label, series in labelled.items():
            areas = [np.nan if s.lost else 10**s.area for s in series.steps]
            mean.plot([setting.lr for setting in series.steps], areas, **looks[label])
        _step_axes(mean, labelled, "Mean")
    if options.width:
        layout.caption_once(figure)
    layout.shared_legend(figure)
    return figure

"""What each step size gives: first what chose the best one, and then the mean error of the run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shufflevr.report import averaging
from shufflevr.report.figures import layout, style
from shufflevr.report.figures.curves import shade_floor
from shufflevr.study.options import COSTS, Options, x_axis
from shufflevr.study.panels import Panel, Series, Setting, failure_text
from shufflevr.study.statistics import Interval, spans_decades
from shufflevr.support.inputs.keys import Keys

Looks = dict[str, Keys]
_GRADIENT = "grad_norm_sq"


class Score(NamedTuple):
    """What is drawn at each step. `of` gives None where a setting has no such value."""

    of: Callable[[Setting], Interval | None]
    metric: str


def final_score(metric: str = _GRADIENT) -> Score:
    def final(setting: Setting) -> Interval | None:
        return setting.final(metric) if setting.has(metric) else None

    return Score(final, metric)


def _step_score(panel: Panel, options: Options) -> Score:
    first = panel.series[0].settings[0]
    column = first.cost_column

    def cost(setting: Setting) -> Interval | None:
        target = setting.target
        return None if target is None else setting.cost(str(column), target, options.target_metric)

    metric = options.ranked_metric or ("loss" if first.criterion == "loss" else _GRADIENT)
    return Score(cost, column) if column else final_score(metric)


def _step_axes(axes: Axes, labelled: dict[str, Series], caption: str, *, log: bool) -> None:
    every = [setting.lr for series in labelled.values() for setting in series.steps] or [1.0]
    axes.set(xscale="log", xlim=(min(every) / 1.5, max(every) * 1.5))
    axes.set(xlabel=style.STEP, ylabel=caption)
    layout.decade_ticks(axes.xaxis, most=4)
    if not np.isfinite(axes.dataLim.intervaly).all():  # every point is above the frame
        axes.set_yticks([])
    elif log and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
        layout.decade_ticks(axes.yaxis)


def draw_steps(
    axes: Axes,
    title: str,
    labelled: dict[str, Series],
    looks: Looks,
    score: Score,
    options: Options,
) -> None:
    """Draw a score against the step size, with marks where it has none. `title` is escaped."""
    strips, unscored = 0, list[Setting]()
    for label, series in labelled.items():
        steps, look = [setting.lr for setting in series.steps], looks[label]
        scores = [None if setting.lost else score.of(setting) for setting in series.steps]
        mean, low, high = np.reshape([each or (np.nan,) * 3 for each in scores], (-1, 3)).T
        style.line(axes, steps, mean, style.label(label, math=options.math), look)
        for setting, height in zip(series.steps, mean, strict=True):
            style.mark_rounding(axes, setting.lr, height, setting.rounding)
        limits = axes.dataLim.frozen()
        axes.vlines(steps, low, high, color=look["color"], linewidth=0.8)
        axes.dataLim = limits
        if absent := [s for s, found in zip(series.steps, scores, strict=True) if found is None]:
            strips, unscored = strips + 1, unscored + absent
            style.mark_above(axes, [setting.lr for setting in absent], strips, look)
    settings = [series.settings[0] for series in labelled.values()]
    caption = f"Final {style.caption(score.metric, options, [s.record for s in settings])}"
    is_a_cost = score.metric in COSTS
    if is_a_cost and all(setting.cost_column for setting in settings):
        caption = f"{x_axis(score.metric)[1]} to the target"
    _step_axes(axes, labelled, caption, log=is_a_cost or spans_decades(score.metric))
    if strips:
        lacking = "missed" if is_a_cost else "not logged"
        reasons = [failure_text(unscored), "" if all(s.lost for s in unscored) else lacking]
        why = " or ".join(filter(None, reasons))
        axes.plot([], [], "o", color="0.3", label=f"filled, above the frame: {why}")
    layout.set_title(axes, title, pad=style.STRIP * (strips + 1.5))
    shade_floor(axes, score.metric, settings)


def how_averaged(panels: Sequence[Panel], score: Score, options: Options) -> str:
    seeds = [len(s.runs) for panel in panels for series in panel.series for s in series.steps]
    if max(seeds, default=1) == 1:
        return ""
    asked = "arithmetic" if score.metric in COSTS else options.mean
    return f"{averaging.means([score.metric], asked, seeds)}; bars: 95% intervals"


def steps_figure(panels: Sequence[Panel], options: Options) -> Figure:
    figure, columns = layout.panel_grid(len(panels), 2, options.width)
    for (above, below), panel in zip(columns, panels, strict=True):
        labelled = {series.label: series for series in panel.series if series.steps}
        looks = {series.label: style.look(series.number, series.style) for series in panel.series}
        title = style.panel_title(panel, options)
        score = _step_score(panel, options)
        draw_steps(above, title, labelled, looks, score, options)
        for label, series in labelled.items():
            areas = [np.nan if s.lost else 10**s.area for s in series.steps]
            below.plot([setting.lr for setting in series.steps], areas, **looks[label])
        caption = style.caption(_GRADIENT, options, [panel.record])
        _step_axes(below, labelled, f"Geometric mean of\n{caption} in the run", log=True)
    if options.width:
        layout.caption_once(figure)
    layout.shared_legend(figure, how_averaged(panels, score, options))
    return figure

"""Runs inside their epochs: the direction's length, its error as a gradient, and the progress."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shufflevr.engine.columns import DIRECTION_METRICS
from shufflevr.report import averaging
from shufflevr.report.figures import curves, layout, style
from shufflevr.runs.on_disk import read_inner_points
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Setting
from shufflevr.study.statistics import Interval, spans_decades
from shufflevr.support.errors import InputError

_MOST_MARKED_ENDS = 40


class InnerCurve(NamedTuple):
    label: str  # safe already
    look: dict[str, Any]
    setting: Setting
    points: list[dict[str, Any]]  # of each seed


def with_inner_points(drawn: Iterable[curves.Curve]) -> list[InnerCurve]:
    """Return the curves whose seeds all have inner points."""
    read = (InnerCurve(*curve, list(map(read_inner_points, curve.setting.runs))) for curve in drawn)
    return [curve for curve in read if all(curve.points)]


def inner_metrics(drawn: Sequence[InnerCurve], options: Options) -> list[str]:
    logged = {name for curve in drawn for name in curve.points[0]}
    progress = "loss_residual" if "loss_residual" in logged else "grad_norm_sq"
    return [name for name in options.metrics or () if name in logged] or [
        *DIRECTION_METRICS,
        progress,
    ]


def _averaged_as(metric: str) -> str:
    return "grad_norm_sq" if metric in DIRECTION_METRICS else metric


def mean_over_seeds(curve: InnerCurve, metric: str, band: str | None) -> tuple[Any, Interval]:
    """Return the positions that every seed has reached, and the mean there."""
    end = min(each["position"][-1] for each in curve.points)
    positions = max((each["position"] for each in curve.points), key=len)
    positions = positions[positions <= end]
    samples = []
    for each in curve.points:  # a seed whose epochs have other lengths gives its latest point
        latest = np.searchsorted(each["position"], positions, side="right") - 1
        samples.append(each[metric][np.maximum(latest, 0)])
    mean = curve.setting.samples_band(_averaged_as(metric), np.array(samples), band or "interval")
    if spans_decades(_averaged_as(metric)) and np.any(mean.mean > 0):
        # A log axis would drop the corners that are 0 from a band's outline, and join the others.
        mean = Interval(*(np.where(each > 0, each, np.nan) for each in mean))
    return positions, mean


def draw(axes: Axes, x: Any, mean: Interval, curve: InnerCurve) -> None:
    heights = np.where(np.abs(mean.mean) < curves.LARGEST_DRAWN, mean.mean, np.nan)
    ends = mean.low, np.minimum(mean.high, curves.LARGEST_DRAWN)
    style.draw(axes, x, Interval(heights, *ends), curve.label, curve.look)


def finish(axes: Axes, metric: str, drawn: Sequence[InnerCurve], options: Options) -> None:
    if spans_decades(_averaged_as(metric)) and axes.dataLim.y1 > 0:
        axes.set_yscale("log", nonpositive="mask")
        layout.decade_ticks(axes.yaxis)
    axes.set_xlabel(style.x_caption("Epochs", options))
    axes.set_ylabel(style.caption(metric, options, [curve.setting.record for curve in drawn]))
    axes.margins(x=0.01)


def draw_epochs(axes: Axes, drawn: Sequence[InnerCurve], metric: str, options: Options) -> None:
    last = 0
    for curve in (each for each in drawn if metric in each.points[0]):
        positions, mean = mean_over_seeds(curve, metric, options.band)
        draw(axes, positions, mean, curve)
        last = max(last, int(positions[-1]) + 1)
    finish(axes, metric, drawn, options)
    if options.xlim:
        axes.set_xlim(*options.xlim)
    curves.apply_limits(axes, metric, options)
    left, right = axes.get_xlim()
    ends = [epoch for epoch in range(1, last + 1) if left <= epoch <= right + 0.02 * last]
    axes.grid(False, axis="x")
    for epoch in ends if len(ends) <= _MOST_MARKED_ENDS else ():
        axes.axvline(epoch, color="0.6", linewidth=0.7, zorder=1, label="end of an epoch")


def add_legend(
    figure: Figure, drawn: Sequence[InnerCurve], metrics: list[str], options: Options
) -> None:
    seeds, names = [len(curve.points) for curve in drawn], list(map(_averaged_as, metrics))
    remark = averaging.of_curves(names, options.mean, options.band, seeds)
    layout.shared_legend(figure, style.literal(remark))


def _figure(columns: dict[str, list[InnerCurve]], options: Options) -> Figure:
    every = [curve for drawn in columns.values() for curve in drawn]
    if not every:
        raise InputError(
            "No run to draw has inner points. That takes inner_every=10, say, a method that "
            "updates along a direction, and in a study a step size that does not diverge."
        )
    metrics = inner_metrics(every, options)
    with style.styled(options):
        figure, stacks = layout.panel_grid(len(columns), len(metrics), options.width)
        for stack, (title, drawn) in zip(stacks, columns.items(), strict=True):
            for axes, metric in zip(stack, metrics, strict=True):
                draw_epochs(axes, drawn, metric, options)
            layout.set_title(stack[0], title)
        add_legend(figure, every, metrics, options)
    return figure


def runs_figure(named: Sequence[tuple[str, Setting]], title: str = "") -> Figure:
    with style.styled():
        drawn = with_inner_points(curves.named_curves(named))
    options = Options().settled([], min(len(setting.runs) for _, setting in named))
    return _figure({style.literal(title): drawn}, options)


def best_steps_figure(panels: Sequence[Panel], options: Options) -> Figure:
    columns: dict[str, list[InnerCurve]] = {}
    with style.styled(options):
        for panel in panels:
            drawn = columns.setdefault(style.panel_title(panel, options), [])
            drawn += with_inner_points(
                curves.series_curve(series, series.best, options, step=len(panels) == 1)
                for series in panel.series
                if series.best
            )
    return _figure({title: drawn for title, drawn in columns.items() if drawn}, options)

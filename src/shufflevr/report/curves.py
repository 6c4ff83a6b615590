"""Convergence curves: of single runs, of each method at its best step, and beside their bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shufflevr.report import style
from shufflevr.report.grouping import Panel, Setting, grouped
from shufflevr.report.options import X_AXES, Options
from shufflevr.report.statistics import (
    ROUNDING_FLOOR,
    Interval,
    diagnostics_in,
    linear_metrics,
    residual_floor,
)
from shufflevr.runs import is_reserved

BOUNDS = {"loss_residual": "residual_bound", "mean_grad_norm_sq": "mean_grad_norm_sq_bound"}
_LARGEST_DRAWN = 1e100  # a log axis that reaches 1e308 overflows when it is padded
_MOST_ACROSS = 4
_OPENING = 0.15  # of a run: the first fall, which all methods share and which dwarfs the rest


def with_step(label: str, step: str) -> str:
    return f"{label} (\N{GREEK SMALL LETTER ETA} = {step})"


def metrics_shown(columns: set[str], chosen: Sequence[str] | None = None) -> list[str]:
    second = "loss_residual" if "loss_residual" in columns else "loss"
    usual = [
        name for name in ("grad_norm_sq", second, "test_loss", "test_accuracy") if name in columns
    ]
    return [name for name in chosen or () if name in columns] or usual


def label_axes(axes: Axes, metric: str, x: str, *, linear: bool = False) -> None:
    """Call it once the curves are drawn."""
    axes.set_yscale("linear" if linear else "log")
    axes.set(xlabel=X_AXES[x][1], ylabel=style.caption(metric))
    axes.margins(x=0.01)
    axes.locator_params(axis="x", integer=x == "epochs", nbins="auto")
    axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    _focus(axes, metric)


def _focus(axes: Axes, metric: str) -> None:
    """Set the vertical limits by the part of the curves that tells the methods apart."""
    drawn = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    curves = [finite for curve in drawn if len(finite := curve[np.isfinite(curve)])]
    if not curves:
        return
    if axes.get_yscale() == "linear":
        opening = _OPENING if is_reserved(metric) else 0.0
        late = np.concatenate([curve[int(opening * len(curve) + 0.5) :] for curve in curves])
        pad = 0.08 * np.ptp(late) or 0.01 * max(abs(late[0]), 1e-3)
        low, high = late.min() - pad, late.max() + pad
        most = 1.0 + 0.2 * pad if metric == "test_accuracy" else np.inf
        axes.set_ylim(max(low, -0.2 * pad) if late.min() >= 0 else low, min(high, most))
    elif len(shown := np.concatenate([curve[curve > 0] for curve in curves])):
        low, high = np.log10([shown.min(), shown.max()])
        start = max(curve[0] for curve in curves)
        if start > 0 and is_reserved(metric):
            high = min(high, np.log10(start) + 4)  # a blow-up leaves the frame
        pad = 0.04 * (high - low) or 0.5
        axes.set_ylim(10 ** max(low - pad, -320.0), 10 ** (high + pad))
        style.decade_ticks(axes.yaxis)


def shade_rounding(axes: Axes, floor: float = ROUNDING_FLOOR) -> None:
    bottom, top = axes.get_ylim()
    if bottom < floor:
        axes.axhspan(bottom, floor, color="0.94", zorder=0, label="rounding floor")
        axes.set_ylim(bottom, top)


def _draw_bound(axes: Axes, x: Any, bound: Any, label: str, look: dict[str, Any]) -> None:
    filled = look | {"linestyle": ":", "markerfacecolor": look["color"], "markersize": 3}
    style.draw(axes, x, Interval(bound, np.nan, np.nan), f"{label}: bound", filled)


@style.styled()
def histories_figure(
    named: Sequence[tuple[str, dict[str, Any]]], x: str, title: str = "", *, floor: bool = True
) -> Figure:
    columns = {name for _, history in named for name in history}
    metrics = metrics_shown(columns)
    if "mean_grad_norm_sq" in columns:
        metrics.append("mean_grad_norm_sq")
    histories = [history for _, history in named]
    metrics, linear = metrics + diagnostics_in(histories), linear_metrics(histories)
    across = min(len(metrics), _MOST_ACROSS)
    figure, axes = style.grid(math.ceil(len(metrics) / across), across)
    for unused in axes.flat[len(metrics) :]:
        unused.set_axis_off()
    looks = style.looks(label for label, _ in named)
    for panel, metric in zip(axes.flat, metrics, strict=False):
        for label, history in (entry for entry in named if metric in entry[1]):
            where, values, text = history[X_AXES[x][0]], history[metric], style.literal(label)
            values = np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)
            if metric not in linear:
                values[values <= 0] = np.nan
            style.draw(panel, where, Interval(values, np.nan, np.nan), text, looks[label])
            if BOUNDS.get(metric) in history:
                _draw_bound(panel, where, history[BOUNDS[metric]], text, looks[label])
        label_axes(panel, metric, x, linear=metric in linear)
    if floor:
        shade_rounding(axes[0, 0])
    style.shared_legend(figure)
    figure.suptitle(style.literal(title), fontsize=10)
    return figure


def _legend_entries(panels: Sequence[Panel], options: Options) -> dict[str, str]:
    """One legend serves all panels, so it names a method's step only if they share it."""
    entries = {}
    for label, alike in grouped((s for p in panels for s in p.series), lambda s: s.label).items():
        bests = [series.best for series in alike if series.best]
        text, steps = style.label(label, math=options.math), {best.text for best in bests}
        if len(panels) == 1 and steps:
            text = with_step(text, style.literal(*steps))
        if options.x == "seconds" and bests:
            text += f" [{'; '.join(dict.fromkeys(best.timing for best in bests))}]"
        entries[label] = text
    return entries


def draw_panel(
    axes: Axes, panel: Panel, metric: str, panels: Sequence[Panel], options: Options, first: int = 0
) -> None:
    """Draw each method at its best setting from epoch `first`, as one of `panels`."""
    entries = _legend_entries(panels, options)
    looks, bests = style.looks(entries), [series.best for series in panel.series if series.best]
    for series in panel.series:
        best, text, look = series.best, entries[series.label], looks[series.label]
        if best is None or best.diverged:
            axes.plot([], [], label=f"{text}: diverged on {style.literal(panel.title)}", **look)
        elif best.has(metric):
            shown = best.values("epoch")[0] >= first
            where = best.values(X_AXES[options.x][0]).mean(axis=0)[shown]
            ends = (
                np.minimum(end[shown], _LARGEST_DRAWN) for end in best.band(metric, options.band)
            )
            style.draw(axes, where, Interval(*ends), text, look)
    label_axes(axes, metric, options.x, linear=metric in panel.linear)
    if not all(best.is_ideal for best in bests):
        if metric == "grad_norm_sq":
            shade_rounding(axes)
        elif metric == "loss_residual" and panel.result["mu"]:
            shade_rounding(axes, residual_floor(panel.result["mu"]))


def best_steps_figure(panels: Sequence[Panel], options: Options, first_epoch: int) -> Figure:
    """The paper's layout: a column per problem, and a row per metric."""
    metrics = [
        metrics_shown(
            {n for s in panel.series for n in s.settings[0].runs[0].history}, options.metrics
        )
        for panel in panels
    ]
    count = max(map(len, metrics))
    if len(panels) == 1 and options.width == "page":  # one tall column would fill the page
        figure, axes = style.grid(1, count, options.width)
        axes = axes.T
    else:
        figure, axes = style.grid(count, len(panels), options.width)
    for column, panel, names in zip(axes.T, panels, metrics, strict=True):
        for cell, metric in zip(column, names, strict=False):
            draw_panel(cell, panel, metric, panels, options, first_epoch)
        for unused in column[len(names) :]:
            unused.set_axis_off()
        column[0].set_title(style.literal(panel.title), wrap=True)
    if options.width:  # space is short, so say each thing once
        for cell in figure.axes:
            place: Any = cell.get_subplotspec()
            cell.set_xlabel(cell.get_xlabel() if place.is_last_row() else "")
            if (
                len(panels) > 1
                and not place.is_first_col()
                and metrics.count(metrics[0]) == len(metrics)
            ):
                cell.set_ylabel("")
    style.shared_legend(figure)
    return figure


def bounded(panel: Panel) -> list[tuple[str, Setting]]:
    """Return each series' largest step that meets a theorem's conditions."""
    found = [
        (series.label, [s for s in series.settings if any(map(s.has, BOUNDS.values()))])
        for series in panel.series
    ]
    return [(label, settings[-1]) for label, settings in found if settings]


def bounds_figure(panels: Sequence[Panel], options: Options) -> Figure:
    """The theorems bound expectations, so these are plain means over seeds."""
    shown, x = [bounded(panel) for panel in panels], options.x
    metrics = [m for m in BOUNDS if any(s.has(BOUNDS[m]) for found in shown for _, s in found)]
    figure, axes = style.grid(len(metrics), len(panels), options.width)
    looks = style.looks(label for found in shown for label, _ in found)
    for column, panel, found in zip(axes.T, panels, shown, strict=True):
        for cell, metric in zip(column, metrics, strict=False):
            for label, setting in (entry for entry in found if entry[1].has(BOUNDS[metric])):
                names = (X_AXES[x][0], metric, BOUNDS[metric])
                where, mean, bound = (setting.values(name).mean(axis=0) for name in names)
                text = style.label(label, math=options.math)
                entry = f"{text} [{setting.timing}]" if x == "seconds" else text
                style.draw(cell, where, Interval(mean, np.nan, np.nan), entry, looks[label])
                _draw_bound(cell, where, bound, text, looks[label])
            label_axes(cell, metric, x)
        steps = " and ".join(dict.fromkeys(setting.text for _, setting in found))
        column[0].set_title(style.literal(with_step(panel.title, steps)), wrap=True)
    style.shared_legend(figure)
    return figure

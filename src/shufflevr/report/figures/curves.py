"""Convergence curves: of single runs, of each method at its best step, and beside their bounds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FormatStrFormatter

from shufflevr.engine.columns import is_reserved
from shufflevr.report import averaging, typeset
from shufflevr.report.figures import layout, style
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import X_AXES, Options, x_axis
from shufflevr.study.panels import Panel, Series, Setting
from shufflevr.study.statistics import (
    ROUNDING_FLOOR,
    Interval,
    diagnostics_in,
    linear_metrics,
    residual_floor,
)
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import key_name

BOUNDS = {"loss_residual": "residual_bound", "mean_grad_norm_sq": "mean_grad_norm_sq_bound"}
CUT_IN_PASSES = ("passes", "grad_evals")
LARGEST_DRAWN = 1e100  # a log axis that reaches 1e308 overflows when it is padded
_DECADES_OF_BLOW_UP = 4  # a curve that rises further leaves the frame
_OPENING = 0.15  # of a run: the first fall, which all methods share and which dwarfs the rest


def with_step(label: str, step: str) -> str:
    if step in ("-", "--"):  # a solver has none
        return label
    return f"{label} (\N{GREEK SMALL LETTER ETA} = {step})"


def metrics_shown(columns: set[str], chosen: Sequence[str] | None = None) -> list[str]:
    second = "loss_residual" if "loss_residual" in columns else "loss"
    usual = [
        name for name in ("grad_norm_sq", second, "test_loss", "test_accuracy") if name in columns
    ]
    return [name for name in chosen or () if name in columns] or usual


def label_axes(axes: Axes, metric: str, x: str, *, linear: bool = False) -> None:
    """Call it once the curves are drawn."""
    heights = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    linear = linear or not any((each > 0).any() for each in heights)
    axes.set_yscale("linear" if linear else "log")
    axes.set(xlabel=style.literal(x_axis(x)[1]), ylabel=style.caption(metric))
    axes.margins(x=0.01)
    axes.locator_params(axis="x", integer=x in ("epochs", "grad_evals"), nbins="auto")
    is_large = x in ("epochs", "grad_evals") or (x not in X_AXES and axes.get_xlim()[1] > 1e4)
    # A common power of ten would stand where the caption does.
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if is_large else FormatStrFormatter("%g"))
    if linear:
        axes.yaxis.set_major_formatter(FormatStrFormatter("%.6g"))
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
            high = min(high, np.log10(start) + _DECADES_OF_BLOW_UP)
        pad = 0.04 * (high - low) or 0.5
        axes.set_ylim(10 ** max(low - pad, -320.0), 10 ** (high + pad))
        layout.decade_ticks(axes.yaxis)


def shade_rounding(axes: Axes, floor: float = ROUNDING_FLOOR) -> None:
    bottom, top = axes.get_ylim()
    if bottom < floor and axes.get_yscale() == "log":
        axes.axhspan(bottom, floor, color="0.94", zorder=0, label="rounding floor")
        axes.set_ylim(bottom, top)


def _draw_bound(axes: Axes, x: Any, bound: Any, label: str, look: dict[str, Any]) -> None:
    filled = look | {"linestyle": ":", "markerfacecolor": look["color"], "markersize": 3}
    style.draw(axes, x, Interval(bound, np.nan, np.nan), f"{label}: bound", filled)


def _places(setting: Setting, options: Options) -> Any:
    return setting.values(x_axis(options.x)[0]).mean(axis=0)


def longest_curve(panels: Sequence[Panel], options: Options) -> float:
    """Return the longest curve's length, in the unit of report.first_epoch."""
    column = "passes" if options.x in CUT_IN_PASSES else "epoch"
    settings = (s.best or s.settings[0] for panel in panels for s in panel.series)
    return max((s.finals(column).max() for s in settings if s.has(column)), default=0)


def _cut(settings: Sequence[Setting], options: Options, first: int) -> float:
    """Return the place on the x axis from which all curves are drawn."""
    if first == 0 or not settings:
        return -np.inf
    if options.x == "grad_evals":
        return first * settings[0].record.n
    if options.x in ("epochs", "passes"):
        return first
    late = (_places(s, options)[s.values("epoch")[0] >= first] for s in settings)
    return min((places[0] for places in late if len(places)), default=np.inf)


def how_averaged(settings: Sequence[Setting], metrics: Sequence[str], options: Options) -> str:
    seeds = [len(setting.runs) for setting in settings]
    return style.literal(averaging.of_curves(metrics, options.mean, options.band, seeds))


def _draw_setting(
    axes: Axes, setting: Setting, metric: str, options: Options, cut: float, *line: Any
) -> Any:
    """Draw the mean over seeds from `cut` on, and return its places along the x axis."""
    places = _places(setting, options)
    shown = ~(places < cut)
    if not shown.any():
        return places[shown]
    where = places[shown]
    mean, low, high = (end[shown] for end in setting.band(metric, options.band or "interval"))
    mean = np.where(np.abs(mean) < LARGEST_DRAWN, mean, np.nan)
    if metric not in setting.linear and (mean > 0).any():
        mean[mean <= 0] = np.nan  # it has no logarithm
    style.draw(axes, where, Interval(mean, low, np.minimum(high, LARGEST_DRAWN)), *line)
    if len(drawn := np.flatnonzero(np.isfinite(mean))):
        middle = drawn[len(drawn) // 2]  # the ends may lie on the frame
        style.mark_rounding(axes, where[middle], mean[middle], setting.rounding)
    return where


@style.styled()
def histories_figure(named: Sequence[tuple[str, Setting]], x: str, title: str = "") -> Figure:
    """Draw some runs, or means over some, with the metrics side by side."""
    histories = [run.history for _, setting in named for run in setting.runs]
    columns, linear = {name for h in histories for name in h}, linear_metrics(histories)
    metrics = metrics_shown(columns) + [m for m in diagnostics_in(histories) if m != x]
    if "mean_grad_norm_sq" in columns:
        metrics.append("mean_grad_norm_sq")
    figure, cells = layout.panel_grid(len(metrics), 1, None)
    looks = style.looks(label for label, _ in named)
    options = Options(x=x).settled([], min(len(setting.runs) for _, setting in named))
    timings, common = _timings(named, options)
    for (axes,), metric in zip(cells, metrics, strict=True):
        for label, setting in (
            entry for entry in named if entry[1].has(metric) and entry[1].has(x_axis(x)[0])
        ):
            text, setting = style.literal(label) + timings[label], replace(setting, linear=linear)
            where = _draw_setting(axes, setting, metric, options, -np.inf, text, looks[label])
            if metric in BOUNDS and setting.has(BOUNDS[metric]):
                bound = setting.values(BOUNDS[metric]).mean(axis=0)
                _draw_bound(axes, where, bound, text, looks[label])
        label_axes(axes, metric, x, linear=metric in linear)
    if not all(setting.is_ideal for _, setting in named):
        shade_rounding(cells[0][0])
    layout.shared_legend(figure, how_averaged([s for _, s in named], metrics, options), common)
    figure.suptitle(style.literal(title), fontsize=10)
    return figure


def _timings(
    named: Sequence[tuple[str, Setting]], options: Options
) -> tuple[dict[str, str], str | None]:
    """Say which code the seconds are from: after each label, or once if it is the same for all."""
    notes = {
        label: "; ".join(dict.fromkeys(setting.timing for _, setting in found))
        for label, found in grouped(named, lambda entry: entry[0]).items()
    }
    if options.x != "seconds" or options.legend == "names" or not notes:
        return defaultdict(str), None
    if len(set(notes.values())) == 1 and all(notes.values()):
        return defaultdict(str), f"Timed on: {notes.popitem()[1]}"
    return defaultdict(str, {label: f" [{note}]" for label, note in notes.items() if note}), None


def _best_settings(panels: Sequence[Panel]) -> list[tuple[str, Setting]]:
    return [(s.label, s.best) for panel in panels for s in panel.series if s.best]


def draw_panel(
    axes: Axes, panel: Panel, metric: str, panels: Sequence[Panel], options: Options, first: int = 0
) -> None:
    """Draw each method at its best setting from epoch `first`, as one of `panels`."""
    timings, _ = _timings(_best_settings(panels), options)
    every = [setting for _, setting in _best_settings([panel])]
    drawn = [s for s in every if s.has(metric) and s.has(x_axis(options.x)[0])]
    cut = _cut(drawn, options, first)
    for series in panel.series:
        best, look = series.best, style.look(series.number, series.style)
        text = style.label(series.label, math=options.math)
        # One legend serves all panels, whose steps may differ.
        if best and len(panels) == 1 and options.legend == "full":
            text = with_step(text, typeset.step(best.text, style.literal))
        text += timings[series.label]
        if best and best in drawn:
            _draw_setting(axes, best, metric, options, cut, text, look)
        elif best is None:  # the title says why
            style.line(axes, [], [], text, look)
    label_axes(axes, metric, options.x or "epochs", linear=metric in panel.linear)
    apply_limits(axes, metric, options)
    shade_floor(axes, metric, panel)
    if options.xscale == "log":
        axes.set_xscale("log", nonpositive="mask")
    if options.xlim:
        axes.set_xlim(*options.xlim)
    if options.xscale == "log":
        layout.decade_ticks(axes.xaxis)


def shade_floor(axes: Axes, metric: str, panel: Panel) -> None:
    if not all(best.is_ideal for _, best in _best_settings([panel])):
        if metric == "grad_norm_sq":
            shade_rounding(axes)
        elif metric == "loss_residual" and panel.record.mu:
            shade_rounding(axes, residual_floor(panel.record.mu))


def apply_limits(axes: Axes, metric: str, options: Options) -> None:
    if limits := (options.ylim or {}).get(metric):
        is_log = axes.get_yscale() == "log"
        if is_log and any(end is not None and end <= 0 for end in limits):
            raise InputError(
                f"{key_name('report.ylim')} of {metric} must be above 0, as its axis is "
                "logarithmic."
            )
        axes.set_ylim(*limits)
        if is_log:
            layout.decade_ticks(axes.yaxis)


def title_with_divergence(axes: Axes, panel: Panel, options: Options) -> None:
    lines = [style.panel_title(panel, options)]
    for fate, lost in grouped((s for s in panel.series if not s.best), lambda s: s.fate).items():
        names = ", ".join(style.label(series.label, math=options.math) for series in lost)
        lines.append(f"({names} {fate})")
    layout.set_title(axes, *lines)


def best_steps_figure(panels: Sequence[Panel], options: Options, first_epoch: int) -> Figure:
    """Draw each method at its best setting: a column per problem, and a row per metric."""
    metrics = [
        metrics_shown({n for s in p.series for n in s.metrics}, options.metrics) for p in panels
    ]
    count = max(map(len, metrics))
    with style.styled(options):
        if len(panels) == 1 and options.width == "page":  # one tall column would fill the page
            figure, cells = layout.panel_grid(count, 1, options.width)
            columns = [np.concatenate(cells)]
        else:
            figure, columns = layout.panel_grid(len(panels), count, options.width)
        for column, panel, names in zip(columns, panels, metrics, strict=True):
            for cell, metric in zip(column, names, strict=False):
                draw_panel(cell, panel, metric, panels, options, first_epoch)
            for unused in column[len(names) :]:
                unused.remove()
            title_with_divergence(column[0], panel, options)
        if options.width:
            layout.caption_once(figure)
        best = _best_settings(panels)
        averaged = how_averaged([s for _, s in best], [m for own in metrics for m in own], options)
        layout.shared_legend(figure, averaged, _timings(best, options)[1])
    return figure


def bounded(panel: Panel) -> list[tuple[Series, Setting]]:
    """Return each series' largest step that meets a theorem's conditions."""
    found = [
        (series, [s for s in series.settings if not s.lost and any(map(s.has, BOUNDS.values()))])
        for series in panel.series
    ]
    return [(series, settings[-1]) for series, settings in found if settings]


def bounds_figure(panels: Sequence[Panel], options: Options) -> Figure:
    """Draw runs beside their bounds, as arithmetic means, since the theorems bound expectations."""
    shown, x = [bounded(panel) for panel in panels], options.x or "epochs"
    metrics = [m for m in BOUNDS if any(s.has(BOUNDS[m]) for found in shown for _, s in found)]
    timings, common = _timings(
        [(series.label, s) for found in shown for series, s in found], options
    )
    figure, columns = layout.panel_grid(len(panels), len(metrics), options.width)
    for column, panel, found in zip(columns, panels, shown, strict=True):
        for cell, metric in zip(column, metrics, strict=False):
            for series, setting in (entry for entry in found if entry[1].has(BOUNDS[metric])):
                names = (x_axis(x)[0], metric, BOUNDS[metric])
                where, mean, bound = (setting.values(name).mean(axis=0) for name in names)
                text = style.label(series.label, math=options.math)
                look = style.look(series.number, series.style)
                entry = text + timings[series.label]
                style.draw(cell, where, Interval(mean, np.nan, np.nan), entry, look)
                _draw_bound(cell, where, bound, text, look)
            label_axes(cell, metric, x)
        steps = dict.fromkeys(typeset.step(setting.text, style.literal) for _, setting in found)
        layout.set_title(
            column[0], with_step(style.panel_title(panel, options), " and ".join(steps))
        )
    seeds = [len(setting.runs) for found in shown for _, setting in found]
    layout.shared_legend(figure, averaging.of_curves(metrics, "arithmetic", "none", seeds), common)
    return figure

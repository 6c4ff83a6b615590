"""Convergence curves: of single runs, of each method at its best step, and beside their bounds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FormatStrFormatter

from shufflevr.engine.columns import is_reserved
from shufflevr.report import averaging, typeset
from shufflevr.report.figures import layout, style
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import X_AXES, Options, have_unequal_epochs, x_axis
from shufflevr.study.panels import Panel, Series, Setting
from shufflevr.study.statistics import (
    Interval,
    diagnostics_in,
    linear_metrics,
)
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import key_name

BOUNDS = {"loss_residual": "residual_bound", "mean_grad_norm_sq": "mean_grad_norm_sq_bound"}
CUT_IN_PASSES = ("passes", "grad_evals")
LARGEST_DRAWN = 1e100  # a log axis that reaches 1e308 overflows when it is padded
_DECADES_OF_BLOW_UP = 4  # a curve that rises further leaves the frame
_OPENING = 0.15  # of a run: the first fall, which all methods share and which dwarfs the rest


class Curve(NamedTuple):
    """A setting, as a figure draws it."""

    label: str  # escaped already
    look: dict[str, Any]
    setting: Setting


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


def label_axes(
    axes: Axes, metric: str, drawn: Sequence[Setting], options: Options, *, linear: bool = False
) -> None:
    """Scale, label and limit the axes, once the curves of these settings are drawn."""
    heights, x = [np.asarray(line.get_ydata(), float) for line in axes.lines], options.x
    linear = linear or not any((each > 0).any() for each in heights)
    axes.set_yscale("linear" if linear else "log")
    axes.set_xlabel(style.x_caption(style.literal(x_axis(x)[1]), options))
    axes.set_ylabel(style.caption(metric, options, [setting.record for setting in drawn]))
    axes.margins(x=0.01)
    axes.locator_params(axis="x", integer=x in ("epochs", "grad_evals"), nbins="auto")
    is_large = x in ("epochs", "grad_evals") or (x not in X_AXES and axes.get_xlim()[1] > 1e4)
    # A common power of ten would stand where the caption does.
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if is_large else FormatStrFormatter("%g"))
    if linear:
        axes.yaxis.set_major_formatter(FormatStrFormatter("%.6g"))
    _focus(axes, metric, whole=any(setting.record.convex is False for setting in drawn))
    apply_limits(axes, metric, options)
    shade_floor(axes, metric, drawn)


def _focus(axes: Axes, metric: str, *, whole: bool) -> None:
    """Set the vertical limits by `whole` curves, or by the part that tells the methods apart."""
    drawn = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    curves = [finite for curve in drawn if len(finite := curve[np.isfinite(curve)])]
    if not curves:
        return
    if axes.get_yscale() == "linear":
        opening = _OPENING if is_reserved(metric) and not whole else 0.0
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


def shade_floor(axes: Axes, metric: str, drawn: Sequence[Setting]) -> None:
    floor = max((setting.floor_of(metric) for setting in drawn), default=0.0)
    bottom, top = axes.get_ylim()
    if bottom < floor and axes.get_yscale() == "log":
        axes.axhspan(bottom, floor, color="0.94", zorder=0, label="rounding floor")
        axes.set_ylim(bottom, top)


def _draw_bound(axes: Axes, curve: Curve, metric: str, options: Options) -> None:
    label, look, setting = curve
    if metric in BOUNDS and setting.has(BOUNDS[metric]):
        bound = Interval(setting.values(BOUNDS[metric]).mean(axis=0), np.nan, np.nan)
        filled = look | {"linestyle": ":", "markerfacecolor": look["color"], "markersize": 3}
        style.draw(axes, _places(setting, options), bound, f"{label}: bound", filled)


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


def _draw_curve(
    axes: Axes, curve: Curve, metric: str, options: Options, cut: float = -np.inf
) -> None:
    """Draw the mean over seeds, from `cut` on."""
    label, look, setting = curve
    places = _places(setting, options)
    shown = ~(places < cut)
    if not shown.any():
        return
    where = places[shown]
    mean, low, high = (end[shown] for end in setting.band(metric, options.band or "interval"))
    mean = np.where(np.abs(mean) < LARGEST_DRAWN, mean, np.nan)
    if metric not in setting.linear and (mean > 0).any():
        mean[mean <= 0] = np.nan  # it has no logarithm
    style.draw(axes, where, Interval(mean, low, np.minimum(high, LARGEST_DRAWN)), label, look)
    if len(drawn := np.flatnonzero(np.isfinite(mean))):
        middle = drawn[len(drawn) // 2]  # the ends may lie on the frame
        style.mark_rounding(axes, where[middle], mean[middle], setting.rounding)


def named_curves(named: Sequence[tuple[str, Setting]]) -> list[Curve]:
    """Take settings of no study, each with its label."""
    looks = style.looks(label for label, _ in named)
    return [Curve(style.literal(label), looks[label], setting) for label, setting in named]


def series_curve(series: Series, setting: Setting, options: Options, *, step: bool) -> Curve:
    """With `step`, the label names the step size, which a legend of several panels cannot."""
    label = style.label(series.label, math=options.math)
    if step and options.legend == "full":
        label = with_step(label, typeset.step(setting.text, style.literal))
    return Curve(label, style.look(series.number, series.style), setting)


@style.styled()
def histories_figure(
    named: Sequence[tuple[str, Setting]], x: str | None, title: str = ""
) -> Figure:
    """Draw some runs, or means over some, with the metrics side by side."""
    each = [[run.history for run in setting.runs] for _, setting in named]
    histories = [history for own in each for history in own]
    columns, linear = {name for h in histories for name in h}, linear_metrics(histories)
    metrics = metrics_shown(columns) + [m for m in diagnostics_in(histories) if m != x]
    if "mean_grad_norm_sq" in columns:
        metrics.append("mean_grad_norm_sq")
    figure, (cells,) = layout.panel_grid(1, len(metrics), None)
    options = Options(x=x).settled([], min(map(len, each)), have_unequal_epochs(each))
    curves, settings = named_curves(named), [setting for _, setting in named]
    timings, common = _timings([(curve.label, curve.setting) for curve in curves], options)
    for axes, metric in zip(cells, metrics, strict=True):
        for label, look, setting in curves:
            if setting.has(metric) and setting.has(x_axis(options.x)[0]):
                curve = Curve(label + timings[label], look, replace(setting, linear=linear))
                _draw_curve(axes, curve, metric, options)
                _draw_bound(axes, curve, metric, options)
        label_axes(axes, metric, settings, options, linear=metric in linear)
    averaged = how_averaged(settings, metrics, options)
    layout.shared_legend(figure, style.literal(title), averaged, common)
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
    cut, alone = _cut(drawn, options, first), len(panels) == 1
    for series in panel.series:
        best = series.best
        curve = series_curve(series, best or series.settings[0], options, step=bool(best) and alone)
        curve = curve._replace(label=curve.label + timings[series.label])
        if best in drawn:
            _draw_curve(axes, curve, metric, options, cut)
        elif best is None:  # the title says why
            style.line(axes, [], [], curve.label, curve.look)
    label_axes(axes, metric, every, options, linear=metric in panel.linear)
    if options.xscale == "log":
        axes.set_xscale("log", nonpositive="mask")
    if options.xlim:
        axes.set_xlim(*options.xlim)
    if options.xscale == "log":
        layout.decade_ticks(axes.xaxis)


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
    shown = [bounded(panel) for panel in panels]
    options = options.changed(mean="arithmetic", band="none")
    metrics = [m for m in BOUNDS if any(s.has(BOUNDS[m]) for found in shown for _, s in found)]
    timings, common = _timings(
        [(series.label, s) for found in shown for series, s in found], options
    )
    figure, columns = layout.panel_grid(len(panels), len(metrics), options.width)
    for column, panel, found in zip(columns, panels, shown, strict=True):
        for cell, metric in zip(column, metrics, strict=False):
            for series, setting in (entry for entry in found if entry[1].has(BOUNDS[metric])):
                curve = series_curve(series, replace(setting, options=options), options, step=False)
                timed = curve._replace(label=curve.label + timings[series.label])
                _draw_curve(cell, timed, metric, options)
                _draw_bound(cell, curve, metric, options)
            label_axes(cell, metric, [setting for _, setting in found], options)
        steps = dict.fromkeys(typeset.step(setting.text, style.literal) for _, setting in found)
        layout.set_title(
            column[0], with_step(style.panel_title(panel, options), " and ".join(steps))
        )
    settings = [setting for found in shown for _, setting in found]
    layout.shared_legend(figure, how_averaged(settings, metrics, options), common)
    return figure

"""The cost of a target against a key. A miss has no value, and is marked in a strip at the top."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shufflevr.report import cost_tables, typeset
from shufflevr.report.figures import layout, style
from shufflevr.report.figures.curves import apply_limits, shade_floor
from shufflevr.study.costs import Block, Costs, spent, value_text
from shufflevr.study.options import Options, x_axis
from shufflevr.study.rows import Row

_CAPTIONS = {
    "epochs": "Epochs",
    "kappa": r"Condition number $\kappa$",
    "n": "Rows n",
    "lam": r"$\lambda$",
}
_RING: Any = {"marker": "o", "markersize": 10, "fillstyle": "none", "ls": "none", "color": "0.3"}


def _height(row: Row, column: str, costs: Costs) -> float:
    if costs.target:
        return spent(row, column)
    return float(row.finals[column].mean) if column in row.finals else np.nan


def _why_absent(costs: Costs) -> str:
    rows = costs.table.rows
    budgets = [row.budget for row in rows if row.passes == np.inf and row.budget is not None]
    ends = " to ".join(dict.fromkeys(f"{end(budgets):.4g}" for end in (min, max) if budgets))
    fates = dict.fromkeys(row.series.fate for row in rows if not row.series.best)
    reasons = [ends and f"missed in {ends} passes", *fates]
    return f"filled, in the grey strip: {' or '.join(filter(None, reasons))}"


def _draw(axes: Axes, block: Block, column: str, costs: Costs, options: Options) -> None:
    values = [value for value in block.values if value not in (None, np.inf)]
    is_numeric, strips = not any(isinstance(value, str) for value in values), 0
    places = {value: value if is_numeric else k for k, value in enumerate(values)}
    slopes = {}
    for line in block.lines:
        look = style.look(line.series.number, line.series.style)
        # A method that lacks the key has one result for all its values.
        rows = {places[v]: row for v in values if (row := line.rows.get(v) or line.rows.get(None))}
        x, y = np.array(list(rows)), np.array([_height(r, column, costs) for r in rows.values()])
        label = style.label(line.label, math=options.math)
        slope = line.slope and cost_tables.slope_text(line).replace("-", "\N{MINUS SIGN}")
        is_alone = len(costs.blocks) == 1  # so the figure's one legend can hold its slopes
        style.line(axes, x, y, f"{label}: slope {slope}" if slope and is_alone else label, look)
        if slope and not is_alone and column in ("passes", costs.metric):
            slopes[axes.lines[-1]] = slope
        _mark_doubtful_points(axes, x, y, list(rows.values()))
        if absent := [at for at, r in rows.items() if r.passes == np.inf or not r.series.best]:
            strips += 1
            style.mark_above(axes, absent, -strips, look)
    if strips:
        axes.plot([], [], "o", color="0.3", label=_why_absent(costs))
    if np.inf in block.values:
        axes.plot([], [], linestyle="none", label=f"{style.literal(costs.key)} = inf is not drawn")
    if slopes:
        axes.legend(
            slopes, slopes.values(), title="Slope", fontsize="x-small", title_fontsize="x-small"
        )
    _scale_x(axes, places, is_numeric)
    _scale_y(axes, may_be_log=options.fit or column not in block.panel.linear)
    if strips:
        _make_room_at_the_top(axes, strips)


def _make_room_at_the_top(axes: Axes, strips: int) -> None:
    to_data, added = axes.transAxes + axes.transData.inverted(), 0.05 * (strips + 1)
    bottom, top = axes.get_ylim()
    higher = to_data.transform((0, 1 + added))[1]
    axes.axhspan(top, higher, color="0.92", zorder=0)
    axes.set_ylim(bottom, higher)


def _mark_doubtful_points(axes: Axes, x: Any, y: Any, rows: list[Row]) -> None:
    at_edge = np.array([row.series.best_at_edge for row in rows], bool) & ~np.isnan(y)
    if at_edge.any():
        axes.plot(x[at_edge], y[at_edge], label="tuned at the edge of its grid", **_RING)
    for at, height, row in zip(x, y, rows, strict=True):
        if row.series.best:
            style.mark_rounding(axes, at, height, row.series.best.rounding)


def _scale_x(axes: Axes, places: dict[Any, Any], is_numeric: bool) -> None:
    ends = list(places.values()) or [1]
    if is_numeric and min(ends) > 0:
        axes.set(xscale="log", xlim=(min(ends) / 1.3, max(ends) * 1.3))
        layout.decade_ticks(axes.xaxis)
    else:
        pad = 0.06 * np.ptp(ends) or 0.5
        axes.set_xlim(min(ends) - pad, max(ends) + pad)
    if not is_numeric:
        axes.set_xticks(ends, [style.literal(value_text(value)) for value in places])


def _scale_y(axes: Axes, *, may_be_log: bool) -> None:
    heights = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if not np.isfinite(axes.dataLim.intervaly).all():  # every point is a miss
        axes.set_yticks([])
    elif may_be_log and not (heights <= 0).any():
        axes.set_yscale("log")
        layout.decade_ticks(axes.yaxis)


def cost_figure(costs: Costs, options: Options) -> Figure:
    columns = [costs.metric]
    if costs.target:
        further = ("grad_evals", "seconds") if options.study == "scaling" else (options.x,)
        columns = ["passes", *(str(x) for x in further if x not in ("epochs", "passes"))]
    with style.styled(options):
        figure, cells = layout.panel_grid(len(costs.blocks), len(columns), options.width)
        for stack, block in zip(cells, costs.blocks, strict=True):
            for axes, column in zip(stack, columns, strict=True):
                _draw(axes, block, column, costs, options)
                title = style.panel_title(block.panel, options) if column == columns[0] else ""
                layout.set_title(axes, title or " ")
                key = _CAPTIONS.get(costs.key.removeprefix("problem.")) or style.literal(costs.key)
                axes.set_xlabel(style.x_caption(key, options))
                best = [
                    r.series.best for x in block.lines for r in x.rows.values() if r.series.best
                ]
                caption = style.caption(costs.metric, options, [each.record for each in best])
                if costs.target:
                    bound = typeset.step(costs.target.rpartition(" ")[2], style.literal)
                    target = f"{caption} \N{LESS-THAN OR EQUAL TO} {bound}"
                    axes.set_ylabel(f"{style.literal(x_axis(column)[1])} to\n{target}")
                else:
                    axes.set_ylabel(f"Final {caption}")
                    apply_limits(axes, column, options)
                    shade_floor(axes, column, best)
        is_averaged = any(row.seeds > 1 for row in costs.table.rows)
        layout.shared_legend(figure, cost_tables.averaged(costs, options) if is_averaged else None)
    return figure

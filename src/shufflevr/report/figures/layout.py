"""Where things go in a figure: the grid of axes, titles, ticks and the legend."""

import itertools
import math
import re
import textwrap
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from shufflevr.report.figures.style import StyledFigure
from shufflevr.study.options import WIDTHS

_MOST_LEGEND_COLUMNS = 6
MOST_ACROSS = 4
# In inches. A printed row of axes is this fraction of its width high, within limits.
_PRINTED_ROW, _LOWEST_ROW, _TALLEST_ROW, _TALLEST_FIGURE = 0.72, 1.1, 2.0, 8.0
_RIGHT_MARGIN = 0.07
_BESIDE_AXES = 0.5  # for tick labels, or a legend's handle
_POINTS_PER_INCH = 72
_WIDE_LETTER, _MOST_LINES = 1.05, 4  # the first as a fraction of the font's size
_WORD = re.compile(r"(?:(?<!\\)\$[^$]+\$|[^ ])+")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def grid(rows: int, columns: int, width: str | None = None, **shared: Any) -> tuple[Figure, Any]:
    if width:
        across = WIDTHS[width]
        height = min(_PRINTED_ROW * across / columns, _TALLEST_ROW, _TALLEST_FIGURE / rows)
        size = (across, rows * max(height, _LOWEST_ROW) + 0.2)
    else:
        size = (3.3 * columns + 0.5, 2.4 * rows + 0.5)
    # The last tick's label may reach past its axes, once the layout has made room for more ticks.
    engine = ConstrainedLayoutEngine(rect=(0, 0, 1 - _RIGHT_MARGIN / size[0], 1))
    figure = StyledFigure(figsize=size, layout=engine)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def panel_grid(panels: int, rows_each: int, width: str | None) -> tuple[Figure, list[Any]]:
    """Return a column of axes for each panel, or for a lone panel a row that uses the width.

    Axes that do not fit across go on below.
    """
    if panels == 1 < rows_each and width != "column":
        figure, columns = panel_grid(rows_each, 1, width)
        return figure, [np.concatenate(columns)]
    bands = math.ceil(panels / (2 if width == "column" else MOST_ACROSS))
    figure, axes = grid(bands * rows_each, math.ceil(panels / bands), width)
    columns = [column for band in np.split(axes, bands) for column in band.T]
    for unused in np.ravel(columns[panels:]):
        unused.remove()
    return figure, columns[:panels]


def wrapped(text: str, inches: float, size: Any) -> str:
    """Break a text between words, outside mathematics, so that its lines fit. Cut a huge one."""
    font, lines = FontProperties(size=size), [""]
    fitting = max(24, int(_POINTS_PER_INCH * inches / (_WIDE_LETTER * font.get_size_in_points())))
    pieces = (
        [w] if "$" in w else textwrap.wrap(w, fitting, break_on_hyphens=False) or [w]
        for w in _WORD.findall(text)
    )
    for word in itertools.chain.from_iterable(pieces):
        longer = f"{lines[-1]} {word}".strip()
        points = text_to_path.get_text_width_height_descent(_as_measured(longer), font, False)[0]
        if lines[-1] and points > _POINTS_PER_INCH * inches:
            lines.append(word)
        else:
            lines[-1] = longer
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"{lines[_MOST_LINES - 1]}\N{HORIZONTAL ELLIPSIS}"]
    return "\n".join(lines)


def _as_measured(text: str) -> str:
    """Mathematics is slow to lay out. Its letters and digits are about as wide."""
    return re.sub(r"\\[a-z]+|[${}^]", lambda match: "xx" if len(match[0]) > 1 else "", text)


def set_title(axes: Axes, *lines: str, **place: Any) -> None:
    """Set a title from lines that are escaped already."""
    figure: Any = axes.figure
    inches = figure.get_figwidth() / axes.get_gridspec().ncols - _BESIDE_AXES  # type: ignore[union-attr]
    size = matplotlib.rcParams["axes.titlesize"]
    axes.set_title("\n".join(wrapped(line, inches, size) for line in lines), **place)


def caption_once(figure: Figure) -> None:
    """Where space is short, drop a caption that the axes below, or to the left, repeat."""
    places: dict[tuple[int, int], Any] = {}
    for axes in figure.axes:
        spec: Any = axes.get_subplotspec()
        places[spec.rowspan.start, spec.colspan.start] = axes
    captions = {place: axes.get_ylabel() for place, axes in places.items()}
    for (row, column), axes in places.items():
        if (row + 1, column) in places:
            axes.set_xlabel("")
        if captions.get((row, column - 1)) == captions[row, column]:
            axes.set_ylabel("")


def shared_legend(figure: Figure, *remarks: str | None) -> None:
    """Add one legend for all the axes, in new space above them, in as many columns as fit.

    The `remarks` head it, and are safe already.
    """
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {text: handle for pair in pairs for handle, text in pair}
    # What explains a mark comes after the methods.
    entries = dict(sorted(entries.items(), key=lambda entry: _is_no_line(entry[1])))
    size, room = matplotlib.rcParams["legend.fontsize"], figure.get_figwidth() - _BESIDE_AXES
    texts = [wrapped(text, room, size) for text in entries]
    title = "\n".join(wrapped(remark, room, size) for remark in remarks if remark)
    keys = {"title": title or None, "title_fontsize": size}
    for columns in range(min(len(entries), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(
            entries.values(), texts, loc="outside upper center", ncols=columns, **keys
        )
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if columns == 1 or width < 0.97 * figure.get_figwidth():
            figure.set_figheight(figure.get_figheight() + height)
            return
        legend.remove()


def _is_no_line(handle: Any) -> bool:
    return bool(handle.get_linestyle() == "None")


def _power_of_ten(value: float, _: object) -> str:
    digits, _, exponent = f"{value:.2e}".partition("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}\N{MULTIPLICATION SIGN}"
    return f"{factor}10" + str(int(exponent)).translate(_RAISED)


def _plain_number(value: float, _: object) -> str:
    return f"{value:,.0f}" if value >= 1e3 else f"{value:.3g}"


def decade_ticks(axis: Axis, most: int = 5) -> None:
    """Label a log axis in plain text. Mathematics and minor ticks are slow to draw, and crowd."""
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    if high > 100 * low:
        ends = np.log10([low, high])
        powers = MaxNLocator(most, steps=[1, 2, 3, 5, 10], integer=True).tick_values(*ends)
        axis.set_major_locator(FixedLocator([10.0**k for k in powers if ends[0] <= k <= ends[1]]))
        axis.set_major_formatter(_power_of_ten)
        return
    for subs in ((1, 2, 5), (1, 3), (1,)):
        ticks = [t for t in LogLocator(subs=subs).tick_values(low, high) if low <= t <= high]
        if len(ticks) < most:
            break
    axis.set_major_locator(FixedLocator(ticks) if len(ticks) > 1 else MaxNLocator(2))
    axis.set_major_formatter(_plain_number if 1e-4 <= low < high < 1e7 else _power_of_ten)

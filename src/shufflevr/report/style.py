"""The look of every figure: colour-blind safe, and told apart in grey by dashes and markers."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from shufflevr.progress import warn
from shufflevr.report.options import WIDTHS
from shufflevr.report.statistics import Interval
from shufflevr.storage import atomic_path

# Okabe and Ito's palette, without its yellow.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP<>*hp"
_PAPER = {"Adj_RR_SARAH": 0, "RR_SARAH": 1, "RR_SVRG": 2}
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3.0,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 200,
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
# At a journal's size, where nothing is scaled down any further.
_PRINTED: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.0,
    "lines.markersize": 3,
    "savefig.dpi": 300,
}
CAPTIONS = {
    "grad_norm_sq": r"$\|\nabla P(w)\|^2$",
    "loss_residual": r"$P(w) - P_*$",
    "mean_grad_norm_sq": r"Mean of $\|\nabla P(w)\|^2$ so far",
    "distance_sq": r"$\|w - w_*\|^2$",
    "loss": r"$P(w)$",
    "test_loss": "Held-out loss",
    "test_accuracy": "Held-out accuracy",
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
STEP = "Step size \N{GREEK SMALL LETTER ETA}"


@contextmanager
def styled(*, printed: bool = False) -> Iterator[None]:
    with (
        matplotlib.rc_context(_SETTINGS | (_PRINTED if printed else {})),
        warnings.catch_warnings(),
    ):
        # A user's label may be in a script that the font lacks, and a diverged curve overflows.
        warnings.filterwarnings("ignore", "Glyph |Data has no positive|overflow|Attempting to set")
        yield


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics, or hidden for a leading underscore."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def caption(metric: str) -> str:
    return CAPTIONS.get(metric) or literal(metric)


def label(text: str, *, math: bool) -> str:
    """With `math`, set $...$ in a method's name as mathematics, if Matplotlib can."""
    if not math or "$" not in text:
        return literal(text)
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        _tell_unreadable(text)
        return literal(text)
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


@cache
def _tell_unreadable(text: str) -> None:
    warn(f"Matplotlib cannot read the mathematics in '{text}', so it is drawn as text.")


def looks(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Give each label its own look. The paper's three methods always keep theirs."""
    unique = list(dict.fromkeys(labels))
    taken = {label: _PAPER[label] for label in unique if label in _PAPER}
    free = (k for k in range(len(unique) + len(_PAPER)) if k not in taken.values())
    numbers = {label: taken[label] if label in taken else next(free) for label in unique}
    return {
        label: {
            "color": _COLOURS[k % len(_COLOURS)],
            "linestyle": _DASHES[k % len(_DASHES)],
            "marker": _MARKERS[k % len(_MARKERS)],
            "markerfacecolor": "white",
        }
        for label, k in numbers.items()
    }


def grid(rows: int, columns: int, width: str | None = None, **shared: Any) -> tuple[Figure, Any]:
    across = WIDTHS[width] if width else 3.3 * columns + 0.5
    height = min(2.0, max(1.25, 0.66 * across / columns)) if width else 2.4
    figure = Figure(figsize=(across, rows * height + (0.2 if width else 0.5)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def shared_legend(figure: Figure) -> None:
    """Add one legend for all the axes, in new space under them, in as many columns as fit."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {text: handle for pair in pairs for handle, text in pair}
    for columns in range(min(len(entries), 6), 0, -1):
        legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        size = np.divide(legend.get_window_extent().size, figure.dpi)
        if columns == 1 or size[0] < 0.97 * figure.get_figwidth():
            figure.set_figheight(figure.get_figheight() + size[1])
            return
        legend.remove()


def draw(axes: Axes, x: Any, y: Interval, label: str, look: dict[str, Any]) -> None:
    """Draw a mean with its band, which has no say in the axes' limits. `label` is safe already."""
    axes.plot(x, y.mean, label=label, markevery=1 if len(x) < 20 else len(x) // 8, **look)
    if not np.isnan(y.low).all():
        limits = axes.dataLim.frozen()
        axes.fill_between(x, y.low, y.high, color=look["color"], alpha=0.2, linewidth=0)
        axes.dataLim = limits


def _power_of_ten(value: float, _: object) -> str:
    return "10" + f"{np.log10(value):.0f}".translate(_RAISED)


def decade_ticks(axis: Axis) -> None:
    """Label a long log axis in plain text. Mathematics and minor ticks are slow to draw."""
    low, high = axis.get_view_interval()
    if high > 100 * low:
        ends = np.log10([low, high])
        powers = MaxNLocator(5, steps=[1, 2, 5, 10], integer=True).tick_values(*ends)
        axis.set_major_locator(FixedLocator([10.0**k for k in powers if ends[0] <= k <= ends[1]]))
        axis.set_major_formatter(_power_of_ten)
        axis.set_minor_locator(NullLocator())


def save(figure: Figure, path: Path, *, printed: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with styled(printed=printed), atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:] or "png")


def publish(figure: Figure, folder: Path, name: str, *, printed: bool = False) -> str:
    """Save as PNG and PDF, and return the Markdown that shows the figure."""
    with styled(printed=printed):
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each file would be laid out and drawn twice
    for suffix in ("png", "pdf"):
        save(figure, folder / f"{name}.{suffix}", printed=printed)
    return f"![{name}]({name}.png)"

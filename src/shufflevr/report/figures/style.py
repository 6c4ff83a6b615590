"""The look of every figure: colour-blind safe, and told apart in grey by dashes and markers."""

import io
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.transforms import offset_copy

from shufflevr.report import typeset
from shufflevr.runs.record import ROUNDING_NOTES, Record
from shufflevr.study.grouping import look_numbers
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel
from shufflevr.study.statistics import Interval
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.storage.files import atomic_path
from shufflevr.support.terminal.messages import key_name, warn

# Okabe and Ito's palette, without its yellow. Further colours serve a figure of many methods.
_COLOURS = (
    *("#D55E00", "#0072B2", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#777777", "#44AA99", "#CC6677", "#117733", "#AA4499"),
    *("#663300", "#004488", "#BBAA44", "#EE3377", "#225555", "#6699CC", "#AA7744", "#9966FF"),
)
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP<>*hp"
_ROUNDING_MARKS: Any = {
    "rescued": {"marker": "*", "markersize": 10},
    "spoiled": {"marker": "h", "markersize": 7},
    "unconfirmed": {"marker": "X", "markersize": 7},
}
_MARKERS_PER_LINE = 7
_NOTEBOOK_DPI = 110
_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=_COLOURS),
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
STRIP = 4.5  # points
STEP = "Step size \N{GREEK SMALL LETTER ETA}"


class StyledFigure(Figure):
    """Keeps the settings that it was made under, for whenever it is saved or shown."""

    def __init__(self, *arguments: Any, **keys: Any) -> None:
        super().__init__(*arguments, **keys)
        settings = matplotlib.rcParams  # reading its backend would choose one
        self._settings: Any = {k: settings[k] for k in settings if k != "backend"}

    def savefig(self, *arguments: Any, **keys: Any) -> None:
        with matplotlib.rc_context(self._settings), _quiet():
            super().savefig(*arguments, **keys)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_NOTEBOOK_DPI)
        return image.getvalue()


@contextmanager
def _quiet() -> Iterator[None]:
    """A user's label may be in a script that the font lacks, and a diverged curve overflows."""
    fonts = logging.getLogger("fontTools")  # it remarks on the dates in Matplotlib's own fonts
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "Glyph |Data has no positive|overflow|Attempting to set")
        stack.callback(fonts.setLevel, fonts.level)
        fonts.setLevel(logging.ERROR)
        yield


@contextmanager
def styled(options: Options | None = None) -> Iterator[None]:
    """Apply our Matplotlib settings within the block, and then the user's own style."""
    with matplotlib.rc_context(_SETTINGS), _quiet():
        if options and options.width:
            matplotlib.rcParams.update(_PRINTED)
        if options and options.mplstyle:
            matplotlib.style.use(str(Path(options.mplstyle).expanduser()))
        yield


def check(options: Options) -> None:
    """Refuse the options that only Matplotlib can judge."""
    name, styles = options.mplstyle, ["default", *matplotlib.style.available]
    if name and name not in styles and not Path(name).expanduser().is_file():
        raise unknown_choice(
            f"{key_name('report.mplstyle')} (or file)", name, (n for n in styles if n[0] != "_")
        )
    for method, properties in (options.styles or {}).items():
        try:
            line = Line2D([], [], **normalize_kwargs(properties, Line2D))
            line.get_markerfacecolor()
        except (AttributeError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{key_name('report.styles')} of {method}: {cause}. Use Line2D's keys."
            ) from None
    for metric, (low, high) in (options.ylim or {}).items():
        if low is not None and high is not None and low >= high:
            raise InputError(
                f"{key_name('report.ylim')} of {metric} must be [low, high], with low below high."
            )


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics, or hidden for a leading underscore."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def caption(metric: str, options: Options, records: Iterable[Record] = ()) -> str:
    """Return the label of a metric's axis: the user's own, or else what it means in these runs."""
    if metric in (options.ylabels or {}):
        return label((options.ylabels or {})[metric], math=options.math)
    names = dict.fromkeys(record.meaning(metric) for record in records) or [metric]
    return " or ".join(typeset.CAPTIONS.get(name) or literal(name) for name in names)


def x_caption(usual: str, options: Options) -> str:
    return usual if options.xlabel is None else label(options.xlabel, math=options.math)


def label(text: str, *, math: bool) -> str:
    """With `math`, set $...$ in a method's name as mathematics, if Matplotlib can."""
    if not math or "$" not in text:
        return literal(text)
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        warn(
            f"Matplotlib cannot read the mathematics in '{text}', so it is drawn as text.",
            once=True,
        )
        return literal(text)
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def look(number: int, own: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the line properties of the method with this number, with the user's `own` on top."""
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", _COLOURS)
    usual = {
        "color": colours[number % len(colours)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markerfacecolor": "white",
    }
    return usual | normalize_kwargs(own or {}, Line2D)


def looks(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    is_ours = matplotlib.rcParams["axes.prop_cycle"] == _SETTINGS["axes.prop_cycle"]
    return {label: look(k) for label, k in look_numbers(labels, our_palette=is_ours).items()}


def panel_title(panel: Panel, options: Options) -> str:
    return typeset.title(panel.title, partial(label, math=options.math and panel.retitled))


def line(axes: Axes, x: Any, y: Any, label: str, look: dict[str, Any]) -> None:
    axes.plot(x, y, **look)[0].set_label(label)


def draw(axes: Axes, x: Any, y: Interval, label: str, look: dict[str, Any]) -> None:
    """Draw a mean with its band, which has no say in the axes' limits. `label` is safe already."""
    apart = max(1, len(x) // _MARKERS_PER_LINE)
    # Each line's markers start elsewhere, so that lines which coincide can still be told apart.
    line(axes, x, y.mean, label, {"markevery": (len(axes.lines) % apart, apart)} | look)
    if not np.isnan(y.low).all():
        limits = axes.dataLim.frozen()
        axes.fill_between(x, y.low, y.high, color=look["color"], alpha=0.2, linewidth=0)
        axes.dataLim = limits


def mark_above(axes: Axes, x: Any, strip: int, look: dict[str, Any]) -> None:
    """Mark what has no value, in a numbered strip above the frame, or within it if negative."""
    figure: Any = axes.figure
    raised = offset_copy(axes.get_xaxis_transform(), figure, 0, STRIP * strip, "points")
    marks: Any = look | {"linestyle": "none", "markerfacecolor": look["color"]}
    axes.plot(x, [1.0] * len(x), transform=raised, clip_on=False, scaley=False, **marks)


def mark_rounding(axes: Axes, x: float, y: float, rounding: str | None) -> None:
    """Mark a point of a setting that owes its outcome to rounding, or may."""
    if rounding and np.isfinite(y):
        look: Any = {"color": "black", "markerfacecolor": "gold", "markeredgewidth": 0.6}
        look |= {"linestyle": "none", "zorder": 3, **_ROUNDING_MARKS[rounding]}
        axes.plot([x], [y], label=ROUNDING_NOTES[rounding], **look)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:] or "png")


def publish(figure: Figure, folder: Path, name: str) -> str:
    """Save as PNG and PDF, and return the Markdown that shows the figure."""
    with _quiet():
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)  # or each file would be laid out and drawn twice
    for suffix in ("png", "pdf"):
        save(figure, folder / f"{name}.{suffix}")
    return f"![{name}]({name}.png)"

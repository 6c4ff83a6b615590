"""Tables and figures. Matplotlib and the solver are imported only where they are needed."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from shufflevr.errors import InputError, unknown_choice
from shufflevr.report.options import X_AXES
from shufflevr.runs import PATHS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from shufflevr.engine.result import Result


def plot(
    results: "Result | Iterable[Result] | Mapping[str, Result]",
    path: str | PathLike[str] | None = None,
    *,
    x: str = "epochs",
) -> "Figure":
    """Draw the histories together, against "epochs", "grad_evals" or "seconds".

    A mapping's keys become the labels. With `path`, the figure is saved there too.
    """
    from shufflevr.engine.result import Result
    from shufflevr.report import curves, style

    if x not in X_AXES:
        raise unknown_choice("x axis", x, X_AXES)
    if isinstance(results, Mapping):
        listed = list(results.values())
        named = [(label, result.history) for label, result in results.items()]
    else:
        listed = [results] if isinstance(results, Result) else list(results)
        named = [(curves.with_step(r.label, f"{r.lr:.3g}"), r.history) for r in listed]
    if not named:
        raise InputError("There are no results to plot.")
    if x == "seconds":
        named = [
            (f"{text} [{PATHS[r.path]}]", r.history)
            for (text, _), r in zip(named, listed, strict=True)
        ]
    figure = curves.histories_figure(named, x, floor=any(r.path != "ideal" for r in listed))
    if path is not None:
        style.save(figure, Path(path))
    return figure

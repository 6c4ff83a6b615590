"""Tables and figures. Matplotlib and the solver are imported only where they are needed."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from shufflevr.errors import InputError, unknown_choice
from shufflevr.report.options import X_AXES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from shufflevr.engine.loop import Result


def plot(
    results: "Result | Iterable[Result] | Mapping[str, Result]",
    path: str | PathLike[str] | None = None,
    *,
    x: str = "epochs",
) -> "Figure":
    """Draw the histories together, against "epochs", "grad_evals" or "seconds".

    A mapping's keys become the labels. With `path`, the figure is saved there too.
    """
    from shufflevr.engine.loop import Result
    from shufflevr.report import curves, style

    if x not in X_AXES:
        raise unknown_choice("x axis", x, X_AXES)
    if isinstance(results, Mapping):
        named = [(label, result.history) for label, result in results.items()]
    else:
        listed = [results] if isinstance(results, Result) else results
        named = [(curves.with_step(result.label, result.lr), result.history) for result in listed]
    if not named:
        raise InputError("There are no results to plot.")
    figure = curves.histories_figure(named, x)
    if path is not None:
        style.save(figure, Path(path))
    return figure

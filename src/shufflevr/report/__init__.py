"""Tables and figures. Matplotlib and the solver are imported only where they are needed."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from shufflevr.errors import unknown_choice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from shufflevr.engine.result import Result

# The sweep's own choices may name methods or metrics that a part of its table lacks.
_AS_IN_THE_TABLE = dict.fromkeys(("methods", "labels", "styles", "titles", "against"))


def plot(
    results: "Result | Iterable[Result] | Mapping[str, Result | Iterable[Result]] | pd.DataFrame",
    path: str | PathLike[str] | None = None,
    *,
    x: str = "epochs",
) -> "Figure":
    """Draw the histories together, against "epochs", "passes", "grad_evals" or "seconds".

    A mapping's keys become the labels, and a list of results under one key becomes their mean
    with a band. A table from `load` is drawn as a report draws it. With `path`, the figure is
    saved there too.
    """
    from shufflevr.report import curves, frame, style
    from shufflevr.report.options import X_AXES
    from shufflevr.report.results import labelled_settings
    from shufflevr.report.study import Study

    if x not in X_AXES:
        raise unknown_choice("x axis", x, X_AXES)
    if hasattr(results, "columns"):
        return Study(frame.from_table(results)).plot(path, x=x, **_AS_IN_THE_TABLE)
    figure = curves.histories_figure(labelled_settings(results), x)
    if path is not None:
        style.save(figure, Path(path))
    return figure

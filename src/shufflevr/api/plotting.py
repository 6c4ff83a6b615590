"""`plot`: draw results of `solve`, or a table of `load`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from shufflevr.engine.result import Result
from shufflevr.runs.record import Record, StoredRun
from shufflevr.study.options import X_AXES, flaw_as_an_axis
from shufflevr.study.panels import Setting
from shufflevr.study.statistics import diagnostics_in
from shufflevr.support.errors import InputError, unknown_choice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The sweep's own choices may name methods or metrics that a part of its table lacks.
_AS_IN_THE_TABLE = dict.fromkeys(("methods", "labels", "styles", "titles", "against"))


def plot(
    results: Result | Iterable[Result] | Mapping[str, Result | Iterable[Result]] | pd.DataFrame,
    path: str | PathLike[str] | None = None,
    *,
    x: str | None = None,
    inner: bool = False,
) -> Figure:
    """Draw the histories of some runs together.

    Args:
        results: A `Result`, or a list of them. In a dict, the keys become the labels, and a list
            under one key becomes its mean with a band. A table from `load` is drawn as a report
            draws it.
        path: A file to save it to, whose suffix gives the format. Default None.
        x: "epochs", "passes", "grad_evals", "seconds" or a metric of your own. The default, None,
            means passes if the methods' epochs differ in cost, and otherwise epochs.
        inner: Whether to draw the points inside the epochs. Default False.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> results = [shufflevr.solve(problem, name, lr=0.1) for name in ("rr_svrg", "saga")]
        >>> figure = shufflevr.plot(results, "two.png", x="passes")
    """
    from shufflevr.api import frame
    from shufflevr.api.study import new_study
    from shufflevr.report.figures import curves, inside, style

    if inner and x not in (None, "epochs"):
        raise InputError("Inner points are drawn against epochs. Remove x.")
    if hasattr(results, "columns"):
        return new_study(frame.from_table(results, inner=inner)).plot(
            path, x=x, inner=inner, **_AS_IN_THE_TABLE
        )
    named = labelled_settings(results)
    histories = [run.history for _, setting in named for run in setting.runs]
    if x and x not in (choices := [*X_AXES, *diagnostics_in(histories)]):
        raise unknown_choice("x axis", x, choices)
    if flaw := flaw_as_an_axis(x, histories):
        raise InputError(flaw)
    figure = inside.runs_figure(named) if inner else curves.histories_figure(named, x)
    if path is not None:
        style.save(figure, Path(path))
    return figure


def labelled_settings(results: Any) -> list[tuple[str, Setting]]:
    from shufflevr.report.figures.curves import with_step

    if isinstance(results, Mapping):
        named = [(str(label), _listed(found)) for label, found in results.items()]
    else:
        named = [
            (with_step(r.label, "-" if r.lr is None else f"{r.lr:.3g}"), [r])
            for r in _listed(results)
        ]
    if not named:
        raise InputError("There are no results to plot.")
    return [(label, _setting(label, found)) for label, found in named]


def _listed(results: Any) -> list[Result]:
    listed = list(results) if np.iterable(results) else [results]
    if not listed:
        raise InputError("There are no results to plot.")
    if not all(isinstance(result, Result) for result in listed):
        raise InputError(
            "plot takes results of solve, lists or a dict of them, or a table of load."
        )
    return listed


def _setting(label: str, results: list[Result]) -> Setting:
    runs = []
    for result in results:
        config = {"arithmetic": "ideal" if result.path == "ideal" else "fast"}
        same = {name: getattr(result, name) for name in ("status", "path", "rounding_check")}
        record = Record(label=label, config=config, n=result._n, **same)
        record = replace(record, meanings=result._meanings, floors=result._floors)
        runs.append(StoredRun(Path(), record, result.history, inner=result.inner))
    logged = [run.history["epoch"][:-1] for run in runs]
    longest = max(logged, key=len)
    if not all(np.array_equal(epochs, longest[: len(epochs)]) for epochs in logged):
        raise InputError(f"The runs of '{label}' log different epochs. Give them one log_every.")
    return Setting(runs)

"""A finished study, in Python."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflevr.errors import InputError
from shufflevr.report import findings, frame, tables
from shufflevr.report.latex import summary_tex
from shufflevr.report.page import html_of
from shufflevr.report.rows import Table
from shufflevr.report.run_set import RunSet
from shufflevr.terminal.progress import warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study:
    """Get one from `compare`, or from a sweep's folder with `Study.load`."""

    def __init__(self, run_set: RunSet) -> None:
        self._run_set = run_set

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Study":
        return cls(RunSet.open(Path(folder).expanduser()))

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A row per run and logged epoch, as `shufflevr.load` gives."""
        return frame.as_table(self._run_set.stored, [self._run_set])

    @cached_property
    def best(self) -> "pd.DataFrame":
        """A row per problem and method: its best step `lr`, and its final values there."""
        return tables.data_frame(Table.of(self._run_set.tuned(self._run_set.options())))

    def plot(self, path: str | PathLike[str] | None = None, **report_keys: Any) -> "Figure":
        """Draw each method at its best setting. With `path`, the figure is saved there too."""
        from shufflevr.report import curves, style

        options = self._run_set.options(**{"first_epoch": 0} | report_keys)
        style.check(options)
        panels = self._run_set.shown(options)
        longest = max((run.record.epochs for run in self._run_set.ended), default=0)
        if options.first_epoch > longest:
            raise InputError(f"No run has more than {longest} epochs. Lower first_epoch.")
        for message in findings.about_reruns(panels) + findings.about_metrics(panels, options):
            warn(message)
        figure = curves.best_steps_figure(panels, options, options.first_epoch)
        if path is not None:
            style.save(figure, Path(path))
        return figure

    def latex(self, **report_keys: Any) -> str:
        """Return the table of final values, for the booktabs package."""
        options = self._run_set.options(**report_keys)
        panels = self._run_set.shown(options)
        for message in findings.about_reruns(panels):
            warn(message)
        return summary_tex(Table.of(panels), options)

    def __repr__(self) -> str:
        options = self._run_set.options()
        return tables.final_table(Table.of(self._run_set.shown(options)), options.metrics)

    def _repr_html_(self) -> str:
        return html_of(repr(self), Path())

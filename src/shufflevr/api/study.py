"""A finished study, in Python."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflevr.api import frame, saving
from shufflevr.api.results import Results
from shufflevr.engine.result import Result
from shufflevr.errors import InputError
from shufflevr.report import cost_tables, findings, tables
from shufflevr.report.latex import cost_tex, summary_tex
from shufflevr.report.page import html_of
from shufflevr.study import costs
from shufflevr.study.rows import Table
from shufflevr.study.run_set import RunSet
from shufflevr.terminal.progress import warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study:
    """Get one from `compare`, or from a sweep's folder with `Study.load`."""

    def __init__(self, run_set: RunSet, sources: Path | dict[str, bytes] | None = None) -> None:
        """`sources` are the user's files as they were for the runs, or the study's own folder."""
        self._run_set, self._sources = run_set, sources

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Study":
        folder = Path(folder).expanduser().resolve()
        return cls(RunSet.open(folder), folder)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a sweep's folder with its report, which `load` and `shufflevr-report` open too.

        If it fails or is killed, the folder holds either all of this study or what it held before.
        With `overwrite` it replaces another study there. Other files are never touched.
        """
        folder, study = Path(folder).expanduser().resolve(), self._run_set
        if isinstance(self._sources, Path):
            saving.copy_study(self._sources, study.manifest, folder, overwrite=overwrite)
        else:
            saving.write_study(study, self._sources or {}, folder, overwrite=overwrite)

    @cached_property
    def results(self) -> Mapping[str, Result]:
        """Each run's `Result`, by the `run` column of `runs`. After `load` it has no `method`."""
        return Results(self._run_set.stored)

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A row per run and logged epoch, as `shufflevr.load` gives."""
        return frame.as_table(self._run_set.stored, [self._run_set])

    @cached_property
    def best(self) -> "pd.DataFrame":
        """A row per problem and method: its best step `lr`, and its final values there."""
        return tables.data_frame(Table.of(self._run_set.tuned(self._run_set.options())))

    def cost(
        self, against: str | None = None, target: float | None = None, **report_keys: Any
    ) -> "pd.DataFrame":
        """Return each method's `passes` to the target at each value of a key, or NaN for a miss."""
        from shufflevr.report.legible import LegibleFrame

        given = {"against": against, "target": target}
        options = self._run_set.options(
            **report_keys | {k: v for k, v in given.items() if v is not None}
        )
        panels = self._run_set.shown(options)
        for message in findings.about_what_is_drawn(panels, options):
            warn(message)
        if options.against is None:
            return tables.data_frame(Table.of(panels))
        header, lines = cost_tables.records(costs.costs_of(panels, options), options)
        return LegibleFrame(lines, columns=header)

    def plot(
        self, path: str | PathLike[str] | None = None, *, inner: bool = False, **report_keys: Any
    ) -> "Figure":
        """Draw each method at its best setting, or with `against` its cost against that key.

        With `path`, the figure is saved there too.
        """
        from shufflevr.report.figures import cost_figure, curves, inside, style

        options = self._run_set.options(**{"first_epoch": 0} | report_keys)
        style.check(options)
        panels = self._run_set.shown(options)
        if options.first_epoch > (longest := curves.length_of(panels, options)):
            unit = "passes" if options.x in curves.CUT_IN_PASSES else "epochs"
            raise InputError(f"No run has more than {longest:g} {unit}. Lower first_epoch.")
        for message in findings.about_what_is_drawn(panels, options):
            warn(message)
        if inner:
            figure = inside.best_steps_figure(panels, options)
        elif report_keys.get("against") or report_keys.get("fit"):
            figure = cost_figure.cost_figure(costs.costs_of(panels, options), options)
        else:
            figure = curves.best_steps_figure(panels, options, options.first_epoch)
        if path is not None:
            style.save(figure, Path(path))
        return figure

    def latex(self, **report_keys: Any) -> str:
        """Return the table of passes and final values, or with `against` of costs, for booktabs."""
        options = self._run_set.options(**report_keys)
        panels = self._run_set.shown(options)
        for message in (
            findings.about_rounding(panels)
            + findings.about_reruns(panels)
            + findings.about_lines(panels, options)
        ):
            warn(message)
        if report_keys.get("against") or report_keys.get("fit"):
            return cost_tex(costs.costs_of(panels, options), options)
        return summary_tex(Table.of(panels), options)

    def __repr__(self) -> str:
        options = self._run_set.options()
        return tables.final_table(Table.of(self._run_set.shown(options)), options)

    def _repr_html_(self) -> str:
        return html_of(repr(self), Path())

"""A finished study, in Python."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflevr.api import frame, saving
from shufflevr.api.results import Results
from shufflevr.engine.result import Result
from shufflevr.report import cost_tables, findings, tables
from shufflevr.report.latex import cost_tex, summary_tex
from shufflevr.report.page import markdown_to_html
from shufflevr.report.result import result
from shufflevr.study import costs
from shufflevr.study.rows import Table
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Folder = str | PathLike[str]


class Study:
    """The runs of a comparison, with each method's best setting.

    Get one from `compare`, or from a sweep's folder with `Study.load`. Printed, or shown in a
    notebook, it says who won, and then gives the final values. The examples of its members use this
    one:

    Examples:
        >>> study = shufflevr.compare(problem, ["rr_svrg", "saga"], [3, 0.3, 0.03], 2, epochs=10)
        >>> len(study.results)
        12
    """

    if TYPE_CHECKING:  # or help() would show them
        _run_set: RunSet
        _sources: Path | dict[str, bytes] | None  # the study's folder, or the user's files in it

    @classmethod
    def load(cls, folder: Folder | Iterable[Folder]) -> Study:
        """Open the `folder` of a sweep, or one that `save` wrote. None of the code in it is run.

        A list of folders gives one study, in which a run that several hold counts once. Its options
        are those of the first folder.

        Examples:
            >>> study.save("kept")
            >>> shufflevr.Study.load("kept").best.equals(study.best)
            True
        """
        given = [folder] if isinstance(folder, str | PathLike) else folder
        folders = [Path(each).expanduser().resolve() for each in given]
        return new_study(RunSet.open(*folders), folders[0] if len(folders) == 1 else None)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a sweep's folder with its report, which `load` and `shufflevr-report` open too.

        If it fails or is killed, the folder holds either all of this study or what it held before.
        It gets a copy of your Python files. One that git ignores, or that changed after Python had
        started, is left out, and the report says so.

        Args:
            folder: Where to write it.
            overwrite: Whether to take the place of another study there, which then moves to
                `superseded/<time>/`. Your own files are never touched. Default False.

        Examples:
            >>> study.save("kept", overwrite=True)
        """
        folder, study = Path(folder).expanduser().resolve(), self._run_set
        if isinstance(self._sources, Path):
            saving.copy_study(self._sources, study, folder, overwrite=overwrite)
        else:
            saving.write_study(study, self._sources or {}, folder, overwrite=overwrite)

    @cached_property
    def results(self) -> Mapping[str, Result]:
        """Each run's `Result`, by its name in the `run` column of `runs`.

        Its `method` lacks any attribute above 8 MB, and is None after `Study.load`.

        Examples:
            >>> study.results[study.runs.run[0]].weights.shape
            (64,)
        """
        return Results(self._run_set.stored)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A pandas table with a row for each run and logged epoch, as `shufflevr.load` gives.

        Examples:
            >>> sorted(set(study.runs.label))
            ['RR_SAGA', 'RR_SVRG']
        """
        return frame.as_table(self._run_set.stored, [self._run_set])

    @cached_property
    def best(self) -> pd.DataFrame:
        """A pandas table with a row for each problem and method: its best `lr`, and final values.

        Examples:
            >>> study.best.method.tolist()
            ['RR_SVRG', 'RR_SAGA']
        """
        return tables.data_frame(Table.of(self._run_set.tuned(self._run_set.options())))

    def cost(
        self, against: str | None = None, target: float | None = None, **report_keys: Any
    ) -> pd.DataFrame:
        """Return the passes over the data that each method needs to reach a target.

        Args:
            against: A key that the study varies, or "kappa", "n" or "dataset". Each method is tuned
                afresh at each of its values. The default, None, keeps the study's own.
            target: The residual to reach. The default, None, keeps the study's own.
            **report_keys: Keys of a report, such as `fit=True`.

        Returns:
            A pandas table. With a target it has `passes`, which are NaN where that was missed.

        Examples:
            >>> study.cost(target=1e-6).passes.tolist()
            [9.0, 5.0]
        """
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
        header, lines = cost_tables.records(costs.arrange_costs(panels, options), options)
        return LegibleFrame(lines, columns=header)

    def plot(
        self, path: str | PathLike[str] | None = None, *, inner: bool = False, **report_keys: Any
    ) -> Figure:
        """Draw each method at its best setting, or with `against` its cost against that key.

        Args:
            path: A file to save it to, whose suffix gives the format. Default None.
            inner: Whether to draw the points inside the epochs. Default False.
            **report_keys: Keys of a report, such as `x="passes"` or `labels={"saga": "SAGA"}`.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> figure = study.plot("study.pdf", width="column")
        """
        from shufflevr.report.figures import cost_figure, curves, inside, style

        options = self._run_set.options(**{"first_epoch": 0} | report_keys)
        style.check(options)
        panels = self._run_set.shown(options)
        if options.first_epoch > (longest := curves.longest_curve(panels, options)):
            unit = "passes" if options.x in curves.CUT_IN_PASSES else "epochs"
            raise InputError(f"No run has more than {longest:g} {unit}. Lower first_epoch.")
        for message in findings.about_what_is_drawn(panels, options):
            warn(message)
        if inner:
            figure = inside.best_steps_figure(panels, options)
        elif report_keys.get("against") or report_keys.get("fit"):
            figure = cost_figure.cost_figure(costs.arrange_costs(panels, options), options)
        else:
            figure = curves.best_steps_figure(panels, options, options.first_epoch)
        if path is not None:
            style.save(figure, Path(path))
        return figure

    def latex(self, **report_keys: Any) -> str:
        """Return the table of passes and final values as LaTeX, which needs the package booktabs.

        `report_keys` are keys of a report. With `against`, it is the table of costs.

        Examples:
            >>> "toprule" in study.latex()
            True
        """
        options = self._run_set.options(**report_keys)
        panels = self._run_set.shown(options)
        for message in (
            findings.about_rounding(panels)
            + findings.about_reruns(panels)
            + findings.about_lines(panels, options)
        ):
            warn(message)
        if report_keys.get("against") or report_keys.get("fit"):
            return cost_tex(costs.arrange_costs(panels, options), options)
        return summary_tex(Table.of(panels), options)

    def _markdown(self) -> str:
        options = self._run_set.options()
        table = Table.of(self._run_set.shown(options))
        doubts = map(tables.escape, findings.unconfirmed(table))
        return "\n\n".join([result(table), *doubts, tables.final_table(table, options)])

    def __repr__(self) -> str:
        return tables.unescaped(self._markdown())

    def _repr_html_(self) -> str:
        return markdown_to_html(self._markdown(), Path())


def new_study(run_set: RunSet, sources: Path | dict[str, bytes] | None = None) -> Study:
    """Wrap some runs in a `Study`. Users get theirs from `compare` or `Study.load`."""
    study = Study()
    vars(study).update(_run_set=run_set, _sources=sources)
    return study

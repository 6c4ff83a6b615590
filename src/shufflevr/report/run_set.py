"""The runs of one study: those that were tuned on, and the best settings' reruns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shufflevr.errors import InputError
from shufflevr.report.grouping import arrange, check_tuned_keys
from shufflevr.report.options import Options, check_metrics
from shufflevr.report.panels import Panel
from shufflevr.report.restyle import restyled
from shufflevr.report.statistics import diagnostics_in
from shufflevr.runs import on_disk
from shufflevr.runs.record import ENDED, StoredRun


@dataclass(frozen=True)
class RunSet:
    """`sweep` is the content of sweep.json. A folder of single runs has none."""

    stored: Sequence[StoredRun]
    sweep: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "RunSet":
        if not folder.is_dir():
            raise InputError(f"There is no folder '{folder}'. Name one under multirun_sweeps/.")
        sweep = on_disk.read_sweep(folder) if (folder / on_disk.SWEEP).exists() else {}
        found = cls(on_disk.read_runs(on_disk.run_folders(folder)), sweep)
        if not found.ended:
            raise InputError(f"'{folder}' holds no finished run. Run the sweep first.")
        return found

    @property
    def ended(self) -> list[StoredRun]:
        return [run for run in self.stored if run.status in ENDED]

    @property
    def unfinished(self) -> int:
        planned = {*self.sweep.get("runs", ()), *self.sweep.get("reruns", ())}
        return (len(planned) or len(self.stored)) - len(self.ended)

    def options(self, **choices: Any) -> Options:
        """Return the options that the study was run with, but for `choices`."""
        options = Options().changed(**self.sweep.get("report", {})).changed(**choices)
        check_tuned_keys(options.tune, [run.config for run in self.stored])
        diagnostics = diagnostics_in([run.history for run in self.stored])
        for key in {"metrics", "ylim"} & choices.keys():
            check_metrics(getattr(options, key), diagnostics, key)
        return options

    def tuned(self, options: Options) -> list[Panel]:
        """Return every method on every problem, with its best setting."""
        grid, again = (set(self.sweep.get(key, ())) for key in ("runs", "reruns"))
        tried = [
            run for run in self.ended if run.folder.name in grid or run.folder.name not in again
        ]
        return arrange(tried, options, [run for run in self.ended if run.folder.name in again])

    def shown(self, options: Options) -> list[Panel]:
        return restyled(self.tuned(options), options)

    def best(self, options: Options) -> list[StoredRun]:
        """Return the runs that stand for each method."""
        settings = (series.best for panel in self.tuned(options) for series in panel.series)
        return [run for setting in settings if setting for run in setting.runs]

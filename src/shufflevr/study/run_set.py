"""The runs of one study, each in its place."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import ENDED, StoredRun
from shufflevr.study import grid_positions
from shufflevr.study.follow_ups import confirmed_by_reruns
from shufflevr.study.grouping import arrange, check_tuned_keys, settled
from shufflevr.study.options import Options, flaw_as_an_axis
from shufflevr.study.panels import Panel
from shufflevr.study.restyle import restyled
from shufflevr.study.statistics import diagnostics_in
from shufflevr.support.errors import InputError
from shufflevr.support.storage.digests import digest_values
from shufflevr.support.storage.staged import finish_moving
from shufflevr.support.terminal.messages import setting, warn


@dataclass(frozen=True)
class RunSet:
    stored: Sequence[StoredRun]
    manifest: Manifest = field(default_factory=Manifest)

    @classmethod
    def read(cls, folder: Path) -> "RunSet":
        finish_moving(folder)  # a save that was killed at its very end
        manifest = on_disk.read_sweep(folder) if (folder / on_disk.SWEEP).exists() else Manifest()
        return cls(on_disk.read_runs(on_disk.run_folders(folder)), manifest)

    @classmethod
    def open(cls, *folders: Path) -> "RunSet":
        """Read the study in a folder, or one study from several."""
        parts = []
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"There is no folder '{folder}'. Name one under multirun_sweeps/.")
            parts.append(cls.read(folder))
            if not parts[-1].ended:
                raise InputError(f"'{folder}' holds no finished run. Run the sweep first.")
        if not parts:
            raise InputError("The list of folders is empty. Name one or more.")
        return parts[0] if len(parts) == 1 else cls._merged(parts)

    @classmethod
    def _merged(cls, parts: Sequence["RunSet"]) -> "RunSet":
        placed = grid_positions.merged([part.placed for part in parts])
        commands = dict.fromkeys(filter(None, (part.manifest.command for part in parts)))
        manifest = Manifest(
            id=digest_values([[place.run, run.record.id] for place, run in placed]),
            command="\n".join(commands),
            report=parts[0].manifest.report,
        )
        runs = list(dict.fromkeys(run for _, run in placed))
        return cls(runs, manifest.with_places(place for place, _ in placed))

    @cached_property
    def placed(self) -> list[grid_positions.Positioned]:
        """The runs that are over, and are those that the study asked for."""
        over = [run for run in self.stored if run.status in (*ENDED, "failed")]
        return list(confirmed_by_reruns(grid_positions.placed(over, self.manifest)))

    @property
    def over(self) -> list[StoredRun]:
        return list(dict.fromkeys(run for _, run in self.placed))

    @property
    def ended(self) -> list[StoredRun]:
        return [run for run in self.over if run.status in ENDED]

    @property
    def pending(self) -> int:
        return (len(self.manifest.names) or len(self.stored)) - len(self.over)

    def options(self, **choices: Any) -> Options:
        """Return the options that the study was run with, but for `choices`."""
        stored = Options().changed(**self.manifest.report)
        if choices.get("rank_by"):
            choices = {"criterion": None} | choices
        elif choices.get("criterion"):
            choices = {"rank_by": None} | choices
        elif choices.get("target") is not None and not choices.get("rank_by", stored.rank_by):
            choices = {"criterion": "cost"} | choices
        if "against" in choices and not choices["against"]:
            choices = {"fit": False} | choices
        options = stored.changed(**choices)
        if "tune" in choices:
            check_tuned_keys(options.tune, [run.config for run in self.stored])
        style = Path(options.mplstyle or "").expanduser()
        if "mplstyle" not in choices and (style.suffix or style.parent.name) and not style.exists():
            warn(
                f"the study's style file {style} is not here, so it is drawn without it.", once=True
            )
            options = options.changed(mplstyle=None)
        options.check_metrics(diagnostics_in([run.history for run in self.stored]), choices)
        if flaw := flaw_as_an_axis(options.x, [run.history for run in self.ended]):
            if "x" in choices:
                raise InputError(f"{flaw} Choose another, such as {setting('report.x', 'passes')}.")
            warn(f"{flaw} The usual axis is drawn instead.", once=True)
            options = options.changed(x=None)
        return settled(options, self.placed)

    def tuned(self, options: Options) -> list[Panel]:
        """Return every method on every problem, with its best setting."""
        present = {place.run for place, _ in self.placed}
        pending = [place for place in self.manifest.places if place.run not in present]
        return arrange(self.placed, options, pending, reran=bool(self.manifest.reruns))

    def shown(self, options: Options) -> list[Panel]:
        return restyled(self.tuned(options), options)

    def best(self) -> list[StoredRun]:
        """Return the runs that stand for each method."""
        settings = (series.best for panel in self.tuned(self.options()) for series in panel.series)
        return [run for setting in settings if setting for run in setting.runs]

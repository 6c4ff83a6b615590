"""A multirun from start to end: check, reuse, run the rest, report and upload."""

import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr.config.arguments import untracked
from shufflevr.config.grid import Choice
from shufflevr.config.workbench import Workbench
from shufflevr.engine.diagnostics import has_diagnostics
from shufflevr.engine.paths import check_memory
from shufflevr.errors import InputError
from shufflevr.inputs.keys import flatten
from shufflevr.report.build import Report, write_report
from shufflevr.report.follow_ups import (
    FOLLOW_UP_KEYS,
    Variation,
    rerun_changes,
    reruns,
    wider_steps,
)
from shufflevr.report.grouping import check_tuned_keys, varying_keys
from shufflevr.report.options import check_metrics
from shufflevr.report.panels import Panel
from shufflevr.report.run_set import RunSet
from shufflevr.runs import on_disk
from shufflevr.runs.record import ENDED, StoredRun
from shufflevr.runs.recorder import Recorder
from shufflevr.sweeps.bundles import Assignment, Planned, pack, planned, quoted
from shufflevr.sweeps.launch import Launch, Venue
from shufflevr.sweeps.lease import Lease
from shufflevr.terminal.progress import progress_bar, warn
from shufflevr.tracking.tracker import tracker_for


class Outcome(NamedTuple):
    folder: Path
    stored: list[StoredRun]
    reused: int
    report: Report | None
    link: str | None


def _varied(choice: Choice, keys: dict[str, Any]) -> Choice:
    """A job is told each run's step and seed apart from its overrides."""
    words = [
        f"++{k}={'null' if v is None else v}" for k, v in keys.items() if k not in ("lr", "seed")
    ]
    return Choice(choice.config.model_copy(update=keys), [*choice.overrides, *words])


class Sweep:
    def __init__(self, choices: list[Choice], bench: Workbench, master: DictConfig) -> None:
        """Check every run before any starts: first the keys, then the paths, then the data."""
        self._bench, self._venue, self._first = bench, Venue(master), choices[0].config
        self.folder = bench.base / Path(master.hydra.sweep.dir).expanduser()
        self._lease = Lease(self.folder, uuid.uuid4().hex[:8])
        for key in ("tracking", *FOLLOW_UP_KEYS):
            if any(getattr(c.config, key) != getattr(self._first, key) for c in choices):
                raise InputError(f"{key} holds for a whole sweep. Give each of its keys one value.")
        self._tracker = tracker_for(self._first.tracking, bench.base)
        if self._tracker and self._tracker.store.database and self._venue.is_slurm:
            warn("SQLite is unsafe on a network file system. Set tracking.uri to an MLflow server.")
        self._options = self._first.report
        methods = [bench.check(choice.config) for choice in choices]
        if not any(map(has_diagnostics, methods)):  # their names are known only once they run
            check_metrics(self._options.metrics)
            check_metrics(self._options.ylim, key="ylim")
        for choice in choices:
            bench.files(choice.config)
        configs = [flatten(choice.config.identity()) for choice in choices]
        check_tuned_keys(self._options.tune, configs)
        self._rerun_changes = rerun_changes(self._first.rerun_best, self._first.rerun_epochs)
        self._varying = varying_keys(configs)
        self._varying += [key for key in self._rerun_changes if key != "max_passes"]
        self._planned = self._plan(choices)
        if self._first.rerun_best:
            for choice in choices:  # any of them could turn out best
                bench.prepare(_varied(choice, self._rerun_changes).config, in_sweep=True)
        self._check_restyling(choices)
        self._record: dict[str, Any] = {}
        self._reused = self._launched = 0

    def _plan(self, choices: list[Choice]) -> dict[str, Planned]:
        found = {}
        at_once = 1 if self._venue.is_slurm else min(self._venue.workers, len(choices))
        for choice in choices:
            job = self._bench.prepare(choice.config, in_sweep=True)
            check_memory(job.plan, at_once)
            found[job.name] = planned(choice, job)
        return found

    def _check_restyling(self, choices: list[Choice]) -> None:
        """Arrange the runs as if all had diverged, so that a wrong name is refused before any."""
        options = self._options
        if options.styles or options.mplstyle or options.ylim:
            from shufflevr.report import style

            style.check(options)
        if options.methods or options.labels or options.styles or options.titles:
            jobs = (self._bench.prepare(choice.config, in_sweep=True) for choice in choices)
            records = (replace(job.record, status="diverged") for job in jobs)
            RunSet([StoredRun(Path(), each) for each in records], {}).shown(options)

    def run(self, launcher: Launcher, command: str, sum_up: Callable[[Outcome], None]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / ".lock", timeout=0).acquire()
        except Timeout:
            raise InputError(
                f"Another command is running the sweep in {self.folder}. Wait for it."
            ) from None
        with lock:
            self._open(command)
            status, report = "failed", None
            try:
                self._lease.grant()
                pending = self._run_stages(launcher)
                stored = self._upload_all()
                report = self._report(stored)
                link = self._tracker.how_to_browse(None) if self._tracker else None
                sum_up(Outcome(self.folder, stored, self._reused, report, link))
                if pending:
                    status = "interrupted"
                    raise InputError(
                        f"{pending} run(s) are still pending, as their jobs ran out of time or "
                        "were pre-empted. Finished runs are kept: repeat the command to go on."
                    )
                status = "finished"
            except KeyboardInterrupt:
                status = "interrupted"
                warn("the sweep was stopped. Finished runs are kept: repeat the command to go on.")
                if report := self._report(self._current()):
                    print(f"A report of the runs so far is in {report.folder / 'report.md'}")
                raise
            finally:
                self._lease.revoke()
                if self._tracker:
                    self._tracker.close_sweep(status, report)

    def _open(self, command: str) -> None:
        """Record what the report needs, and open the parent run."""
        self._record = {"id": uuid.uuid4().hex, "command": command}
        with suppress(on_disk.DamagedFolder):
            self._record["id"] = on_disk.read_sweep(self.folder)["id"]
        self._record |= {"report": self._options.model_dump(mode="json"), "runs": [*self._planned]}
        on_disk.write_sweep(self.folder, self._record)
        if self._tracker:
            self._tracker.connect()
            self._tracker.open_sweep(self._record, self.folder.name, self._varying)

    def _run_stages(self, launcher: Launcher) -> int:
        """Run the grid, then any wider steps, then the reruns. Return how many are left undone."""
        config = self._first
        pending = self._stage(launcher, self._planned)
        for _ in range(config.widen or 0):
            if pending or not (wider := self._add("runs", wider_steps(self._panels()))):
                break
            pending = self._stage(launcher, wider)
        if (self._rerun_changes or config.rerun_seeds) and not pending:
            again = reruns(self._panels(), self._rerun_changes, config.rerun_seeds)
            pending = self._stage(launcher, self._add("reruns", again))
        return pending

    def _panels(self) -> list[Panel]:
        return RunSet(self._current(), self._record).tuned(self._options)

    def _add(self, part: str, variations: Iterable[Variation]) -> dict[str, Planned]:
        """List further runs under a part of sweep.json, and return those that are new."""
        found = self._plan(
            [_varied(self._planned[run.folder.name].choice, keys) for run, keys in variations]
        )
        new = {name: run for name, run in found.items() if name not in self._planned}
        self._planned |= new
        self._record[part] = [*dict.fromkeys([*self._record.get(part, ()), *found])]
        on_disk.write_sweep(self.folder, self._record)
        return new

    def _stage(self, launcher: Launcher, wanted: dict[str, Planned]) -> int:
        """Run what cannot be reused, and return how many runs are left undone."""
        pending, since = self._reuse(wanted), time.time() if self._first.force else 0.0
        self._reused += len(wanted) - len(pending)
        jobs = []
        for bundles in pack(pending, self._venue.workers, self._venue.job_seconds):
            first = bundles[0][0].choice
            job = self._bench.prepare(first.config, in_sweep=True)
            # The optimum is found here once, and not in every worker.
            Recorder({self.folder: job}, {}, progress=True).check()
            listed = [
                [(r.name, r.choice.config.lr, r.choice.config.seed) for r in b] for b in bundles
            ]
            assignment = Assignment(listed, str(self.folder), self._lease.name, since)
            # Jobs do not track, so they are not told the URI and any password in it.
            place = f"hydra.sweep.dir={quoted(str(self.folder))}"
            jobs.append([*untracked(first.overrides), place, assignment.as_override()])
        folders = [self.folder / run.name for run in pending]
        if jobs:
            Launch(self._venue, self._lease, folders, self._upload).run(
                launcher, jobs, self._launched
            )
            self._launched += len(jobs)
        done = [run for run in self._current(folders) if run.record.started >= since]
        return len(pending) - sum(run.status in (*ENDED, "failed") for run in done)

    def _reuse(self, wanted: dict[str, Planned]) -> list[Planned]:
        """Return the runs still to do, after copying in those that a neighbouring sweep has."""
        homes = {self.folder.parent, self._bench.base / "multirun_sweeps"}
        neighbours = [file.parent for home in homes for file in home.glob(f"*/{on_disk.SWEEP}")]
        pending = []
        for name, run in wanted.items():
            candidates = [] if run.choice.config.force else [self.folder, *neighbours]
            found = next(
                (s for s in candidates if on_disk.reusable(s / name, run.record.key)), None
            )
            if found is None:
                pending.append(run)
                continue
            if found != self.folder:
                on_disk.copy_run(found / name, self.folder / name)
            on_disk.rename_method(self.folder / name, run.record, run.choice.config.saved())
        return pending

    def _current(self, folders: list[Path] | None = None) -> list[StoredRun]:
        """Read the runs that this command's data and code gave. A folder may hold an older one."""
        found = on_disk.read_runs(
            [self.folder / name for name in self._planned] if folders is None else folders
        )
        return [run for run in found if run.record.key == self._planned[run.folder.name].record.key]

    def _upload(self, folder: Path) -> None:
        if self._tracker:
            with suppress(on_disk.DamagedFolder):  # it ended between two reads, and will come again
                self._tracker.upload(on_disk.read_run(folder))

    def _upload_all(self) -> list[StoredRun]:
        stored = [run for run in self._current() if (run.folder / on_disk.RESULT).exists()]
        if self._tracker:
            with progress_bar("Uploading", len(stored), "run") as bar:
                for run in stored:
                    self._tracker.upload(run)
                    bar.update()
        return stored

    def _report(self, stored: list[StoredRun]) -> Report | None:
        if not any(run.status in ENDED for run in stored):
            return None
        return write_report(self.folder, RunSet(stored, self._record), self._options)

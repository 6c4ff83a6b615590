"""A multirun from start to end: check, reuse, run the rest, report and upload."""

import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr import runs
from shufflevr.config.arguments import untracked
from shufflevr.config.grid import Choice
from shufflevr.config.workbench import Workbench
from shufflevr.engine.diagnostics import has_diagnostics
from shufflevr.engine.paths import check_memory
from shufflevr.errors import InputError
from shufflevr.execute import Recorder
from shufflevr.progress import progress_bar, warn
from shufflevr.report.build import Report, write_report
from shufflevr.report.grouping import arrange, check_tuned_keys, varying_keys
from shufflevr.report.options import Options, check_metrics
from shufflevr.sweeps.bundles import Assignment, Planned, pack, planned, quoted
from shufflevr.sweeps.launch import Launch, Venue
from shufflevr.sweeps.lease import Lease
from shufflevr.tracking.tracker import tracker_for


class Outcome(NamedTuple):
    folder: Path
    stored: list[runs.StoredRun]
    reused: int
    report: Report | None
    link: str | None


class Sweep:
    def __init__(self, choices: list[Choice], bench: Workbench, master: DictConfig) -> None:
        """Check every run before any starts: first the keys, then the paths, then the data."""
        self._bench, self._venue, self._first = bench, Venue(master), choices[0].config
        self.folder = bench.base / Path(master.hydra.sweep.dir).expanduser()
        self._lease = Lease(self.folder, uuid.uuid4().hex[:8])
        for key in ("tracking", "rerun_best"):
            if any(getattr(c.config, key) != getattr(self._first, key) for c in choices):
                raise InputError(f"{key} holds for a whole sweep. Give each of its keys one value.")
        self._tracker = tracker_for(self._first.tracking, bench.base)
        if self._tracker and self._tracker.store.database and self._venue.is_slurm:
            warn("SQLite is unsafe on a network file system. Set tracking.uri to an MLflow server.")
        methods = [bench.check(choice.config) for choice in choices]
        if not any(map(has_diagnostics, methods)):  # their names are known only once they run
            check_metrics(self._first.report.metrics)
        for choice in choices:
            bench.files(choice.config)
        self._options = Options(**self._first.report.model_dump())
        configs = [runs.flatten(choice.config.identity()) for choice in choices]
        check_tuned_keys(self._options.tune, configs)
        self._varying = varying_keys(configs) + (["arithmetic"] if self._first.rerun_best else [])
        self._grid = self._plan(choices)
        if self._first.rerun_best:
            for choice in choices:  # any of them could turn out best
                bench.prepare(self._in_other_arithmetic(choice).config, in_sweep=True)
        self._record: dict[str, Any] = {}
        self._reused = self._launched = 0

    def _plan(self, choices: list[Choice]) -> dict[str, Planned]:
        found = {}
        at_once = 1 if self._venue.is_slurm else min(self._venue.workers, len(choices))
        for choice in choices:
            job = self._bench.prepare(choice.config, in_sweep=True)
            check_memory(job.plan, at_once)
            found[job.folder_name] = planned(choice, job)
        return found

    def _in_other_arithmetic(self, choice: Choice) -> Choice:
        arithmetic = self._first.rerun_best
        config = choice.config.model_copy(update={"arithmetic": arithmetic})
        return Choice(config, [*choice.overrides, f"++arithmetic={arithmetic}"])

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
                pending = self._stage(launcher, self._grid)
                if self._first.rerun_best and not pending:
                    pending = self._stage(launcher, self._reruns())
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
        with suppress(runs.DamagedFolder):
            self._record["id"] = runs.read_sweep(self.folder)["id"]
        self._record |= {"report": self._first.report.model_dump(), "runs": [*self._grid]}
        self._keys = {name: run.key for name, run in self._grid.items()}
        runs.write_sweep(self.folder, self._record)
        if self._tracker:
            self._tracker.connect()
            self._tracker.open_sweep(self._record, self.folder.name, self._varying)

    def _reruns(self) -> dict[str, Planned]:
        ended = [run for run in self._current() if run.status in runs.ENDED]
        bests = [s.best for panel in arrange(ended, self._options) for s in panel.series if s.best]
        winners = [self._grid[run.folder.name].choice for best in bests for run in best.runs]
        found = self._plan([*map(self._in_other_arithmetic, winners)])
        reruns = {name: run for name, run in found.items() if name not in self._grid}
        self._keys |= {name: run.key for name, run in reruns.items()}
        self._record["reruns"] = [*reruns]
        runs.write_sweep(self.folder, self._record)
        return reruns

    def _stage(self, launcher: Launcher, wanted: dict[str, Planned]) -> int:
        """Run what cannot be reused, and return how many runs are left undone."""
        pending, since = self._reuse(wanted), time.time() if self._first.force else 0.0
        self._reused += len(wanted) - len(pending)
        jobs = []
        for bundles in pack(pending, self._venue.workers, self._venue.job_seconds):
            first = bundles[0][0].choice
            job = self._bench.prepare(first.config, in_sweep=True)
            # The optimum is found here once, and not in every worker.
            Recorder({self.folder: job}, self._bench, progress=True).check()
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
        done = [run for run in self._current(folders) if run.result["started"] >= since]
        return len(pending) - sum(run.status in (*runs.ENDED, "failed") for run in done)

    def _reuse(self, wanted: dict[str, Planned]) -> list[Planned]:
        """Return the runs still to do, after copying in those that a neighbouring sweep has."""
        homes = {self.folder.parent, self._bench.base / "multirun_sweeps"}
        neighbours = [file.parent for home in homes for file in home.glob(f"*/{runs.SWEEP}")]
        pending = []
        for name, run in wanted.items():
            candidates = [] if run.choice.config.force else [self.folder, *neighbours]
            found = next((s for s in candidates if runs.reusable(s / name, run.key)), None)
            if found is None:
                pending.append(run)
            elif found != self.folder:
                runs.copy_run(found / name, self.folder / name)
        return pending

    def _current(self, folders: list[Path] | None = None) -> list[runs.StoredRun]:
        """Read the runs that this command's data and code gave. A folder may hold an older one."""
        found = runs.read_runs(
            [self.folder / name for name in self._keys] if folders is None else folders
        )
        return [run for run in found if run.result["key"] == self._keys[run.folder.name]]

    def _upload(self, folder: Path) -> None:
        if self._tracker:
            with suppress(runs.DamagedFolder):  # it ended between two reads, and will come again
                self._tracker.upload(runs.read_run(folder))

    def _upload_all(self) -> list[runs.StoredRun]:
        stored = [run for run in self._current() if (run.folder / runs.RESULT).exists()]
        if self._tracker:
            with progress_bar("Uploading", len(stored), "run") as bar:
                for run in stored:
                    self._tracker.upload(run)
                    bar.update()
        return stored

    def _report(self, stored: list[runs.StoredRun]) -> Report | None:
        if not any(run.status in runs.ENDED for run in stored):
            return None
        return write_report(self.folder, self._record, stored, self._options)

"""A multirun from start to end: check, reuse, run the rest, report and upload."""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr.config.arguments import recorded, repeated, untracked
from shufflevr.config.grid import Choice
from shufflevr.config.workbench import Workbench
from shufflevr.engine.epochs.kernel_choice import check_memory
from shufflevr.engine.parts.diagnostics import has_diagnostics
from shufflevr.errors import InputError
from shufflevr.inputs.keys import Keys
from shufflevr.report.build import Report, check_looks, write_report
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.runs.recorder import Recorder
from shufflevr.study.driver import Driver
from shufflevr.study.follow_ups import FollowUps
from shufflevr.study.places import RERUN_KEYS, varying_keys
from shufflevr.study.run_set import RunSet
from shufflevr.sweeps.bundles import Assignment, Bundle, Planned, pack, planned, quoted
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


class Sweep:
    def __init__(self, choices: list[Choice], bench: Workbench, master: DictConfig) -> None:
        """Check every run before any starts: first the keys, then the paths, then the data."""
        self._bench, self._venue, first = bench, Venue(master), choices[0].config
        self.folder = bench.base / Path(master.hydra.sweep.dir).expanduser()
        self._lease = Lease(self.folder, uuid.uuid4().hex[:8])
        for key in ("tracking", *FollowUps.model_fields):
            if any(getattr(c.config, key) != getattr(first, key) for c in choices):
                raise InputError(f"{key} holds for a whole sweep. Give each of its keys one value.")
        self._tracker = tracker_for(first.tracking, bench.base)
        if self._tracker and self._tracker.store.database and self._venue.is_slurm:
            warn("SQLite is unsafe on a network file system. Set tracking.uri to an MLflow server.")
        self._since = time.time() if first.force else 0.0
        methods = [bench.check(choice.config) for choice in choices]
        if not any(map(has_diagnostics, methods)):
            first.report.check_metrics([*{name for c in choices for name in c.config.measure}])
        for choice in choices:
            bench.files(choice.config)
        self._at_once = 1 if self._venue.is_slurm else min(self._venue.workers, len(choices))
        self._planned: dict[str, Planned] = {}
        grid = {run.folder: run for run in map(self._plan, choices)}
        check_looks(first.report)
        self._driver = Driver(self, list(grid.values()), first, first.report)
        self._varying = varying_keys([run.config for run in grid.values()])
        self._varying += [key for key in first.rerun_changes() if key != "max_passes"]
        self._staged: set[str] = set()
        self._reused: set[str] = set()
        self._launched = 0

    def _plan(self, choice: Choice) -> StoredRun:
        job = self._bench.prepare(choice.config, in_sweep=True)
        check_memory(job.plan, self._at_once)
        self._planned[job.name] = planned(choice, job)
        return StoredRun(Path(job.name), job.record)

    def vary(self, name: str, changes: Keys) -> StoredRun:
        config, overrides = self._planned[name].choice
        return self._plan(Choice(config.model_copy(update=changes), overrides))

    def run(
        self,
        launcher: Launcher,
        words: list[str],
        yaml_files: dict[str, bytes],
        sum_up: Callable[[Outcome], None],
    ) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / ".lock", timeout=0).acquire()
        except Timeout:
            raise InputError(
                f"Another command is running the sweep in {self.folder}. Wait for it."
            ) from None
        with lock:
            self._launcher = launcher
            self._open(words, yaml_files)
            status, report = "failed", None
            try:
                self._lease.grant()
                study = self._driver.drive()
                self._upload_all(study.over)
                report = self._report(study)
                link = self._tracker.how_to_browse(None) if self._tracker else None
                sum_up(Outcome(self.folder, study.over, len(self._reused), report, link))
                if study.pending:
                    status = "interrupted"
                    raise InputError(
                        f"{study.pending} run(s) are still pending: their jobs ran out of time or "
                        "were pre-empted, or a file was edited meanwhile. Finished runs are kept: "
                        "repeat the command to go on."
                    )
                status = "finished"
            except KeyboardInterrupt:
                status = "interrupted"
                warn("the sweep was stopped. Finished runs are kept: repeat the command to go on.")
                if report := self._report(RunSet(self._read(), self._driver.manifest)):
                    print(f"A report of the runs so far is in {report.folder / 'report.md'}")
                raise
            finally:
                self._lease.revoke()
                if self._tracker:
                    self._tracker.close_sweep(status, report)

    def _open(self, words: list[str], yaml_files: dict[str, bytes]) -> None:
        """Record what the report needs, and open the parent run."""
        code = self._bench.own_code(run.choice.config for run in self._planned.values())
        sources = on_disk.write_sources(self.folder, yaml_files | code)
        manifest = replace(self._driver.manifest, command=recorded(words), sources=(sources,))
        manifest = replace(manifest, repeat=repeated(words, sources))
        with suppress(on_disk.DamagedFolder):
            manifest = replace(manifest, id=on_disk.read_sweep(self.folder).id)
        self._driver.manifest = manifest
        on_disk.write_sweep(self.folder, manifest)
        if self._tracker:
            self._tracker.connect()
            self._tracker.open_sweep(manifest, self.folder.name, self._varying)

    def execute(self, manifest: Manifest) -> list[StoredRun]:
        on_disk.write_sweep(self.folder, manifest)
        new = [self._planned[name] for name in manifest.names if name not in self._staged]
        self._staged.update(manifest.names)
        pending = self._reuse(new)
        self._reused |= {run.name for run in new} - {run.name for run in pending}
        self._launch(pack(pending, self._venue.workers, self._venue.job_seconds), self._since)
        return self._read()

    def redo(self, names: list[str], *, timed: bool) -> None:
        single = [self._planned[name]._replace(capacity=1) for name in names]
        self._reused -= set(names)
        workers, seconds = (
            (1, math.inf) if timed else (self._venue.workers, self._venue.job_seconds)
        )
        self._launch(pack(single, workers, seconds), time.time(), alone=timed)

    def _launch(self, packed: list[list[Bundle]], since: float, *, alone: bool = False) -> None:
        jobs = [self._job(bundles, since, alone) for bundles in packed]
        folders = [self.folder / run.name for job in packed for bundle in job for run in bundle]
        if jobs:
            launch = Launch(self._venue, self._lease, folders, self._upload)
            launch.run(self._launcher, jobs, self._launched, in_turn=alone)
            self._launched += len(jobs)

    def _job(self, bundles: list[Bundle], since: float, alone: bool) -> list[str]:
        """Return its overrides."""
        config, overrides = bundles[0][0].choice
        # The optimum is found here once, and not in every worker.
        Recorder(
            {self.folder: self._bench.prepare(config, in_sweep=True)}, {}, progress=True
        ).check()
        listed = [[(r.name, r.choice.config.lr, r.choice.config.seed) for r in b] for b in bundles]
        keys = {key: getattr(config, key) for key in RERUN_KEYS}
        assignment = Assignment(listed, keys, str(self.folder), self._lease.name, since, alone)
        # Jobs do not track, so they are not told the URI and any password in it.
        own = ["++tracking.uri=null", f"hydra.sweep.dir={quoted(str(self.folder))}"]
        return [*untracked(overrides), *own, assignment.as_override()]

    def _reuse(self, wanted: list[Planned]) -> list[Planned]:
        """Return the runs still to do, after copying in those that a neighbouring sweep has."""
        homes = {self.folder.parent, self._bench.base / "multirun_sweeps"}
        neighbours = [file.parent for home in homes for file in home.glob(f"*/{on_disk.SWEEP}")]
        pending = []
        for run in wanted:
            name, key = run.name, run.record.key
            candidates = [] if run.choice.config.force else [self.folder, *neighbours]
            found = next((s for s in candidates if on_disk.reusable(s / name, key)), None)
            if found is None:
                pending.append(run)
                continue
            if found != self.folder:
                on_disk.copy_run(found / name, self.folder / name)
            on_disk.rename_method(self.folder / name, run.record, run.choice.config.saved())
        return pending

    def _read(self) -> list[StoredRun]:
        found = on_disk.read_runs(self.folder / name for name in self._driver.manifest.names)
        return [run for run in found if run.record.started >= self._since]

    def _upload(self, folder: Path) -> None:
        if self._tracker:
            with suppress(on_disk.DamagedFolder):  # it ended between two reads, and will come again
                self._tracker.upload(on_disk.read_run(folder))

    def _upload_all(self, stored: list[StoredRun]) -> None:
        if self._tracker:
            with progress_bar("Uploading", len(stored), "run") as bar:
                for run in stored:
                    self._tracker.upload(run)
                    bar.update()

    def _report(self, study: RunSet) -> Report | None:
        return write_report(self.folder, study, study.options()) if study.ended else None

"""A multirun from start to end: check, reuse, run the rest, report and upload."""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from itertools import takewhile
from pathlib import Path

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr.cli.config.arguments import recorded, repeated, untracked
from shufflevr.cli.config.grid import Choice, quoted
from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.sweeps.bundles import Assignment, Bundle, Planned, pack, planned
from shufflevr.cli.sweeps.launch import Launch, LauncherInfo
from shufflevr.cli.sweeps.lease import Lease
from shufflevr.cli.tracking.store import set_mlflow_variables
from shufflevr.cli.tracking.tracker import Tracker, make_tracker
from shufflevr.engine.backends.kernel_selection import check_memory
from shufflevr.engine.keys import RERUN_KEYS
from shufflevr.problems.torch_setup import is_gpu, require_device
from shufflevr.report.build import Report, check_looks, write_report
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.ownership import (
    require_room_for_a_report,
    require_room_for_runs,
    study_in,
    supersede,
)
from shufflevr.runs.record import StoredRun
from shufflevr.runs.recorder import Recorder
from shufflevr.study.driver import Driver
from shufflevr.study.follow_ups import FollowUps
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.storage.sources import sources_to_copy
from shufflevr.support.storage.staged import SUPERSEDED
from shufflevr.support.terminal.messages import warn
from shufflevr.support.terminal.progress import progress_bar, tell


def _gpus(choices: list[Choice]) -> set[tuple[str, str]]:
    """Return each device other than the CPU that a network is on, with the network's dtype."""
    problems = (choice.config.problem for choice in choices)
    networks = (p.model_dump() for p in problems if p.target.endswith(".network.Network"))
    found = {(str(n.get("device", "cpu")), str(n.get("dtype", "float64"))) for n in networks}
    return {(device, dtype) for device, dtype in found if is_gpu(device)}


class Sweep:
    def __init__(self, choices: list[Choice], builder: JobBuilder, master: DictConfig) -> None:
        """Check every run before any starts: first the keys, then the paths, then the data."""
        self._builder, first, gpus = builder, choices[0].config, _gpus(choices)
        self._launcher_info = LauncherInfo(master, uses_a_gpu=bool(gpus))
        for device, dtype in () if self._launcher_info.is_slurm else gpus:
            require_device(device, dtype)
        self.folder = builder.base / Path(master.hydra.sweep.dir).expanduser()
        self._lease = Lease(self.folder, uuid.uuid4().hex[:8])
        for key in ("name", "tags", "tracking", *FollowUps.model_fields):
            if any(getattr(c.config, key) != getattr(first, key) for c in choices):
                raise InputError(f"{key} holds for a whole sweep. Give each of its keys one value.")
        self._tracker = make_tracker(first.tracking, builder.base)
        if self._tracker and self._tracker.store.database and self._launcher_info.is_slurm:
            warn("SQLite is unsafe on a network file system. Set tracking.uri to an MLflow server.")
        self._since, self._first = time.time() if first.force else 0.0, first
        methods = [builder.check(choice.config) for choice in choices]
        if not any(hasattr(method, "diagnostics") for method in methods):
            first.report.check_metrics([*{name for c in choices for name in c.config.measure}])
        for choice in choices:
            builder.files(choice.config)
        self._at_once = (
            1 if self._launcher_info.is_slurm else min(self._launcher_info.workers, len(choices))
        )
        self._planned: dict[str, Planned] = {}
        grid = {run.folder: run for run in map(self._plan, choices)}
        self._seeds = self._add_earlier_seeds(grid)
        check_looks(first.report)
        self._driver = Driver(self, list(grid.values()), first, first.report)
        self._grid = list(grid.values())
        self._staged: set[str] = set()
        self._reused: set[str] = set()
        self._launched = 0
        self._open_parent: Callable[[], None] = lambda: None  # only its first call does anything
        self._earlier: Manifest | None = None  # the study that the folder held before
        self._inherited: set[str] = set()  # the runs that were reused from it

    def _plan(self, choice: Choice) -> StoredRun:
        job = self._builder.prepare(choice.config, in_sweep=True)
        check_memory(job.plan, self._at_once)
        self._planned[job.name] = planned(choice, job)
        return StoredRun(Path(job.name), job.record)

    def _add_earlier_seeds(self, grid: dict[Path, StoredRun]) -> list[int]:
        """Add each seed on which the folder holds the whole grid. If there is one, return all."""
        earlier, typed = study_in(self.folder), {run.config["seed"] for run in grid.values()}
        origins = [run.name for run in grid.values() if run.config["seed"] == min(typed)]
        seeds = set(typed)
        for seed in sorted({p.seed for p in earlier.places} - typed) if earlier else ():
            runs = (self.vary(name, {"seed": seed}) for name in origins)
            held = list(takewhile(lambda run: self._is_reusable(self.folder, run.name), runs))
            if len(held) == len(origins):
                grid |= {run.folder: run for run in held}
                seeds.add(seed)
        return sorted(seeds) if seeds != typed else []

    def vary(self, name: str, changes: Keys) -> StoredRun:
        config, overrides = self._planned[name].choice
        return self._plan(Choice(config.model_copy(update=changes), overrides))

    def run(
        self,
        launcher: Launcher,
        words: list[str],
        yaml_files: dict[str, Path],
        sum_up: Callable[..., None],
    ) -> None:
        study_in(self.folder)  # which refuses a sweep.json of someone else's
        require_room_for_runs(self.folder, self._driver.manifest.names)
        require_room_for_a_report(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / ".lock", timeout=0).acquire()
        except Timeout:
            raise InputError(
                f"Another command is running the sweep in {self.folder}. Wait for it."
            ) from None
        with lock:
            self._launcher = launcher
            status, report = "failed", None
            try:
                self._open(words, yaml_files)
                study = self._driver.drive()
                self._open_parent()
                report = self._report(study)
                link = self._tracker.how_to_browse(None) if self._tracker else None
                try:
                    sum_up(self.folder, study.over, len(self._reused), report, link)
                finally:  # the result is printed first, as uploads take a while
                    self._upload_all(study.over)
                if study.pending:
                    status = "interrupted"
                    raise InputError(
                        f"{study.pending} run(s) are still pending: their jobs were killed or ran "
                        "out of time, or a file was edited meanwhile. Finished runs are kept: "
                        "repeat the command to go on."
                    )
                status = "finished"
            except KeyboardInterrupt:
                status = "interrupted"
                warn("the sweep was stopped. Finished runs are kept: repeat the command to go on.")
                self._open_parent()
                if report := self._report(RunSet(self._read(), self._driver.manifest)):
                    print(f"A report of the runs so far is in {report.folder / 'report.md'}")
                raise
            finally:
                self._lease.revoke()
                if self._tracker:
                    self._tracker.close_sweep(status, report)

    def _open(self, words: list[str], yaml_files: dict[str, Path]) -> None:
        """Set an earlier study aside if this one changes it, and prepare its tracking."""
        self._lease.grant()  # which stops any job that is left of an earlier command
        manifest, earlier = self._driver.manifest, study_in(self.folder)
        stale = [name for name in manifest.names if self._is_stale(name)]
        dropped = set(earlier.grid if earlier else ()) - set(manifest.names)
        if stale or any((self.folder / name / on_disk.RESULT).exists() for name in dropped):
            supersede(self.folder, stale, earlier)
            tell(f"The folder's earlier results are kept in {self.folder / SUPERSEDED}.")
        self._earlier = study_in(self.folder)
        own_code = self._builder.own_code(run.choice.config for run in self._planned.values())
        code = sources_to_copy(yaml_files | own_code)
        sources = on_disk.write_sources(self.folder, code.copied)
        if self._seeds:  # the command that is stored must make the whole study
            words = [word for word in words if not word.lstrip("+").startswith("seed=")]
            words.append(f"seed={','.join(map(str, self._seeds))}")
        manifest = replace(
            manifest,
            id=(self._earlier or manifest).id,
            name=self._first.name,
            tags=self._first.tags,
            command=recorded(words),
            repeat=repeated(words, sources),
            sources=(sources,),
            omitted_sources=code.omitted,
        )
        self._driver.manifest = manifest
        on_disk.write_sweep(self.folder, manifest)
        if self._tracker:
            set_mlflow_variables()  # now, as a process cannot start while a thread adds one
            self._open_parent = cache(partial(self._connect, self._tracker, manifest, earlier))
            # Otherwise the workers start first, as MLflow takes seconds to import.
            if self._tracker.store.may_refuse() or self._launcher_info.in_this_process:
                self._open_parent()

    def _connect(self, tracker: Tracker, manifest: Manifest, earlier: Manifest | None) -> None:
        tracker.connect()
        if earlier and earlier.id != manifest.id and tracker.working:
            tracker.mark_superseded(earlier)
        tracker.open_sweep(manifest, self.folder.name, self._grid)

    def execute(self, manifest: Manifest) -> list[StoredRun]:
        on_disk.write_sweep(self.folder, manifest)
        new = [self._planned[name] for name in manifest.names if name not in self._staged]
        self._staged.update(manifest.names)
        pending = self._reuse(new)
        self._reused |= {run.name for run in new} - {run.name for run in pending}
        self._launch(
            pack(pending, self._launcher_info.workers, self._launcher_info.job_seconds), self._since
        )
        return self._read()

    def redo(self, names: list[str], *, timed: bool) -> None:
        single = [self._planned[name]._replace(capacity=1) for name in names]
        self._reused -= set(names)
        self._make_room([name for name in names if name in self._inherited])
        workers, seconds = (
            (1, math.inf)
            if timed
            else (self._launcher_info.workers, self._launcher_info.job_seconds)
        )
        self._launch(pack(single, workers, seconds), time.time(), alone=timed)

    def _launch(self, packed: list[list[Bundle]], since: float, *, alone: bool = False) -> None:
        if alone:
            self._open_parent()
        jobs = [self._job(bundles, since, alone) for bundles in packed]
        folders = [self.folder / run.name for job in packed for bundle in job for run in bundle]
        if jobs:
            launch = Launch(self._launcher_info, self._lease, folders, self._upload)
            # Uploads would add to the seconds of a run that is being timed.
            if not alone and not self._launcher_info.in_this_process:
                launch.in_the_background(self._open_parent)
                launch.in_the_background(import_module, "shufflevr.report.figures.curves")
                for folder in sorted({self.folder / name for name in self._staged} - {*folders}):
                    launch.in_the_background(self._upload, folder)  # it may have fallen behind
            launch.run(self._launcher, jobs, self._launched, in_turn=alone)
            self._launched += len(jobs)

    def _job(self, bundles: list[Bundle], since: float, alone: bool) -> list[str]:
        """Return its overrides."""
        config, overrides = bundles[0][0].choice
        # The optimum is found here once, and not in every worker.
        Recorder(
            {self.folder: self._builder.prepare(config, in_sweep=True)}, {}, progress=True
        ).check()
        listed = [[(r.name, r.choice.config.lr, r.choice.config.seed) for r in b] for b in bundles]
        keys = {key: getattr(config, key) for key in RERUN_KEYS}
        assignment = Assignment(listed, keys, str(self.folder), self._lease.name, since, alone)
        # Jobs do not track, so they are not told the URI and any password in it.
        own = ["++tracking.uri=null", f"hydra.sweep.dir={quoted(str(self.folder))}"]
        return [*untracked(overrides), *own, assignment.as_override()]

    def _is_reusable(self, home: Path, name: str) -> bool:
        run = self._planned[name]
        is_forced = run.choice.config.force
        return not is_forced and on_disk.reusable(home / name, run.record, self._builder.base)

    def _is_stale(self, name: str) -> bool:
        """Tell whether the folder holds a result that this run would replace."""
        is_there = on_disk.holds_a_result(self.folder / name, self._planned[name].record.key)
        return is_there and not self._is_reusable(self.folder, name)

    def _make_room(self, names: list[str]) -> None:
        """For runs that follow the grid, or that repeat one of an earlier command."""
        if names:
            supersede(self.folder, names, self._earlier, ends_it=False)
            self._earlier, self._inherited = None, self._inherited - set(names)

    def _reuse(self, wanted: list[Planned]) -> list[Planned]:
        """Return the runs still to do, after copying in those that a neighbouring sweep has."""
        homes = {self.folder.parent, self._builder.base / "multirun_sweeps"}
        neighbours = [file.parent for home in homes for file in home.glob(f"*/{on_disk.SWEEP}")]
        self._inherited |= {run.name for run in wanted if self._is_reusable(self.folder, run.name)}
        missing = [run for run in wanted if run.name not in self._inherited]
        require_room_for_runs(self.folder, [run.name for run in missing])
        self._make_room([run.name for run in missing if self._is_stale(run.name)])
        pending = []
        for run in wanted:
            place, config = self.folder / run.name, run.choice.config.saved()
            if run.name not in self._inherited:
                found = next((s for s in neighbours if self._is_reusable(s, run.name)), None)
                if found is None:
                    pending.append(run)
                    continue
                on_disk.write_config(place, config)
                on_disk.copy_run(found / run.name, place)
            on_disk.rename_method(place, run.record, config)
        return pending

    def _read(self) -> list[StoredRun]:
        found = on_disk.read_runs(self.folder / name for name in self._driver.manifest.names)
        return [run for run in found if run.record.started >= self._since]

    def _upload(self, folder: Path) -> None:
        if self._tracker:
            self._open_parent()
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

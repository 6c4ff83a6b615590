"""A multirun from start to end: check, reuse, run the rest, report and upload."""

import random
import re
import shlex
import shutil
import uuid
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from shufflevr import runs
from shufflevr.cli.single import print_rows
from shufflevr.config.schema import RunConfig
from shufflevr.config.workbench import Workbench
from shufflevr.errors import InputError
from shufflevr.progress import progress_bar, warn
from shufflevr.redact import redact
from shufflevr.report.build import build_report
from shufflevr.storage import digest_values
from shufflevr.sweeps.launch import is_slurm, launch, worker_count
from shufflevr.sweeps.worker import Queue
from shufflevr.tracking.store import find_store
from shufflevr.tracking.tracker import Tracker

# Commands that differ only in these keys share a folder, and a parent run in MLflow.
_SAME_SWEEP = re.compile(r"\+*(seed|force|data_dir|download|dataset\.url|(tracking|report)\.\w+)=")


def folder_name(overrides: list[str]) -> str:
    defining = sorted(override for override in overrides if not _SAME_SWEEP.match(override))
    named = [
        override.partition("=")[2] for override in defining if override.startswith("experiment=")
    ]
    name = re.sub(r"[^\w-]", "_", named[0]) if named else "sweep"
    return name if named and len(defining) == 1 else f"{name}-{digest_values(defining)[:8]}"


class _Planned(NamedTuple):
    """What is kept of a job. The job itself would keep its problem in memory."""

    config: RunConfig
    key: str
    steps: int


class Sweep:
    def __init__(self, configs: list[RunConfig], bench: Workbench, master: DictConfig) -> None:
        """Check every run before any starts: first the keys, then the paths, then the data."""
        self._bench, self._master, self._first = bench, master, configs[0]
        self.folder = bench.base / Path(master.hydra.sweep.dir).expanduser()
        store = find_store(self._first.tracking, bench.base)
        if any(config.tracking != self._first.tracking for config in configs):
            raise InputError("A sweep is tracked in one place. Give each tracking key one value.")
        if store and store.database and is_slurm(master):
            warn("SQLite is unsafe on a network file system. Set tracking.uri to an MLflow server.")
        self._tracker = store and Tracker(store)
        for step in (bench.check, bench.files):
            for config in configs:
                step(config)
        self._plan: dict[str, _Planned] = {}
        at_once = 1 if is_slurm(master) else min(worker_count(master), len(configs))
        for config in configs:
            job = bench.prepare(config)
            job.pairing.require_memory(at_once)
            self._plan[job.folder_name] = _Planned(config, job.key, job.pairing.m * config.epochs)

    def run(self, launcher: Launcher) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / ".lock", timeout=0).acquire()
        except Timeout:
            raise InputError(
                f"Another command is running the sweep in {self.folder}. Wait for it."
            ) from None
        with lock:
            pending = self._reuse()
            self._open()
            status, report = "failed", None
            try:
                self._launch(launcher, pending)
                stored = [runs.read_run(self.folder / name) for name in self._plan]
                self._upload(stored)
                report = build_report(self.folder) if any(run.history for run in stored) else None
                self._sum_up(stored, len(pending), report)
                status = "finished"
            except KeyboardInterrupt:
                status = "interrupted"
                warn("the sweep was stopped. Finished runs are kept: repeat the command to go on.")
                raise
            finally:
                if self._tracker:
                    self._tracker.close_sweep(status, report)

    def _reuse(self) -> list[str]:
        """Return the runs still to do, after copying in those that a neighbouring sweep has."""
        homes = {self.folder.parent, self._bench.base / "multirun_sweeps"}
        neighbours = [file.parent for home in homes for file in home.glob(f"*/{runs.SWEEP}")]
        pending = []
        for name, (config, key, _) in self._plan.items():
            candidates = [] if config.force else [self.folder, *neighbours]
            found = next((sweep for sweep in candidates if runs.reusable(sweep / name, key)), None)
            if found is None:
                pending.append(name)
            elif found != self.folder:
                runs.copy_run(found / name, self.folder / name)
        return pending

    def _open(self) -> None:
        """Record what the report needs, and open the parent run."""
        sweep_id = uuid.uuid4().hex
        with suppress(runs.DamagedFolder):
            sweep_id = runs.read_sweep(self.folder)["id"]
        typed = [
            word
            for word in self._master.hydra.overrides.task
            if not word.lstrip("+").startswith("tracking")
        ]
        command = redact(shlex.join(["shufflevr", "-m", *typed]))
        options = self._first.report.model_dump()
        runs.write_sweep(
            self.folder,
            {"id": sweep_id, "command": command, "report": options, "runs": [*self._plan]},
        )
        if self._tracker:
            self._tracker.connect()
            self._tracker.open_sweep(sweep_id, self.folder.name, command)

    def _launch(self, launcher: Launcher, pending: list[str]) -> None:
        # Removing a killed command's queue also stops any of its workers that are left.
        shutil.rmtree(self.folder / ".queue", ignore_errors=True)
        if not pending:
            return
        for name in pending:  # here once, and not in every worker
            self._bench.optimum(self._bench.prepare(self._plan[name].config), progress=True)
        # Mixed, so that the time left is a fair guess. A run that dwarfs the rest goes first.
        mixed = random.Random(0).sample(pending, len(pending))
        total = sum(self._plan[name].steps for name in pending)
        mixed.sort(key=lambda name: self._plan[name].steps < total / 20)
        queue = Queue(self.folder / ".queue" / uuid.uuid4().hex[:8])
        workers, tracker = min(worker_count(self._master), len(pending)), self._tracker

        def upload(name: str) -> None:
            if tracker:
                tracker.upload(runs.read_run(self.folder / name))

        try:
            queue.fill(self.folder, self._bench, {name: self._plan[name].config for name in mixed})
            # A lone worker may share this interpreter, where uploads would slow its clock.
            shares_interpreter = worker_count(self._master) == 1
            if not launch(
                launcher, queue, len(pending), workers, None if shares_interpreter else upload
            ):
                raise KeyboardInterrupt
        finally:
            shutil.rmtree(self.folder / ".queue", ignore_errors=True)

    def _upload(self, stored: list[runs.StoredRun]) -> None:
        if self._tracker:
            with progress_bar("Uploading", len(stored), "run") as bar:
                for run in stored:
                    self._tracker.upload(run)
                    bar.update()

    def _sum_up(self, stored: list[runs.StoredRun], fresh: int, report: Path | None) -> None:
        ends = ", ".join(
            f"{count} {status}" for status, count in Counter(run.status for run in stored).items()
        )
        tracker = self._tracker
        read = {
            run.result["data_hash"]: f"{run.result['dataset']}: {run.result['data_read']}"
            for run in stored
        }
        for description in read.values():
            print_rows({"Data": description})
        print_rows(
            {
                "Runs": f"{len(stored) - fresh} reused, {fresh} run now; {ends}",
                "Files": self.folder,
                "Report": report and report / "report.md",
                "MLflow": tracker and tracker.working and tracker.store.how_to_browse(),
            }
        )
        if diverged := sum(run.status == "diverged" for run in stored):
            warn(f"{diverged} run(s) diverged. The report marks their steps; none counts as best.")
        if failed := [run for run in stored if run.status == "failed"]:
            cause = failed[0].result["error"].splitlines()[-1]
            raise InputError(
                f"{len(failed)} run(s) failed, the first with {cause}. "
                f"The traceback is in {failed[0].folder / runs.RESULT}."
            )

"""Run jobs, and write their run folders while they go on and however they end."""

import math
import time
import traceback
import tracemalloc
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr.config.workbench import Job, Pilot, Workbench
from shufflevr.engine import loop
from shufflevr.engine.paths import choose_path
from shufflevr.engine.result import Interrupted, Result, Trial
from shufflevr.engine.stepping import Stepper
from shufflevr.machine.processes import this_process
from shufflevr.problems import Optimum, bounds
from shufflevr.problems.base import NoOptimum, lam_of
from shufflevr.runs import diagnosis, on_disk

_VERSION = version("shufflevr")
_SECONDS_BETWEEN_SAVES = 2.0
_SHARE_FOR_SAVING = 0.02  # of the wall time, at most


class Recorder(loop.Host):
    """Takes one job, or a bundle of them that differ only in their step, each under its folder."""

    def __init__(self, jobs: dict[Path, Job], bench: Workbench, *, progress: bool) -> None:
        self._jobs, self._bench, self.progress = jobs, bench, progress
        self._first = next(iter(jobs.values()))
        self._records = [planned_facts(job) for job in jobs.values()]
        self._trials: list[Trial] = []
        self._next_save = math.inf
        self.facts: dict[str, Any] = {"bundle": len(jobs)}  # for every result.json
        self.on_progress: Callable[[on_disk.StoredRun], None] = lambda run: None

    def optimum(self, find: Callable[[], Optimum | NoOptimum]) -> Optimum | NoOptimum:
        return self._bench.optimum(self._first, find)

    def pilot(self, choose: Callable[[], Pilot]) -> Pilot:
        step, self._trials = self._bench.pilot(self._first, choose)
        self.facts["pilot"] = [asdict(t) | {"score": _finite(t.score)} for t in self._trials]
        return step, self._trials

    def not_compiled(self, obstacle: str) -> None:
        if self.progress:  # a sweep says it once for all its workers
            super().not_compiled(obstacle)

    def after_epoch(self, epoch: int, w: object, so_far: Callable[[], list[Result]]) -> None:
        if (started := time.monotonic()) < self._next_save:
            return
        live = {"status": "running", "process": this_process()}
        for folder, record, result in zip(self._jobs, self._records, so_far(), strict=True):
            record = record | self.facts | _ending(result) | live
            with suppress(OSError):  # a disk that is full now may have room by the end
                self.on_progress(on_disk.write_progress(folder, record, result.history))
        cost = time.monotonic() - started
        self._next_save = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, cost / _SHARE_FOR_SAVING)

    def check(self) -> None:
        """Find the optimum now, and refuse a plan that needs one where there is none."""
        loop.optimum_for(self._first.plan, self)

    def execute(self) -> list[on_disk.StoredRun]:
        """After the folders are written, Ctrl-C or an exception carries on."""
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
        try:
            results = loop.run([job.plan for job in self._jobs.values()], self)
            if self._first.config.measure_memory:
                self.facts["peak_bytes"] = _peak_bytes(self._first, results[0].lr)
        except Interrupted as stop:
            self._write(stop._bundle)
            raise
        except Exception as error:
            if not is_preemption(error):
                failure = {
                    "status": "failed",
                    "error": traceback.format_exc(),
                    "ended": time.time(),
                }
                for folder, record in zip(self._jobs, self._records, strict=True):
                    on_disk.write_run(folder, record | self.facts | failure, {}, np.empty(0))
            raise
        return self._write(results)

    def _write(self, results: list[Result]) -> list[on_disk.StoredRun]:
        stored = []
        for (folder, job), facts, result in zip(
            self._jobs.items(), self._records, results, strict=True
        ):
            record = facts | self.facts | _ending(result)
            record["diagnosis"] = diagnosis.diagnose(
                job.plan,
                result,
                self._trials,
                partial(self._bench.scales, job),
                job.config.dataset.normalize,
            )
            stored.append(on_disk.write_run(folder, record, result.history, result.weights))
        return stored


def is_preemption(error: Exception) -> bool:
    """Submitit raises in whatever is running when a job's time is up. That is no run's fault."""
    return type(error).__module__.startswith("submitit.")


def planned_facts(job: Job) -> dict[str, Any]:
    plan, dataset = job.plan, job.dataset
    known = asdict(bounds.constants(plan.problem))
    return {
        "status": None,
        **job.names,
        "lr": None,
        "lam": lam_of(plan.problem),
        "n": int(plan.problem.n),
        "d": int(plan.problem.d),
        "m": plan.m,
        **{name: _finite(value) for name, value in known.items()},
        "optimal_loss": None,
        "dataset": dataset.name,
        "data_read": dataset.train.description,
        "test_data_read": None if dataset.test is None else dataset.test.description,
        "data_hash": dataset.digest,
        "code_version": _VERSION,
        "code_hash": job.code,
        "compiled": None,
        "key": job.key,
        "id": uuid.uuid4().hex,
        "started": time.time(),
    }


def _ending(result: Result) -> dict[str, Any]:
    return {
        **{key: getattr(result, key) for key in ("status", "lr", "epochs", "no_residual")},
        "path": result.path,
        "compiled": result.path != "numpy",
        "obstacle": result.obstacle,
        "audit": result.audit,
        "optimal_loss": _finite(result.optimal_loss),
        "gap_left": _finite(diagnosis.gap_left(result.history)),
        "ended": time.time(),
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _peak_bytes(job: Job, lr: float) -> int:
    """Replay the first epoch alone, with allocations traced, which would have slowed the run."""
    plan = replace(job.plan, lanes=False, epochs=max(job.plan.epochs, 1))
    path = choose_path(plan)
    Stepper(plan, path, [lr]).advance()  # loading a kernel allocates too
    tracemalloc.start()
    try:
        Stepper(plan, path, [lr]).advance()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

"""How `compare` runs its plans."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from shufflevr.arrays import chunks
from shufflevr.engine.keys import keys_of
from shufflevr.engine.loop import tell_obstacle
from shufflevr.engine.paths import capacity, check_memory
from shufflevr.engine.plan import Plan
from shufflevr.errors import InputError
from shufflevr.inputs.keys import Keys
from shufflevr.methods.base import name_of
from shufflevr.problems import Optimum
from shufflevr.problems.base import NoOptimum
from shufflevr.report.places import grouped
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.runs.recorder import Job, Pilot, Recorder, Search, planned_record
from shufflevr.storage.digests import digest_values
from shufflevr.terminal.progress import progress_bar


@dataclass(frozen=True)
class NamedPlan:
    title: str
    label: str
    plan: Plan


@dataclass
class _Problem:
    """What a study remembers of one. Its data is not hashed, so it is like no other study's."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    found: Optimum | NoOptimum | None = None

    def optimum(self, find: Search) -> Optimum | NoOptimum:
        self.found = self.found or find()
        return self.found


class _Grid:
    def __init__(self, plans: list[NamedPlan]) -> None:
        self.plans = plans
        self._problems = {each.title: _Problem() for each in plans}
        self.errors: list[Exception] = []

    def job(self, origin: int, changes: Keys) -> Job:
        named = self.plans[origin]
        lanes = changes.get("lr", named.plan.lr) not in ("auto", "theory")
        plan, problem = replace(named.plan, **changes, lanes=lanes), self._problems[named.title]
        check_memory(plan)
        config, code = _config(named.title, plan), digest_values(plan.name)
        key = digest_values(config, code)
        name = f"{named.title[:30]}-{named.label[:30]}-lr_{plan.lr}-seed_{plan.seed}-{key[:8]}"
        names = {"label": named.label, "dataset": named.title, "key": key}
        record = planned_record(plan, config=config, data_hash=problem.id, code_hash=code, **names)
        return Job(re.sub(r"[^\w.-]|^\.", "_", name, flags=re.A), plan, record, problem.optimum)

    def run(self, bundle: list[tuple[int, Keys]], pilots: dict[str, Pilot]) -> list[StoredRun]:
        jobs = [self.job(*recipe) for recipe in bundle]
        recorder = Recorder({Path(job.name): job for job in jobs}, pilots, writes=False)
        try:
            recorder.execute()
        except Exception as error:
            if recorder.runs[0].status != "failed":
                raise
            self.errors[:] = self.errors or [error]
        return recorder.runs


def _config(title: str, plan: Plan) -> Keys:
    """Return what a command line would have stored, as far as Python's objects have words."""
    simple = bool | int | float | str | np.generic
    settings = {k: v for k, v in vars(plan.method).items() if isinstance(v, simple) and k[0] != "_"}
    is_exact, init = plan.m == plan.problem.n, np.array(plan.init, dtype=float)
    return {
        "dataset": title,
        "problem": type(plan.problem).__name__,
        "algo": {key: _plain(value) for key, value in settings.items()}
        | {"name": name_of(plan.method)},
        "sampler": plan.sampler,
        "mode": {"name": "exact"} if is_exact else {"name": "inexact", "m": int(plan.m)},
        **{key: _plain(value) for key, value in keys_of(plan).items()},
        "lr": plan.lr if isinstance(plan.lr, str) else float(plan.lr),
        "schedule": {"name": plan.schedule.name, **dict(plan.schedule.keys)},
        "epochs": None if plan.max_passes else int(plan.epochs),
        "init": f"vector {digest_values(init.tolist())[:4]}" if init.ndim else float(init),
        "optimum": bool(plan.optimum),
    }


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


class InMemory:
    """A run is known by its origin in the grid, and the keys in which it differs from that."""

    def __init__(self, plans: list[NamedPlan]) -> None:
        self._grid = _Grid(plans)
        self._recipes: dict[str, tuple[int, Keys]] = {}
        self._jobs: dict[str, Job] = {}
        self._done: dict[str, StoredRun] = {}
        self._pilots: dict[str, Pilot] = {}
        self.planned = [self._plan(k, {}) for k in range(len(plans))]
        for alike in grouped(self.planned, lambda run: run.folder).values():
            if len(alike) > 1:
                label = alike[0].config["algo"]
                raise InputError(f"{label} is listed twice. Pass a dict, with a label for each.")

    def _plan(self, origin: int, changes: Keys) -> StoredRun:
        job = self._grid.job(origin, changes)
        self._recipes[job.name], self._jobs[job.name] = (origin, changes), job
        return StoredRun(Path(job.name), job.record)

    def vary(self, name: str, changes: Keys) -> StoredRun:
        origin, earlier = self._recipes[name]
        return self._plan(origin, earlier | changes)

    @contextmanager
    def working(self, *, progress: bool) -> Iterator[None]:
        # One thread, as in a sweep, so that sums round alike.
        with threadpool_limits(1), progress_bar("Comparing", 0, "run", show=progress) as self._bar:
            for job in self._jobs.values():
                Recorder({Path(): job}, {}).check()
            yield
        for obstacle in dict.fromkeys(run.record.obstacle for run in self._done.values()):
            if obstacle:
                tell_obstacle(obstacle)
        if all(run.status == "failed" for run in self._done.values()):  # so nothing is lost
            raise self._grid.errors[0]

    def execute(self, manifest: Manifest) -> list[StoredRun]:
        new = [self._jobs[name] for name in manifest.names if name not in self._done]
        self._bar.total += len(new)
        for bundle in _bundles(new):
            runs = self._grid.run([self._recipes[job.name] for job in bundle], self._pilots)
            self._done |= {run.folder.name: run for run in runs}
            self._bar.update(len(runs))
        return [self._done[name] for name in manifest.names]


def _bundles(jobs: list[Job]) -> Iterator[list[Job]]:
    def apart_from_step(job: Job) -> str:
        return digest_values(job.record.config | {"lr": job.plan.lanes}, job.record.code_hash)

    for alike in grouped(jobs, apart_from_step).values():
        plan = alike[0].plan
        for part in chunks(len(alike), entries=capacity(plan) if plan.lanes else 1):
            yield alike[part]

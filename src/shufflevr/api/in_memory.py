"""How `compare` runs its plans."""

import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from shufflevr.api.own_code import OwnCode
from shufflevr.api.results import slimmed
from shufflevr.api.workers import Workers
from shufflevr.engine.backends.kernel_selection import check_memory
from shufflevr.engine.callbacks import warn_not_compiled
from shufflevr.engine.inner import check_inner_memory
from shufflevr.engine.keys import run_keys
from shufflevr.engine.parts.samplers import FixedOrder
from shufflevr.engine.parts.schedules import schedule_name
from shufflevr.engine.plan import Plan, stored_config
from shufflevr.methods.base import method_name
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.linear.base import Compiled
from shufflevr.problems.linear.scales import Scales
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.with_term import intercepts, stated_term
from shufflevr.runs.diagnosis import problem_scales
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.runs.recorder import (
    NUMERICAL_CODE,
    Job,
    Recorder,
    Search,
    StepSearch,
    planned_record,
)
from shufflevr.study.grid_positions import bundled, grouped
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.machine.threads import loaded_libraries_on_one_thread
from shufflevr.support.overrides import is_package_code, is_package_name
from shufflevr.support.storage.digests import digest_bytes, digest_values
from shufflevr.support.terminal.progress import progress_bar

_THIS_PROCESS = uuid.uuid4().hex
_IN_THE_RECORD = ("n", "d", "lam", "L", "mu", "sigma_sq")
Recipe = tuple[int, Keys]  # a plan of the grid, and the keys in which a run differs from it
Outcome = tuple[list[StoredRun], dict[str, StepSearch]]


@dataclass(frozen=True)
class NamedPlan:
    title: str
    label: str
    entry: int
    plan: Plan


@dataclass
class _Problem:
    """What a study remembers of one."""

    data_hash: str
    problem: FiniteSum
    found: Optimum | NoOptimum | None = None
    found_scales: Scales | None = None

    def optimum(self, find: Search) -> Optimum | NoOptimum:
        self.found = self.found or find()
        return self.found

    def scales(self) -> Scales | None:
        self.found_scales = self.found_scales or problem_scales(self.problem)
        return self.found_scales


class _Grid:
    def __init__(self, plans: list[NamedPlan]) -> None:
        self.plans = plans
        self._problems = {
            title: _Problem(_data_hash(plan.given_problem, plan.test), plan.given_problem)
            for title, plan in {each.title: each.plan for each in plans}.items()
        }
        self._id = uuid.uuid4().hex  # stands for a user's code, which is not hashed here
        self.first_error: Exception | None = None

    def job(self, origin: int, changes: Keys) -> Job:
        named = self.plans[origin]
        lanes = changes.get("lr", named.plan.lr) not in ("auto", "theory")
        plan, problem = replace(named.plan, **changes, lanes=lanes), self._problems[named.title]
        check_memory(plan)
        config = stored_config(plan.method, _config(named.title, plan))
        code = digest_values(plan.name)
        key = digest_values(config, code)
        name = f"{named.title[:30]}-{named.label[:30]}-lr_{config['lr']}-seed_{plan.seed}-{key[:8]}"
        names = {"label": named.label, "dataset": named.title, "key": key}
        record = planned_record(
            plan,
            config=config,
            data_hash=problem.data_hash,
            code_hash=digest_values(code, self._id if _has_own_code(plan) else NUMERICAL_CODE),
            **names,
        )
        folder = re.sub(r"[^\w.-]|^\.", "_", name, flags=re.A)
        return Job(folder, plan, record, problem.optimum, problem.scales)


def _run(grid: _Grid, bundle: list[Recipe], searches: dict[str, StepSearch]) -> Outcome:
    return _run_jobs(grid, [grid.job(*recipe) for recipe in bundle], searches)


def _run_jobs(grid: _Grid, jobs: list[Job], searches: dict[str, StepSearch]) -> Outcome:
    recorder = Recorder({Path(job.name): job for job in jobs}, searches, writes=False)
    try:
        recorder.execute()
    except Exception as error:
        if not any(run.status == "failed" for run in recorder.runs):
            raise
        grid.first_error = grid.first_error or error
    return [replace(run, method=slimmed(run.method)) for run in recorder.runs], searches


def _has_own_code(plan: Plan) -> bool:
    parts = [plan.method, plan.given_problem, plan.sampler, plan.schedule, plan.problem.term]
    is_ours = all(is_package_name(type(part).__module__) for part in parts if part is not None)
    is_ours = is_ours and isinstance(plan.given_problem, Compiled)
    return not is_ours or bool(plan.measure) or plan.overrides.anything


def _lost(job: Job) -> StoredRun:
    cause = "its process died, as it would by a crash or for lack of memory"
    return StoredRun(Path(job.name), replace(job.record, status="failed", error=cause))


def _data_hash(problem: FiniteSum, test: FiniteSum | None = None) -> str:
    """Problems that do not show their data are taken to differ in it."""
    if test is not None:
        return digest_values(_data_hash(problem), _data_hash(test))
    if isinstance(problem, Compiled):
        model = problem._stored_model
        arrays = [*model.rows, model.labels, *([model.row_weights] if problem._is_weighted else [])]
    elif is_package_code(type(problem)) and hasattr(problem, "data"):
        X, y = problem.data()
        arrays = [X.data, X.indices, X.indptr, y] if hasattr(X, "indptr") else [X, y]
    else:
        return digest_values(_THIS_PROCESS, id(problem))
    return digest_values(*(digest_bytes(np.ascontiguousarray(each).data) for each in arrays))


def _config(title: str, plan: Plan) -> Keys:
    """Return what a command line would have stored, as far as Python's objects have words."""
    mode = "exact" if plan.m == plan.problem.n else "inexact"
    init = np.array(plan.init, dtype=float)
    own = {k: v for k, v in _settings(plan.given_problem).items() if k not in _IN_THE_RECORD}
    if intercepts(plan.problem):
        own["fit_intercept"] = True
    return {
        "dataset": title,
        "problem": own | {"name": type(plan.problem).__name__},
        "term": term_config(plan.problem),
        "algo": _settings(plan.method) | {"name": method_name(plan.method)},
        "sampler": _settings(plan.sampler) | {"name": plan.sampler_name},
        "mode": {"name": mode, "m": int(plan.m), "growth": float(plan.growth)},
        **{key: _plain(value) for key, value in run_keys(plan).items()},
        "lr": plan.lr if isinstance(plan.lr, str) else float(plan.lr),
        "schedule": _settings(plan.schedule) | {"name": schedule_name(plan.schedule)},
        "epochs": int(plan.epochs),
        "init": f"vector {digest_values(init.tolist())[:4]}" if init.ndim else float(init),
        "optimum": bool(plan.optimum),
    }


def term_config(problem: FiniteSum) -> Keys:
    """Describe a problem's regulariser or constraint, unless it is l1, which is a problem's key."""
    term = stated_term(problem)
    if term is None or problem.l1 > 0:
        return {}
    arrays = [value for value in vars(term).values() if isinstance(value, np.ndarray)]
    digest = {"_arrays_": digest_values([each.tolist() for each in arrays])[:8]} if arrays else {}
    return {"name": type(term).__name__} | _settings(term) | digest


def _settings(part: Any) -> Keys:
    if isinstance(part, FixedOrder):
        return {"rows": digest_bytes(part.rows.tobytes())[:6]}
    held = part.keywords if isinstance(part, partial) else getattr(part, "__dict__", {})
    return {k: _plain(v) for k, v in held.items() if _is_simple(v) and k[0] != "_"}


def _is_simple(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_simple, value))
    return isinstance(value, bool | int | float | str | np.generic)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


class InMemory:
    def __init__(self, plans: list[NamedPlan]) -> None:
        watched = [each.plan for each in plans if each.plan.inner_every]
        for plan in {
            (p.problem.n, p.m, p.batch, p.budget, p.inner_every): p for p in watched
        }.values():
            check_inner_memory(plan, len(watched))
        self._grid = _Grid(plans)
        self._workers: Workers | None = None
        self._recipes: dict[str, Recipe] = {}
        self._jobs: dict[str, Job] = {}
        self._done: dict[str, StoredRun] = {}
        self._searches: dict[str, StepSearch] = {}
        self.planned = [self._plan(k, {}) for k in range(len(plans))]
        entries: dict[str, int] = {}
        for named, run in zip(plans, self.planned, strict=True):
            row = digest_values(run.config | {"lr": None, "seed": None}, run.record.code_hash)
            if entries.setdefault(row, named.entry) != named.entry:
                algo = run.config["algo"]
                raise InputError(f"{algo} is listed twice. Pass a dict, with a label for each.")

    def _plan(self, origin: int, changes: Keys) -> StoredRun:
        job = self._grid.job(origin, changes)
        self._recipes[job.name], self._jobs[job.name] = (origin, changes), job
        return StoredRun(Path(job.name), job.record)

    def vary(self, name: str, changes: Keys) -> StoredRun:
        origin, earlier = self._recipes[name]
        return self._plan(origin, earlier | changes)

    @property
    def done(self) -> list[StoredRun]:
        return list(self._done.values())

    @contextmanager
    def working(self, n_jobs: int | None, code: OwnCode, *, progress: bool) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(loaded_libraries_on_one_thread())  # sums round as in a sweep
            self._bar = stack.enter_context(progress_bar("Comparing", 0, "run", show=progress))
            for job in self._jobs.values():
                Recorder({Path(): job}, {}).check()
            if (count := joblib.effective_n_jobs(n_jobs)) > 1:
                self._workers = stack.enter_context(Workers(count, self._grid, code))
            yield
        records = [run.record for run in self._done.values()]
        for obstacle in dict.fromkeys(filter(None, (record.obstacle for record in records))):
            warn_not_compiled(obstacle)
        if all(record.error for record in records):  # so nothing is lost
            raise self._grid.first_error or InputError(f"Every run failed.\n{records[0].error}")

    def execute(self, manifest: Manifest) -> list[StoredRun]:
        new = [self._jobs[name] for name in manifest.names if name not in self._done]
        self._bar.total += len(new)
        # Seeds that share a step-size search wait for the first of them.
        alike = grouped(
            bundled(new), lambda b: b[0].search_key if b[0].record.config["lr"] == "auto" else id(b)
        )
        firsts = [found[0] for found in alike.values()]
        for bundles in (firsts, [bundle for found in alike.values() for bundle in found[1:]]):
            self._distribute(bundles)
        return [self._done[name] for name in manifest.names]

    def _distribute(self, bundles: list[list[Job]]) -> None:
        for runs, searches in self._outcomes(bundles):
            self._done |= {run.name: run for run in runs}
            self._searches |= searches
            self._bar.update(len(runs))

    def _outcomes(self, bundles: list[list[Job]]) -> Iterator[Outcome]:
        if not self._workers:
            yield from (_run_jobs(self._grid, jobs, self._searches) for jobs in bundles)
            return
        for (recipes, _), outcome in self._workers.map(_run, map(self._task, bundles)):
            yield outcome or ([_lost(self._grid.job(*each)) for each in recipes], {})

    def redo(self, names: list[str], *, timed: bool) -> None:
        self._bar.total += len(names)
        if not timed:
            self._distribute([[self._jobs[name]] for name in names])
            return
        for name in names:
            job = self._jobs[name].timed_alone()
            (self._done[name],), _ = _run_jobs(self._grid, [job], self._searches)
            self._bar.update()

    def _task(self, bundle: list[Job]) -> tuple[list[Recipe], dict[str, StepSearch]]:
        key, recipes = bundle[0].search_key, [self._recipes[job.name] for job in bundle]
        searches = {key: self._searches[key]} if key in self._searches else {}
        return recipes, searches

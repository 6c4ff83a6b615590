"""Run jobs, and record them while they go on and however they end."""

import math
import time
import traceback
import tracemalloc
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

from shufflevr.engine import loop
from shufflevr.engine.backends.kernel_selection import capacity
from shufflevr.engine.backends.selection import select_backend
from shufflevr.engine.callbacks import Callbacks, resolve_optimum
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result, Trial
from shufflevr.engine.stepper import Stepper, advanced
from shufflevr.problems import Optimum, bounds
from shufflevr.problems.base import l2_strength
from shufflevr.problems.linear.scales import Scales
from shufflevr.problems.optimum import NoOptimum
from shufflevr.runs import diagnosis, on_disk
from shufflevr.runs.record import Record, StoredRun, TrialRun
from shufflevr.support.machine.processes import this_process
from shufflevr.support.storage.digests import digest_code, digest_values
from shufflevr.support.terminal.redact import anonymous, redact

NUMERICAL_CODE = digest_code(
    "engine", "jit", "methods", "problems", "terms", "support/arrays", "support/inputs/expressions"
)
_VERSION = version("shufflevr")
_VERSIONS = {"Python": python_version(), "NumPy": version("numpy")}
with suppress(PackageNotFoundError):
    _VERSIONS["Numba"] = version("numba")
_SECONDS_BETWEEN_SAVES = 2.0
_FRACTION_FOR_SAVING = 0.02  # of the wall time, at most

StepSearch = tuple[float, list[Trial]]
Search = Callable[[], Optimum | NoOptimum]


@dataclass(frozen=True)
class Job:
    """A plan, with the name of its folder in a sweep and what is known of it beforehand."""

    name: str
    plan: Plan
    record: Record
    optimum: Callable[[Search], Optimum | NoOptimum]  # searches, unless it knows the answer
    scales: Callable[[], Scales | None] | None = None
    files_read: Callable[[], dict[str, str]] = dict  # by the user's code, so far

    def timed_alone(self) -> "Job":
        return replace(self, record=replace(self.record, alone=True))

    @property
    def capacity(self) -> int:
        """How many runs its bundle may have."""
        return capacity(self.plan) if self.plan.lanes else 1

    @property
    def search_key(self) -> str:
        """The step-size search ignores the seed, so a study's seeds share one."""
        record = self.record
        return digest_values(record.config | {"seed": None}, record.data_hash, record.code_hash)


def planned_record(plan: Plan, **origin: Any) -> Record:
    """Return a run's record before it starts. `origin` has the fields that a plan lacks."""
    problem = plan.given_problem
    facts: Any = {name: _finite(value) for name, value in asdict(bounds.constants(problem)).items()}
    facts |= {"label": plan.label, "n": int(problem.n), "d": int(problem.d), "m": int(plan.m)}
    facts["convex"] = bool(problem.convex or problem.mu)
    origin["config"] = _as_stored(origin["config"])
    return Record(lr=plan.step(), lam=l2_strength(problem), code_version=_VERSION, **facts | origin)


def _as_stored(value: Any) -> Any:
    """Two URIs that differ only in what is hidden must not look like one setting."""
    if isinstance(value, dict):
        return {key: _as_stored(each) for key, each in value.items()}
    if isinstance(value, str) and redact(value) != value:
        return f"{anonymous(value)} #{digest_values(value)[:4]}"
    return anonymous(value)


class Recorder(Callbacks):
    """Takes one job, or a bundle of them that differ only in their step, each under its folder.

    `runs` holds them as far as they have come. Unless it `writes`, no folder is made.
    """

    def __init__(
        self,
        jobs: dict[Path, Job],
        searches: dict[str, StepSearch],
        *,
        progress: bool = False,
        writes: bool = True,
    ) -> None:
        self._jobs, self._searches, self.progress, self._writes = jobs, searches, progress, writes
        self._first = next(iter(jobs.values()))
        self.runs = [StoredRun(folder, job.record) for folder, job in jobs.items()]
        self._trials: list[Trial] = []
        self._next_save = math.inf
        self.on_progress: Callable[[StoredRun], None] = lambda run: None

    def optimum(self, find: Search) -> Optimum | NoOptimum:
        return self._first.optimum(find)

    def step_search(self, choose: Callable[[], StepSearch]) -> StepSearch:
        if (key := self._first.search_key) not in self._searches:
            self._searches[key] = choose()
        step, self._trials = self._searches[key]
        tried = tuple(TrialRun(t.lr, t.epochs, _finite(t.score)) for t in self._trials)
        self._note(lr=step, pilot=tried)
        return step, self._trials

    def not_compiled(self, obstacle: str) -> None:
        if self.progress:  # a study says it once for all its workers
            super().not_compiled(obstacle)

    def after_epoch(self, epoch: int, w: object, so_far: Callable[[], list[Result]]) -> None:
        if (started := time.monotonic()) < self._next_save or not self._writes:
            return
        for run, result in zip(self.runs, so_far(), strict=True):
            live = _after(run, result, status="running", process=this_process())
            with suppress(OSError):  # a disk that is full now may have room by the end
                on_disk.write_progress(live)
                self.on_progress(live)
        cost = time.monotonic() - started
        self._next_save = time.monotonic() + max(
            _SECONDS_BETWEEN_SAVES, cost / _FRACTION_FOR_SAVING
        )

    def after_failure(self, results: list[Result]) -> None:
        self._cut_short = results
        self.runs = [_after(run, result) for run, result in zip(self.runs, results, strict=True)]

    def check(self) -> None:
        """Find the optimum now, and refuse a plan that needs one where there is none."""
        resolve_optimum(self._first.plan, self)

    def execute(self) -> None:
        """Run the jobs and record them. After that, let Ctrl-C or an exception propagate."""
        planned, self._next_save = self.runs, time.monotonic() + _SECONDS_BETWEEN_SAVES
        self.runs = [_changed(run, id=uuid.uuid4().hex) for run in self.runs]
        self._note(started=time.time(), bundle=len(self.runs), versions=_VERSIONS)
        try:
            results = loop.run([job.plan for job in self._jobs.values()], self)
            if self._first.record.config.get("measure_memory") and not self._first.plan.is_solver:
                self._note(peak_bytes=_peak_bytes(self._first.plan, results[0].lr))
        except Interrupted:
            self._end(self._cut_short)
            raise
        except Exception as error:
            if is_preemption(error):
                raise
            if len(self.runs) == 1:
                self._note(status="failed", error=traceback.format_exc(), ended=time.time())
                self._write()
                raise
        else:
            self._end(results)
            return
        self.runs = planned
        self._execute_in_turn()

    def _execute_in_turn(self) -> None:
        """A bundle has raised. Only its runs that raise alone are to fail."""
        errors = []
        for k, (folder, job) in enumerate(self._jobs.items()):
            alone = Recorder({folder: job}, self._searches, writes=self._writes)
            try:
                alone.execute()
            except Exception as error:
                if is_preemption(error):
                    raise
                errors.append(error)
            finally:
                self.runs[k] = alone.runs[0]
        if errors:
            raise errors[0]

    def _note(self, **fields: Any) -> None:
        self.runs = [_changed(run, **fields) for run in self.runs]

    def _end(self, results: list[Result]) -> None:
        for k, (job, result) in enumerate(zip(self._jobs.values(), results, strict=True)):
            normalize = self.runs[k].config.get("dataset.normalize", "none")
            cause = diagnosis.diagnose(job.plan, result, self._trials, job.scales, normalize)
            self.runs[k] = _after(
                self.runs[k],
                result,
                diagnosis=cause,
                caution=diagnosis.caution(job.plan, result),
                dependencies=job.files_read() | job.record.dependencies,
            )
        self._write()

    def _write(self) -> None:
        for run in self.runs if self._writes else ():
            on_disk.write_run(run)


def is_preemption(error: Exception) -> bool:
    """Tell whether submitit raised this as a job's time was up, which is no fault of the run."""
    return type(error).__module__.startswith("submitit.")


def _changed(run: StoredRun, **fields: Any) -> StoredRun:
    return replace(run, record=replace(run.record, **fields))


def _after(run: StoredRun, result: Result, **fields: Any) -> StoredRun:
    same = ("status", "lr", "epochs", "no_residual", "path", "obstacle", "audit", "rounding_check")
    record = replace(
        run.record,
        compiled=None if result.path is None else result.path != "numpy",
        optimal_loss=_finite(result.optimal_loss),
        gap_left=_finite(diagnosis.gap_left(result.history)),
        ended=time.time(),
        meanings=result._meanings,
        floors=result._floors,
        **{name: getattr(result, name) for name in same} | fields,
    )
    return StoredRun(
        run.folder, record, result.history, result.weights, result.method, result.inner
    )


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _peak_bytes(plan: Plan, lr: float) -> int:
    """Replay the first epoch alone, with allocations traced, which would have slowed the run."""
    plan = replace(plan, lanes=False, epochs=max(plan.epochs, 1))
    backend = select_backend(plan)
    advanced(Stepper(plan, backend, [lr]))  # loading a kernel allocates too
    tracemalloc.start()
    try:
        advanced(Stepper(plan, backend, [lr]))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

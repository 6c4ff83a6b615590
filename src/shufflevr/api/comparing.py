"""`compare`: a sweep in memory. It follows up, chooses and draws with the sweep's own code."""

import inspect
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, cast

from threadpoolctl import threadpool_limits

from shufflevr.api.solving import make_plan, solve
from shufflevr.arrays import chunks
from shufflevr.engine import loop
from shufflevr.engine.keys import DEFAULTS, keys_of
from shufflevr.engine.paths import capacity, check_memory
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Result, Trial
from shufflevr.errors import InputError, require_count, unknown_choice
from shufflevr.inputs.keys import flatten
from shufflevr.methods import method_named
from shufflevr.methods.base import Method, name_of
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.base import NoOptimum
from shufflevr.report import findings
from shufflevr.report.follow_ups import Variation, rerun_changes, reruns, wider_steps
from shufflevr.report.grouping import check_tuned_keys, grouped
from shufflevr.report.options import Options
from shufflevr.report.run_set import RunSet
from shufflevr.report.study import Study
from shufflevr.runs.diagnosis import diagnose, gap_left
from shufflevr.runs.record import Record, StoredRun
from shufflevr.runs.recorder import planned_record
from shufflevr.storage.digests import digest_values
from shufflevr.terminal.progress import progress_bar, warn

Step = float | str
_SET_BY_COMPARE = {"problem", "method", "lr", "seed", "progress", "on_epoch"}
_SOLVE_KEYS = {
    name: parameter.default
    for name, parameter in inspect.signature(solve).parameters.items()
    if name not in _SET_BY_COMPARE
}


class _Run(NamedTuple):
    """A plan, with the names of its problem and its method."""

    title: str
    entrant: str
    plan: Plan

    @property
    def config(self) -> dict[str, Any]:
        plan = self.plan
        return {
            key: float(cast(float, value)) if isinstance(DEFAULTS[key], float) else value
            for key, value in keys_of(plan).items()
            if isinstance(value, Real | str | None)
        } | {
            "sampler": plan.sampler,
            "dataset": self.title,
            "problem": type(plan.problem).__name__,
            "algo": {**_settings_of(plan.method), "name": name_of(plan.method)},
            "mode": "exact" if plan.m == plan.problem.n else "inexact",
            "schedule": {"name": plan.schedule.name, **dict(plan.schedule.keys)},
            "epochs": None if plan.max_passes else plan.epochs,
        }

    @property
    def name(self) -> str:
        digest = digest_values(repr(self.config), self.entrant)[:8]
        return f"{self.title}-{self.entrant}-lr_{self.plan.lr}-seed_{self.plan.seed}-{digest}"


def compare(
    problems: FiniteSum | Mapping[str, FiniteSum],
    methods: Iterable[Method | str] | Mapping[str, Method | str],
    lr: Step | Iterable[Step] | Mapping[str, Step | Iterable[Step]] = "auto",
    seeds: int | Iterable[int] = 3,
    *,
    widen: int = 0,
    rerun_epochs: int | None = None,
    rerun_seeds: int | None = None,
    rerun_best: str | None = None,
    progress: bool = True,
    **keys: Any,
) -> Study:
    """Run every method on every problem, at each step size and seed, and find each one's best.

    Args:
        problems: One problem, or a dict of them by title.
        methods: Names or instances, in a list or in a dict by label.
        lr: The steps to try, or a dict of them by method.
        seeds: How many seeds, or which.
        widen, rerun_epochs, rerun_seeds, rerun_best: As the keys of a sweep.
        keys: Those of `solve`, such as `epochs`, and of a report, such as `criterion`. `test`
            and `optimum` may be dicts by problem.
    """
    known = {*_SOLVE_KEYS, *Options.model_fields}
    if unknown := keys.keys() - known:
        raise unknown_choice("key of compare", min(unknown), [*known, "seeds"])
    for key, count in (("rerun_epochs", rerun_epochs), ("rerun_seeds", rerun_seeds)):
        if count is not None:
            require_count(key, count, 1)
    require_count("widen", widen, 0)
    options = Options().changed(**{k: keys.pop(k) for k in Options.model_fields if k in keys})
    grid = _grid(problems, _entrants(methods), lr, _seeds(seeds), _SOLVE_KEYS | keys)
    check_tuned_keys(options.tune, [flatten(run.config) for run in grid])
    changes = rerun_changes(rerun_best, rerun_epochs)
    for run in grid:  # any of them could turn out best
        check_memory(replace(run.plan, **changes))

    # One thread, as in a sweep, so that sums round alike.
    with threadpool_limits(1), progress_bar("Comparing", 0, "run", show=progress) as bar:
        work = _Work(bar, {"report": options.model_dump()})
        work.add("runs", grid)
        for _ in range(widen):
            work.vary("runs", wider_steps(work.run_set.tuned(options)))
        if changes or rerun_seeds:
            work.vary("reruns", reruns(work.run_set.tuned(options), changes, rerun_seeds))
    for message in findings.warnings(work.run_set, work.run_set.tuned(options), options):
        warn(message)
    return Study(work.run_set)


def _settings_of(method: Method) -> dict[str, Any]:
    simple = bool | int | float | str
    return {k: v for k, v in vars(method).items() if isinstance(v, simple) and k[0] != "_"}


def _entrants(methods: Any) -> dict[str, tuple[Method, str | None]]:
    """Return each method, and its label if it was given one, under a name of its own."""
    if isinstance(methods, Mapping):
        return {str(label): (method_named(m), str(label)) for label, m in methods.items()}
    found: dict[str, tuple[Method, str | None]] = {}
    for method in map(method_named, [methods] if isinstance(methods, str | Method) else methods):
        settings = "".join(f", {key}={value}" for key, value in _settings_of(method).items())
        if (entrant := name_of(method) + settings) in found:
            raise InputError(f"{entrant} is listed twice. Pass a dict, with a label for each.")
        found[entrant] = method, None
    return found


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral) or not isinstance(seeds, Iterable):
        return list(range(require_count("seeds", seeds, 1)))
    return [require_count("A seed", seed, 0) for seed in seeds]


def _steps_by_entrant(lr: Any, entrants: dict[str, tuple[Method, str | None]]) -> dict[str, Any]:
    if not isinstance(lr, Mapping):
        return dict.fromkeys(entrants, _listed(lr))
    lr = {key if isinstance(key, Method) else str(key): steps for key, steps in lr.items()}
    names = {
        entrant: [label or method, name_of(method), type(method).__name__]
        for entrant, (method, label) in entrants.items()
    }
    known = [name for each in names.values() for name in each]
    if unknown := [str(name) for name in lr if name not in known]:
        raise unknown_choice("method in lr", unknown[0], {n for n in known if isinstance(n, str)})
    found = {}
    for entrant, own in names.items():
        if not (given := [name for name in own if name in list(lr)]):
            raise InputError(f"lr has no steps for {entrant}. Add a list of them, or 'auto'.")
        found[entrant] = _listed(lr[given[0]])
    return found


def _listed(steps: Any) -> list[Step]:
    listed = [steps] if isinstance(steps, str) or not isinstance(steps, Iterable) else steps
    # 1 and 1.0 are one step, which is not to be run twice.
    return list(dict.fromkeys(step.item() if hasattr(step, "item") else step for step in listed))


def _grid(
    problems: Any, entrants: dict[str, Any], lr: Any, seeds: list[int], keys: dict[str, Any]
) -> list[_Run]:
    if not isinstance(problems, Mapping):
        problems = {type(problems).__name__.lstrip("_"): problems}
    steps, grid = _steps_by_entrant(lr, entrants), []
    if keys["test"] is not None and len(problems) > 1 and not isinstance(keys["test"], Mapping):
        raise InputError("With several problems, test must be a dict with the same keys.")
    for title, problem in problems.items():
        own = dict(keys)
        for key in ("test", "optimum"):
            if isinstance(keys[key], Mapping):
                if title not in keys[key]:
                    raise InputError(f"{key} has no entry for the problem '{title}'. Add one.")
                own[key] = keys[key][title]
        for entrant, (method, label) in entrants.items():
            for step, seed in itertools.product(steps[entrant], seeds):
                lanes = step not in ("auto", "theory")
                plan = make_plan(
                    problem, method, lr=step, seed=seed, name=label, lanes=lanes, **own
                )
                grid.append(_Run(str(title), entrant, plan))
    if not grid:
        raise InputError("compare needs at least one problem, method, step and seed.")
    return grid


@dataclass
class _Remembering(loop.Host):
    """For one method on one problem. The pilot ignores the seed, so the seeds share one."""

    found_optimum: Optimum | NoOptimum | None = None
    chosen: tuple[float, list[Trial]] | None = None

    def optimum(self, find: Callable[[], Optimum | NoOptimum]) -> Optimum | NoOptimum:
        self.found_optimum = self.found_optimum or find()
        return self.found_optimum

    def pilot(self, choose: Callable[[], tuple[float, list[Trial]]]) -> tuple[float, list[Trial]]:
        self.chosen = self.chosen or choose()
        return self.chosen


class _Work:
    """The runs so far. None is done twice."""

    def __init__(self, bar: Any, sweep: dict[str, Any]) -> None:
        self._bar, self._sweep = bar, sweep
        self._runs: dict[str, _Run] = {}
        self._stored: dict[str, StoredRun] = {}
        self._hosts: dict[tuple[str, ...], _Remembering] = defaultdict(_Remembering)

    @property
    def run_set(self) -> RunSet:
        return RunSet([self._stored[name] for name in self._runs], self._sweep)

    def vary(self, part: str, variations: Iterable[Variation]) -> None:
        originals = [(self._runs[stored.record.id], keys) for stored, keys in variations]
        self.add(part, [run._replace(plan=replace(run.plan, **keys)) for run, keys in originals])

    def add(self, part: str, wanted: list[_Run]) -> None:
        new = {run.name: run for run in wanted if run.name not in self._runs}
        self._runs |= new
        self._sweep.setdefault(part, []).extend(_as_file_name(run.name) for run in wanted)
        self._bar.total += len(new)
        alike = grouped(new.values(), lambda r: (r.title, r.entrant, r.plan.seed, r.plan.lanes))
        for family in alike.values():
            plan = family[0].plan
            for part_of_it in chunks(len(family), entries=capacity(plan) if plan.lanes else 1):
                self._run_together(family[part_of_it])

    def _run_together(self, together: list[_Run]) -> None:
        first = together[0]
        host = self._hosts[first.title, first.entrant, first.plan.arithmetic]
        results = loop.run([run.plan for run in together], host)
        for run, result in zip(together, results, strict=True):
            trials = host.chosen[1] if host.chosen and run.plan.lr == "auto" else []
            cause = diagnose(run.plan, result, trials)
            facts = _record(run, result, diagnosis=cause, bundle=len(together))
            folder = Path(_as_file_name(run.name))
            self._stored[run.name] = StoredRun(folder, facts, result.history)
        self._bar.update(len(together))


def _as_file_name(name: str) -> str:
    return re.sub(r"[/\\:]", "_", name)


def _record(run: _Run, result: Result, **fields: Any) -> Record:
    same = ("status", "lr", "epochs", "path", "audit")
    return replace(
        planned_record(run.plan, config=run.config, id=run.name, dataset=run.title),
        gap_left=gap_left(result.history),
        data_hash=digest_values(run.title),
        code_hash=digest_values(run.plan.name),
        **{key: getattr(result, key) for key in same} | fields,
    )

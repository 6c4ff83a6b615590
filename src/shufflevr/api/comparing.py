"""`compare`: a sweep in memory. It follows up, chooses and draws with the sweep's own code."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

from shufflevr.api.in_memory import InMemory, NamedPlan, term_config
from shufflevr.api.own_code import OwnCode
from shufflevr.api.solving import make_plan
from shufflevr.api.study import Study, new_study
from shufflevr.engine.keys import DEFAULTS
from shufflevr.engine.result import Interrupted
from shufflevr.methods import method_named
from shufflevr.methods.base import Method, method_name
from shufflevr.methods.solvers import Solver
from shufflevr.problems import FiniteSum
from shufflevr.problems.network import uses_a_gpu
from shufflevr.report import findings
from shufflevr.report.build import check_looks
from shufflevr.runs.diagnosis import STILL_CONVERGING
from shufflevr.study.driver import Driver
from shufflevr.study.follow_ups import MOST_RUNS, FollowUps, require_few_runs
from shufflevr.study.grouping import term_words
from shufflevr.study.options import Options
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError, require_count, unknown_choice
from shufflevr.support.inputs.keys import Keys, flatten
from shufflevr.support.inputs.sections import validated
from shufflevr.support.terminal.messages import warn

Step = float | str
_RUN_KEYS = {*DEFAULTS, "sampler", "m", "growth", "measure", "test"} - {"lr", "seed"}


class _Entry(NamedTuple):
    method: Method
    label: str | None
    keys: Keys

    @property
    def name(self) -> str:
        return method_name(self.method) if self.label is None else self.label


def compare(
    problems: FiniteSum | Mapping[str, FiniteSum],
    methods: Iterable[Method | str | Keys] | Mapping[str, Method | str | Keys],
    lr: Step | Iterable[Step] | Mapping[str, Step | Iterable[Step]] = "auto",
    seeds: int | Iterable[int] = 3,
    *,
    name: str | None = None,
    widen: int = 0,
    rerun_epochs: int | None = None,
    rerun_seeds: int | None = None,
    rerun_best: str | None = None,
    n_jobs: int | None = 1,
    progress: bool = True,
    **keys: Any,
) -> Study:
    """Run every method on every problem, at each step size and seed, and find each one's best.

    It works in memory, and chooses as a sweep does. A run that raises is marked as failed, with a
    warning, and the others go on. If all fail, so does the call. A study may have 100,000 runs.

    Args:
        problems: One problem, or a dict of them by title.
        methods: A list of entries, or a dict of them by label. An entry is a name or an instance.
            It may also be a dict with one as "method", and with arguments of `solve` that replace
            the common ones for that entry alone.
        lr: A step size or a list of them, in the forms of `solve`, or a dict of those by method.
            Default "auto".
        seeds: How many seeds, or a list of them. Default 3.
        name: The title of its report. The default, None, says what was compared.
        widen: Where a best step size is at an edge of the list, try up to this many more beyond it.
            Default 0.
        rerun_epochs: Run each best setting again for this many epochs. Default None.
        rerun_seeds: Run each best setting again on this many seeds. Default None.
        rerun_best: Run each best setting again in this arithmetic. Default None.
        n_jobs: How many processes share the runs, with -1 for one on each core. The numbers are the
            same. Default 1.
        progress: Whether to show a progress bar. Default True.
        **keys: Arguments of `solve` other than `seed` and `on_epoch`, and keys of a report. The
            most used of those are `x`, `metrics`, `criterion`, `target`, `against`, `mean` and
            `fit`; the manual's page on reports has them all. `test` and `optimum` may be dicts by
            problem.

    Returns:
        A `Study`.

    Examples:
        >>> problem = shufflevr.Logistic(*shufflevr.load_data("digits"))
        >>> study = shufflevr.compare(problem, ["rr_svrg", "saga"], lr=[3, 0.3, 0.03], epochs=10)
        >>> study.best.lr.tolist()
        [0.3, 0.3]
    """
    if unknown := keys.keys() - {*_RUN_KEYS, *Options.model_fields}:
        raise unknown_choice(
            "key of compare", min(unknown), [*_RUN_KEYS, *Options.model_fields, "seeds", "n_jobs"]
        )
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    if not isinstance(name, str | None):
        raise InputError(f"name must be text, not {name!r:.40}.")
    reruns = {"rerun_best": rerun_best, "rerun_epochs": rerun_epochs, "rerun_seeds": rerun_seeds}
    follow_ups = validated(FollowUps, reruns | {"widen": widen})
    options = Options().changed(**{k: keys.pop(k) for k in Options.model_fields if k in keys})
    entries = _entries(methods, lr)
    grid = _grid(problems, entries, _seeds(seeds), keys)
    if not any(hasattr(entry.method, "diagnostics") for entry in entries):
        options.check_metrics([*{name for each in grid for name in each.plan.measure}])
    runner, code = InMemory(grid), OwnCode(each.plan for each in grid)
    if (n_jobs or 1) < 0 and any(uses_a_gpu(each.plan.problem) for each in grid):
        n_jobs = 1  # each process would hold all the data there
    check_looks(options)
    driver = Driver(runner, runner.planned, follow_ups, options)
    driver.manifest = replace(driver.manifest, name=name, omitted_sources=code.sources.omitted)
    try:
        with runner.working(n_jobs, code, progress=progress):
            study = driver.drive()
    except KeyboardInterrupt as interrupt:
        stop = interrupt if isinstance(interrupt, Interrupted) else Interrupted()
        so_far = RunSet(runner.done, driver.manifest)
        stop.study = new_study(so_far, code.sources.copied) if so_far.ended else None
        raise stop from None
    options = study.options()
    for message in findings.warnings(study, study.shown(options), options):
        if STILL_CONVERGING not in message or not keys.keys() & {"epochs", "max_passes"}:
            warn(message)
    return new_study(study, code.sources.copied)


def _entries(methods: Any, lr: Any) -> list[_Entry]:
    """Return each with its steps under the key `lr`."""
    if isinstance(methods, Mapping):
        entries = [_entry(given, str(label)) for label, given in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        entries = [_entry(given, None) for given in listed]
    if not isinstance(lr, Mapping):
        shared = _listed(lr)
        return [
            e._replace(keys=e.keys | {"lr": _listed(e.keys.get("lr", shared))}) for e in entries
        ]
    lr = {key if isinstance(key, Method) else str(key): _listed(steps) for key, steps in lr.items()}
    names = [[e.label or e.method, method_name(e.method), type(e.method).__name__] for e in entries]
    all_names = [name for own in names for name in own]
    if unknown := [str(name) for name in lr if name not in all_names]:
        raise unknown_choice(
            "method in lr", unknown[0], {n for n in all_names if isinstance(n, str)}
        )
    for entry, own in zip(entries, names, strict=True):
        steps = entry.keys.get("lr", next((lr[name] for name in own if name in list(lr)), None))
        if steps is None and isinstance(entry.method, Solver):
            steps = "auto"
        if steps is None:
            raise InputError(
                f"lr has no step sizes for {entry.name}. Add a list of them, or 'auto'."
            )
        entry.keys["lr"] = _listed(steps)
    return entries


def _entry(given: Any, label: str | None) -> _Entry:
    keys = dict(given) if isinstance(given, Mapping) else {"method": given}
    if unknown := keys.keys() - {"method", "lr", *_RUN_KEYS}:
        raise unknown_choice("key of an entry", str(min(unknown)), ["method", "lr", *_RUN_KEYS])
    if "method" not in keys:
        raise InputError(f"The entry {label or given} names no method. Add 'method': 'sgd', say.")
    if "epochs" in keys:  # or a common max_passes would override it
        keys.setdefault("max_passes", None)
    return _Entry(method_named(keys.pop("method")), label, keys)


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral) or not isinstance(seeds, Iterable):
        seeds = range(require_count("seeds", seeds, 1))
    some = list(itertools.islice(seeds, MOST_RUNS + 1))
    require_few_runs(len(some))
    return list(dict.fromkeys(require_count("A seed", seed, 0) for seed in some))


def _listed(steps: Any) -> list[Step]:
    listed = [steps] if isinstance(steps, str) or not isinstance(steps, Iterable) else steps
    # 1 and 1.0 are one step, which is not to be run twice.
    return list(dict.fromkeys(step.item() if hasattr(step, "item") else step for step in listed))


def _grid(problems: Any, entries: list[_Entry], seeds: list[int], common: Keys) -> list[NamedPlan]:
    if not isinstance(problems, Mapping):
        term = term_config(problems) if isinstance(problems, FiniteSum) else {}
        words = [type(problems).__name__.lstrip("_"), *term_words(flatten({"term": term}))]
        problems = {", ".join(words): problems}
    settings = sum(1 if isinstance(e.method, Solver) else len(e.keys["lr"]) for e in entries)
    require_few_runs(len(problems) * settings * len(seeds))
    grid = []
    for (title, problem), (k, entry) in itertools.product(problems.items(), enumerate(entries)):
        keys = common | entry.keys
        if isinstance(common.get("measure"), Mapping) and "measure" in entry.keys:
            keys["measure"] = {**common["measure"], **(entry.keys["measure"] or {})}
        if (
            keys.get("m") is None
            and "growth" not in entry.keys
            and any("m" in e.keys for e in entries)
        ):
            keys.pop("growth", None)  # it is for the entries that are inexact
        if len(problems) > 1 and not isinstance(keys.get("test"), Mapping | None):
            raise InputError("With several problems, test must be a dict with the same keys.")
        for key in ("test", "optimum"):
            if isinstance(keys.get(key), Mapping):
                if title not in keys[key]:
                    raise InputError(f"{key} has no entry for the problem '{title}'. Add one.")
                keys[key] = keys[key][title]
        steps = keys.pop("lr")
        for step, seed in itertools.product(
            ["auto"] if isinstance(entry.method, Solver) else steps, seeds
        ):
            plan = make_plan(problem, entry.method, lr=step, seed=seed, name=entry.label, **keys)
            # A label that was chosen for a sampler needs no mention of it.
            label = entry.label if entry.label and "sampler" in entry.keys else plan.label
            grid.append(NamedPlan(str(title), label, k, plan))
    if not grid:
        raise InputError("compare needs at least one problem, method, step size and seed.")
    return grid

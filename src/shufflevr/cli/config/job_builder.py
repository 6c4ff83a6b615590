"""Check a config and gather what its run needs. Runs in one process share the costly parts."""

import copy
import inspect
import json
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr.cli.config import targets
from shufflevr.cli.config.schema import Mode, RunConfig, Target, Term
from shufflevr.data.labels import listing
from shufflevr.data.load import Dataset, Split, find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.engine.backends.kernel_selection import check_memory
from shufflevr.engine.inner import check_inner_memory
from shufflevr.engine.keys import run_keys
from shufflevr.engine.plan import Plan, check_method, stored_config
from shufflevr.methods.base import Method, method_name
from shufflevr.problems import FiniteSum, Optimum, bounds
from shufflevr.problems.base import l2_strength, set_term
from shufflevr.problems.linear.base import Compiled
from shufflevr.problems.linear.scales import Scales, data_scales
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.with_term import THE_L1_TERM, describe_term, intercepts, term_text
from shufflevr.runs.on_disk import WEIGHTS, folder_name, read_start
from shufflevr.runs.recorder import NUMERICAL_CODE, Job, Search, StepSearch, planned_record
from shufflevr.support.arrays import Allocate
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.expressions import evaluate, names_in
from shufflevr.support.overrides import is_overridden, is_package_code, is_package_name
from shufflevr.support.storage.cached_arrays import cached
from shufflevr.support.storage.dependencies import current_states, file_name, files_read_by
from shufflevr.support.storage.digests import digest_bytes, digest_values
from shufflevr.support.storage.sources import not_installed

_PACKAGES = ("python", "numpy", "scipy", "numba")  # on which every run depends
_LAM_NAMES = ("n", "m", "L")
_LARGEST_AUTO_BATCH = 4096


class JobBuilder:
    """`base` is the folder that the user stood in, and `imports` hold their own code."""

    def __init__(self, base: Path, imports: Sequence[Path]) -> None:
        self.base = base
        targets.add_import_folders(imports)
        self._files = lru_cache(maxsize=None)(self._find_files)
        self._dataset = lru_cache(maxsize=8)(self._load_dataset)
        self._problems = lru_cache(maxsize=6)(self._build_problems)
        self._optima: dict[str, Optimum | NoOptimum] = {}
        self._scales: dict[str, Scales] = {}
        self.searches: dict[str, StepSearch] = {}

    def check(self, config: RunConfig) -> Method:
        """Refuse what is wrong without reading any data."""
        method: Method = targets.build(config.algo, "algo", Method)
        targets.factory(config.problem, "problem", positional=2)
        l1, mode = (config.problem.model_extra or {}).get("l1", 0), config.mode
        has_l1, inexact = isinstance(l1, int | float) and l1 > 0, mode.name == "inexact"
        term = targets.term(config.term)
        words = None if term is None else term_text(term)
        check_method(
            method,
            targets.sampler(config.sampler),
            inexact=inexact,
            term=THE_L1_TERM if has_l1 else words,
            batch=config.batch,
            growth=mode.growth if inexact else 1,
        )
        targets.schedule(config.schedule)
        targets.measures(config.measure)
        if config.dataset.intercept and (config.problem.model_extra or {}).get("fit_intercept"):
            raise InputError(
                "problem.fit_intercept and dataset.intercept each add an intercept. Keep the "
                "first, or the second for one that is penalised."
            )
        lam = _lam_expression(config.problem)
        if lam and inexact and mode.m == "theory" and "m" in names_in("lam", lam, _LAM_NAMES):
            raise InputError("mode.m=theory depends on lam, so lam cannot depend on m. Change one.")
        if mode.m == "theory" and mode.eps is None:
            raise InputError("mode.m=theory needs the accuracy to aim for: add mode.eps=1e-3, say.")
        if config.stop_residual is not None and not config.optimum:
            raise InputError("stop_residual needs the optimum. Set optimum=true.")
        return method

    def own_code(self, configs: Iterable[RunConfig]) -> dict[str, Path]:
        found = (targets.source_files(spec) for config in configs for spec in config.targets())
        return not_installed({name: file for files in found for name, file in files.items()})

    def _dependencies(self, config: RunConfig, method: Method) -> dict[str, str]:
        packages = [
            *_PACKAGES,
            *(name.partition(".")[0] for name in getattr(method, "_libraries", ())),
        ]
        names = {f"package:{name}" for name in packages}
        names = names.union(*(targets.dependencies(spec, self.base) for spec in config.targets()))
        if isinstance(config.init, str):
            start = self.base / Path(config.init).expanduser()
            names.add(file_name(start / WEIGHTS if start.is_dir() else start, self.base))
        return current_states(sorted(names), self.base)

    def _files_read(self, specs: Iterable[Target]) -> dict[str, str]:
        sources = (file for spec in specs for file in targets.source_files(spec).values())
        return files_read_by(sources, self.base)

    def files(self, config: RunConfig) -> dict[str, list[Path]]:
        return self._files(config.dataset, config.data_dir, config.download)

    def prepare(self, config: RunConfig, *, in_sweep: bool = False) -> Job:
        method, make = self.check(config), targets.factory(config.problem, "problem", 2)
        labels = [bool(getattr(make, kind, False)) for kind in ("regression", "multiclass")]
        source = (config.dataset, config.data_dir, config.download, *labels)
        spec, lam = config.problem.model_dump_json(by_alias=True), None
        if text := _lam_expression(config.problem):
            bare, _ = self._problems(spec, source, 0.0, None)
            m = _rows_per_epoch(config.mode, bare)
            lam = evaluate("problem.lam", text, n=bare.n, m=m, L=bare.L)
        term = config.term.own and config.term.model_dump_json(by_alias=True)
        problem, test = self._problems(spec, source, lam, term)
        keys: dict[str, Any] = run_keys(config) | {"schedule": targets.schedule(config.schedule)}
        keys["init"] = read_start(config.init, self.base)
        dataset, m = self._dataset(*source), _rows_per_epoch(config.mode, problem)
        plan = Plan(
            problem=problem,
            method=method,
            sampler=targets.sampler(config.sampler),
            m=m,
            growth=config.mode.growth if m < getattr(problem, "n", 0) else 1.0,
            measure=targets.measures(config.measure),
            held_out=dataset.test.arrays if dataset.test and not intercepts(problem) else None,
            test=test,
            name=config.algo.name,
            # Also where it has no companion, so that its bits never depend on having one.
            lanes=in_sweep and config.lr not in ("auto", "theory"),
            **keys,
        )
        check_memory(plan)
        check_inner_memory(plan)
        identity, parts = stored_config(method, config.identity()), config.own_parts()
        if plan.is_solver:
            parts = {
                key: part for key, part in parts.items() if key.startswith(("measure.", "term"))
            }
        if isinstance(config.init, str):  # an edited file makes another run
            identity["_init_"] = digest_bytes(plan.start().tobytes())[:8]
        if "sampler" in parts:
            identity["sampler"]["name"] = plan.sampler_name
        # A method's name changes no number, so editing it must run nothing again.
        nameless = copy.deepcopy(
            identity | {"algo": identity["algo"] | {"name": method_name(method)}}
        )
        own_code = {key: targets.source_digest(part) for key, part in parts.items()}
        code = digest_values(
            NUMERICAL_CODE,
            *map(targets.source_digest, (config.algo, config.problem)),
            [own_code[f"measure.{name}"] for name in config.measure],
        )
        for group in own_code.keys() & {"sampler", "schedule", "term"}:
            identity[group]["_code_"] = own_code[group][:8]  # so that it goes with its group
        record = planned_record(
            plan,
            algo=config.algo_choice,
            config=identity,
            dataset=dataset.name,
            data_read=dataset.train.description + _class_weights(config.problem, dataset)[1],
            test_data_read=None if dataset.test is None else dataset.test.description,
            data_hash=dataset.digest,
            code_hash=code,
            key=digest_values(nameless, dataset.digest, code, own_code),
            dependencies=self._dependencies(config, method),
        )
        optimum = partial(self._optimum, config, identity.get("term"), dataset, problem)
        scales = partial(self._cached_scales, dataset)
        read = partial(self._files_read, config.targets())
        return Job(folder_name(dataset.name, nameless), plan, record, optimum, scales, read)

    def _optimum(
        self, config: RunConfig, term: Any, dataset: Dataset, problem: FiniteSum, find: Search
    ) -> Optimum | NoOptimum:
        spec, own = config.problem, [config.problem, *filter(None, [config.term.own])]
        named = (name for each in own for name in targets.dependencies(each, self.base))
        code = NUMERICAL_CODE, self._files_read(own) | current_states(named, self.base)
        key = digest_values(dataset.digest, spec.model_dump(), term, l2_strength(problem), *code)
        if key not in self._optima:
            on_disk = isinstance(problem, Compiled) and problem.convex
            on_disk = on_disk and not is_overridden(problem, ["optimum"])
            self._optima[key] = _cached_optimum(find, key) if on_disk else find()
        return self._optima[key]

    def _cached_scales(self, dataset: Dataset) -> Scales:
        if dataset.digest not in self._scales:
            self._scales[dataset.digest] = data_scales(dataset.train.rows)
        return self._scales[dataset.digest]

    def _find_files(
        self, spec: DataSpec, data_dir: str | None, download: bool
    ) -> dict[str, list[Path]]:
        return find_files(spec, self.base, data_dir, download=download)

    def _load_dataset(
        self, spec: DataSpec, data_dir: str | None, download: bool, regression: bool, multi: bool
    ) -> Dataset:
        files = self._files(spec, data_dir, download)
        return load_dataset(spec, files, regression=regression, multiclass=multi)

    def _build_problems(
        self, problem_json: str, source: Any, lam: float | None, term_json: str | None
    ) -> tuple[FiniteSum, FiniteSum | None]:
        spec, dataset = Target.model_validate(json.loads(problem_json)), self._dataset(*source)
        make = targets.factory(spec, "problem", 2)
        # A user's own __init__ is handed an ordinary matrix.
        is_linear = isinstance(make, type) and issubclass(make, Compiled)
        compiled = is_linear and is_package_code(make.__init__)
        keys: dict[str, Any] = {} if lam is None else {"lam": lam}
        if dataset.labels.classes and "classes" in inspect.signature(make).parameters:
            keys["classes"] = len(dataset.labels.classes)  # the held-out rows may lack the last

        if is_linear:
            keys |= _class_weights(spec, dataset)[0]

        def build(split: Split) -> FiniteSum:
            X, y = (split.rows, split.y) if compiled else split.arrays()
            return targets.build(spec, "problem", FiniteSum, X, y, **keys)

        problem = build(dataset.train)
        if term_json:
            if words := describe_term(problem):
                raise InputError(f"The problem has {words} already. Use that, or term, not both.")
            set_term(problem, targets.term(Term.model_validate_json(term_json)))
        return problem, None if dataset.test is None else build(dataset.test)


def _class_weights(spec: Target, dataset: Dataset) -> tuple[dict[str, Any], str]:
    """Return class_weight by the problem's classes, and in words by the data's own labels."""
    given, labels = (spec.model_extra or {}).get("class_weight"), dataset.labels
    if not isinstance(given, dict) or not given or not labels.by_class:
        return {}, ""
    weights = dict(zip(labels.classes_named(list(given)), given.values(), strict=True))
    words = (f"{weights.get(k, 1)} for {listing(own)}" for k, own in labels.by_class.items())
    return {"class_weight": weights}, f"; class weights {'; '.join(words)}"


def _lam_expression(spec: Target) -> str | None:
    """A user's problem may give other text in `lam` a meaning of its own."""
    lam = (spec.model_extra or {}).get("lam")
    try:
        if isinstance(lam, str):
            names_in("problem.lam", lam, _LAM_NAMES)
            return lam
    except InputError:
        if is_package_name(spec.target):
            raise
    return None


def _rows_per_epoch(mode: Mode, problem: FiniteSum) -> int:
    if mode.name == "exact":
        return getattr(problem, "n", 0)
    if isinstance(mode.m, int):
        return mode.m
    if mode.m == "theory" and mode.eps is not None:
        return bounds.batch_size(problem, mode.eps)
    return min(_LARGEST_AUTO_BATCH, max(1, problem.n // 4))


def _cached_optimum(find: Search, key: str) -> Optimum | NoOptimum:
    def build(allocate: Allocate) -> dict[str, Any]:
        found = find()
        if isinstance(found, NoOptimum):
            return {"reason": str(found)}
        allocate("weights", len(found.weights), np.float64)[:] = found.weights
        allocate("gradient", len(found.gradient), np.float64)[:] = found.gradient
        return {"loss": found.loss}

    entry = cached("optimum", key, build)
    if "reason" in entry.facts:
        return NoOptimum(entry.facts["reason"])
    weights, gradient = (np.array(entry.arrays[name]) for name in ("weights", "gradient"))
    return Optimum(weights, entry.facts["loss"], gradient)

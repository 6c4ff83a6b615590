"""Check a config and gather what its run needs. Runs in one process share the costly parts."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr import theory
from shufflevr.config import targets
from shufflevr.config.schema import Mode, RunConfig, Target
from shufflevr.data.cache import cached
from shufflevr.data.catalogue import download_folder
from shufflevr.data.load import Dataset, Split, find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.engine.stepping import Pairing, check_method, pair
from shufflevr.errors import InputError
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.base import NoOptimum
from shufflevr.problems.linear import LinearModel, find_optimum
from shufflevr.problems.matrix import Allocate, to_matrix
from shufflevr.storage import digest_code, digest_values

NUMERICAL_CODE = digest_code("arrays", "engine", "kernels", "methods", "problems", "theory")
_LARGEST_AUTO_BATCH = 4096


@dataclass(frozen=True)
class Job:
    """A run that is ready to start."""

    config: RunConfig
    dataset: Dataset
    pairing: Pairing
    test: FiniteSum | None
    code: str  # a hash of the numerical code, the user's included

    @property
    def key(self) -> str:
        """Runs with the same key give the same numbers."""
        return digest_values(self.config.identity(), self.dataset.digest, self.code)

    @property
    def folder_name(self) -> str:
        config = self.config
        lr = config.lr if isinstance(config.lr, str) else f"{config.lr:g}"
        words = (self.dataset.name[:30], config.algo.title[:30], f"lr_{lr}", f"seed_{config.seed}")
        return re.sub(
            r"[^\w.-]|^\.",
            "_",
            "-".join((*words, digest_values(config.identity())[:8])),
            flags=re.A,
        )


class Workbench:
    """`base` is the folder that the user stood in, and `imports` hold their own code."""

    def __init__(self, base: Path, imports: list[Path]) -> None:
        self.base, self.imports = base, imports
        targets.add_import_folders(imports)
        self._files = lru_cache(maxsize=None)(self._find_files)
        self._dataset = lru_cache(maxsize=8)(self._load_dataset)
        self._problems = lru_cache(maxsize=4)(self._build_problems)
        self._optima: dict[str, Optimum | NoOptimum] = {}

    def check(self, config: RunConfig) -> Method:
        """Refuse what is wrong without reading any data."""
        method: Method = targets.build(config.algo, "algo", Method)
        targets.factory(config.problem, "problem", positional=2)
        l1 = (config.problem.model_extra or {}).get("l1", 0)
        has_l1 = isinstance(l1, int | float) and l1 > 0
        check_method(method, config.sampler.name, inexact=config.mode.name == "inexact", l1=has_l1)
        if config.mode.m == "theory" and config.mode.eps is None:
            raise InputError("mode.m=theory needs the accuracy to aim for: add mode.eps=1e-3, say.")
        if config.stop_residual is not None and not config.optimum:
            raise InputError("stop_residual needs the optimum. Set optimum=true.")
        return method

    def files(self, config: RunConfig) -> dict[str, list[Path]]:
        return self._files(config.dataset, config.data_dir, config.download)

    def prepare(self, config: RunConfig) -> Job:
        method = self.check(config)
        regression = getattr(targets.factory(config.problem, "problem", 2), "regression", False)
        source = (config.dataset, config.data_dir, config.download, bool(regression))
        problem, test = self._problems(config.problem.model_dump_json(by_alias=True), source)
        m = _rows_per_epoch(config.mode, problem)
        pairing = pair(problem, method, config.sampler.name, m, compiled=config.compiled)
        if config.lr == "theory":
            pairing.theory_step()
        own_code = [targets.source_digest(spec.target) for spec in (config.algo, config.problem)]
        code = digest_values(NUMERICAL_CODE, own_code)
        return Job(config, self._dataset(*source), pairing, test, code)

    def optimum(self, job: Job, *, progress: bool) -> Optimum | NoOptimum:
        """Return the problem's optimum, or the reason why it has none."""
        problem, spec = job.pairing.problem, job.config.problem
        if not job.config.optimum:
            return NoOptimum("the optimum is switched off")
        key = digest_values(job.dataset.digest, spec.model_dump(), NUMERICAL_CODE)
        if key not in self._optima:
            on_disk = isinstance(problem, LinearModel) and problem.convex
            find = partial(find_optimum, problem, progress=progress)
            self._optima[key] = _cached_optimum(find, key) if on_disk else find()
        found = self._optima[key]
        if isinstance(found, NoOptimum) and job.config.stop_residual is not None:
            raise InputError(f"stop_residual needs the optimum, but {found}.")
        return found

    def _find_files(
        self, spec: DataSpec, data_dir: str | None, download: bool
    ) -> dict[str, list[Path]]:
        folder = Path(data_dir or os.environ.get("SHUFFLEVR_DATA") or download_folder())
        return find_files(spec, self.base, self.base / folder.expanduser(), download=download)

    def _load_dataset(
        self, spec: DataSpec, data_dir: str | None, download: bool, regression: bool
    ) -> Dataset:
        return load_dataset(spec, self._files(spec, data_dir, download), regression=regression)

    def _build_problems(self, problem_json: str, source: Any) -> tuple[FiniteSum, FiniteSum | None]:
        spec, dataset = Target.model_validate(json.loads(problem_json)), self._dataset(*source)
        make = targets.factory(spec, "problem", 2)
        linear = isinstance(make, type) and issubclass(make, LinearModel)

        def build(split: Split) -> FiniteSum:
            X, y = (split.rows, split.y) if linear else (to_matrix(split.rows), np.array(split.y))
            return targets.build(spec, "problem", FiniteSum, X, y)

        return build(dataset.train), None if dataset.test is None else build(dataset.test)


def _rows_per_epoch(mode: Mode, problem: FiniteSum) -> int | None:
    if mode.name == "exact":
        return None
    if isinstance(mode.m, int):
        return mode.m
    if mode.m == "theory" and mode.eps is not None:
        return theory.batch_size(problem, mode.eps)
    return min(_LARGEST_AUTO_BATCH, max(1, problem.n // 4))


def _cached_optimum(find: Callable[[], Optimum | NoOptimum], key: str) -> Optimum | NoOptimum:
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

"""This checkout and the last release side by side, each in a process and a cache of its own.

A process of the release imports this file, so it uses only what both versions have.
"""

import atexit
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

RELEASE = "fc2fccc"
ROOT = Path(__file__).resolve().parents[1]


class Checkout:
    def __init__(self, root: Path, cache_folder: Path) -> None:
        self.root = root
        self.environment = {"PYTHONPATH": str(root / "src"), "SHUFFLEVR_CACHE": str(cache_folder)}
        spawn = multiprocessing.get_context("spawn")
        self._process = ProcessPoolExecutor(1, spawn, _enter, (self.environment,))

    def solve(self, data: str, method: Any, **options: Any) -> dict[str, Any]:
        """Return the call's seconds as `wall`, the `lr` and the history."""
        return self._process.submit(_solve, self.root, data, method, options).result()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Take a function of `in_either.py`."""
        return self._process.submit(function, *arguments).result()

    def command(self, *arguments: str) -> list[str]:
        return [sys.executable, str(self.root / "train.py"), *arguments, "download=false"]


@cache
def both() -> dict[str, Checkout]:
    from shufflevr.data.catalogue import download_folder

    os.environ.setdefault("SHUFFLEVR_DATA", str(download_folder()))
    scratch = tempfile.TemporaryDirectory()
    atexit.register(scratch.cleanup)
    folder = Path(scratch.name)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    caches = Path(os.environ.get("BENCHMARK_CACHES", folder))  # if kept, nothing compiles again
    return {
        "release": Checkout(folder / "release", caches / "its cache"),
        "ours": Checkout(ROOT, caches / "our cache"),
    }


def _enter(environment: dict[str, str]) -> None:
    os.environ.update(environment)
    sys.path.insert(0, environment["PYTHONPATH"])


@cache
def _problem(root: Path, name: str) -> Any:
    from omegaconf import OmegaConf

    import shufflevr
    from shufflevr.data.load import find_files, load_dataset
    from shufflevr.data.spec import DataSpec

    assert Path(shufflevr.__file__).is_relative_to(root)
    spec = DataSpec(**OmegaConf.to_container(OmegaConf.load(root / f"conf/dataset/{name}.yaml")))
    files = find_files(spec, root, Path(os.environ["SHUFFLEVR_DATA"]), download=False)
    data = load_dataset(spec, files, regression=False).train
    return shufflevr.Logistic(data.rows, data.y)


def _solve(root: Path, data: str, method: Any, options: dict[str, Any]) -> dict[str, Any]:
    import shufflevr

    problem, started = _problem(root, data), time.perf_counter()
    result = shufflevr.solve(problem, method, optimum=False, **options)
    return {"wall": time.perf_counter() - started, "lr": result.lr, **result.history}

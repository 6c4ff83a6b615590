"""Run folders and sweep folders on disk.

`result.json` is written last and holds a checksum of the other files, so a folder that has a
matching one is complete. Until then, a long run keeps its facts in `running.json`.
"""

import csv
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from shufflevr.arrays import Vector
from shufflevr.engine.columns import ALWAYS_LOGGED
from shufflevr.engine.keys import DEFAULTS
from shufflevr.errors import InputError
from shufflevr.inputs.keys import flatten
from shufflevr.machine.processes import has_ended
from shufflevr.storage.digests import digest_files
from shufflevr.storage.files import atomic_path, read_json, remove, write_json, write_text
from shufflevr.terminal.progress import warn

FORMAT_VERSION = 1
METRICS, WEIGHTS, RESULT, SWEEP = "metrics.csv", "weights.npy", "result.json", "sweep.json"
RUNNING = "running.json"
ENDED = ("finished", "diverged")
PATHS = {
    "kernel": "compiled kernel",
    "ideal": "compiled ideal kernel",
    "as_written": "compiled as written",
    "numpy": "plain NumPy",
}
_IN_THE_FIRST_RELEASE = (
    *("lr", "epochs", "seed", "init", "log_every", "optimum", "stop_residual", "compiled"),
)
# A stored config that lacks a later key means its default.
IMPLIED = {key: value for key, value in DEFAULTS.items() if key not in _IN_THE_FIRST_RELEASE}
IMPLIED["schedule"] = {"name": DEFAULTS["schedule"]}
_COUNTS = ("epoch", "grad_evals")


class DamagedFolder(InputError):
    """A folder whose files are missing or cannot be parsed."""


@dataclass(frozen=True, eq=False)
class StoredRun:
    folder: Path
    result: dict[str, Any]
    history: dict[str, Any]  # a column that is empty throughout is absent

    @property
    def status(self) -> str:
        return str(self.result["status"])

    @cached_property
    def config(self) -> dict[str, Any]:
        return flatten(IMPLIED | self.result["config"])

    @property
    def path(self) -> str:
        """Which code took the epochs: a key of PATHS."""
        return str(self.result.get("path") or ("kernel" if self.result["compiled"] else "numpy"))


def _checksum(folder: Path) -> str:
    return digest_files([folder / METRICS, folder / WEIGHTS])


def _write_metrics(folder: Path, history: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder / RESULT)
    names = [*ALWAYS_LOGGED, *(name for name in history if name not in ALWAYS_LOGGED)]
    length = len(history.get("epoch", ()))
    columns = [
        map(repr, history[name].tolist()) if name in history else [""] * length for name in names
    ]
    rows = [names, *zip(*columns, strict=True)]
    write_text(folder / METRICS, "".join(",".join(row) + "\n" for row in rows))


def write_config(folder: Path, config: dict[str, Any]) -> None:
    """Save it where Hydra saves a single run's, so that any run can be run again."""
    (folder / ".hydra").mkdir(parents=True, exist_ok=True)
    write_text(folder / ".hydra/config.yaml", yaml.safe_dump(config, sort_keys=False))


def write_progress(folder: Path, result: dict[str, Any], history: dict[str, Any]) -> StoredRun:
    _write_metrics(folder, history)
    write_json(folder / RUNNING, {"format_version": FORMAT_VERSION, **result})
    return StoredRun(folder, result, history)


def write_run(
    folder: Path, result: dict[str, Any], history: dict[str, Any], weights: Vector
) -> StoredRun:
    _write_metrics(folder, history)
    with atomic_path(folder / WEIGHTS) as scratch:
        np.save(scratch, weights)
    result = {"format_version": FORMAT_VERSION, **result, "checksum": _checksum(folder)}
    write_json(folder / RESULT, result)
    remove(folder / RUNNING)
    return StoredRun(folder, result, history)


def _read_versioned(path: Path) -> dict[str, Any]:
    try:
        content = read_json(path)
        newer = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise DamagedFolder(f"{path} is missing or damaged.") from None
    if newer:
        raise InputError(f"{path} was written by a newer shufflevr. Upgrade to read it.")
    return dict(content)


def read_run(folder: Path) -> StoredRun:
    """Read a run that has ended, or as much as there is of one that has not."""
    unfinished = (folder / RUNNING).exists() and not (folder / RESULT).exists()
    result = _read_versioned(folder / (RUNNING if unfinished else RESULT))
    if unfinished and has_ended(result["process"]):
        result["status"] = "interrupted"
    try:
        with (folder / METRICS).open(encoding="utf-8-sig", newline="") as file:
            columns = zip(*filter(None, csv.reader(file)), strict=True)
            history = {
                name: np.array(cells, dtype=np.int64 if name in _COUNTS else np.float64)
                for name, *cells in columns
                if any(cells)
            }
        if result["status"] in ENDED and history["epoch"][-1] != result["epochs"]:
            raise ValueError("cut short")
    except (OSError, ValueError, KeyError):
        raise DamagedFolder(f"{folder / METRICS} is missing or damaged.") from None
    return StoredRun(folder, result, history)


def run_folders(folder: Path) -> list[Path]:
    """Return a sweep's runs, or else every run in or below a folder, without MLflow's copies."""
    if (folder / SWEEP).exists():
        sweep = read_sweep(folder)
        return [folder / name for name in dict.fromkeys((*sweep["runs"], *sweep.get("reruns", ())))]
    found = {file.parent for name in (RESULT, RUNNING) for file in folder.rglob(name)}
    return sorted(run for run in found if "mlartifacts" not in run.relative_to(folder).parts)


def read_runs(places: Iterable[Path]) -> list[StoredRun]:
    """Leave out the runs that have not begun and, with a warning, the damaged ones."""
    found = []
    for place in places:
        try:
            if (place / RESULT).exists() or (place / RUNNING).exists():
                found.append(read_run(place))
        except DamagedFolder as error:
            warn(f"{error} The run is left out.")
    return found


def unaudited(stored: Iterable[StoredRun]) -> list[str]:
    """Return a warning if release 0.2.0 compiled a user's method for any of these runs."""
    own = [
        run for run in stored if not run.config.get("algo._target_", "").startswith("shufflevr.")
    ]
    count = sum(run.path == "as_written" and "audit" not in run.result for run in own)
    message = (
        f"shufflevr 0.2.0 compiled your method for {count} run(s), and may have done so wrongly."
    )
    return [f"{message} Run them again."] if count else []


def id_of(folder: Path) -> str | None:
    for name in (RESULT, RUNNING):
        with suppress(DamagedFolder):
            return _read_versioned(folder / name).get("id")
    return None


def reusable(folder: Path, key: str, since: float = 0.0) -> bool:
    """Tell whether a folder holds a whole run that ended by itself and has this key."""
    try:
        result = _read_versioned(folder / RESULT)
        ended = result["status"] in ENDED
        fits = ended and result["key"] == key and result["started"] >= since
        return fits and result["checksum"] == _checksum(folder)
    except (DamagedFolder, OSError, KeyError):
        return False


def rename_method(folder: Path, names: dict[str, Any], config: dict[str, Any]) -> None:
    """Give a reused run the names that its method has now. To MLflow it is then a new run."""
    result = _read_versioned(folder / RESULT)
    if any(result.get(key) != value for key, value in names.items()):
        write_config(folder, config)
        write_json(folder / RESULT, result | names | {"id": uuid.uuid4().hex})


def copy_run(source: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if (source / ".hydra").is_dir():
        shutil.copytree(source / ".hydra", folder / ".hydra", dirs_exist_ok=True)
    for name in (METRICS, WEIGHTS, RESULT):
        with atomic_path(folder / name) as scratch:
            shutil.copyfile(source / name, scratch)


def write_sweep(folder: Path, content: dict[str, Any]) -> None:
    write_json(folder / SWEEP, {"format_version": FORMAT_VERSION, **content})


def read_sweep(folder: Path) -> dict[str, Any]:
    return _read_versioned(folder / SWEEP)

"""Run folders and sweep folders on disk.

`result.json` is written last and holds a checksum of the other files, so a folder that has a
matching one is complete. Until then, a long run keeps its facts in `running.json`.
"""

import csv
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from pydantic import TypeAdapter, ValidationError

from shufflevr.engine.columns import ALWAYS_LOGGED
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import ENDED, History, Record, StoredRun
from shufflevr.runs.upgrade import IMPLIED_KEYS, upgrade_manifest, upgrade_record
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.machine.processes import has_ended
from shufflevr.support.storage.dependencies import are_unchanged
from shufflevr.support.storage.digests import digest_bytes, digest_files, digest_values
from shufflevr.support.storage.files import atomic_path, read_json, remove, write_json, write_text
from shufflevr.support.storage.staged import COMMITTED, SUPERSEDED, finish_moving, is_scratch
from shufflevr.support.terminal.messages import warn
from shufflevr.support.terminal.redact import anonymous

FORMAT_VERSION = 1
METRICS, WEIGHTS, RESULT, SWEEP = "metrics.csv", "weights.npy", "result.json", "sweep.json"
RUNNING, INNER = "running.json", "inner.csv"
FIGURES = ("convergence.png", "inside.png")  # of a single run
CONFIG = ".hydra/config.yaml"
RUN_FILES: tuple[str, ...] = (METRICS, WEIGHTS, RESULT, RUNNING, INNER, *FIGURES)
RUN_FILES += (CONFIG, ".hydra/hydra.yaml", ".hydra/overrides.yaml")
_ANY_BYTES = ("utf-8", "surrogateescape")
_COUNTS = ("epoch", "grad_evals")
_RECORD, MANIFEST = TypeAdapter(Record), TypeAdapter(Manifest)


class DamagedFolder(InputError):
    """A folder whose files are missing or cannot be parsed."""


def folder_name(data: str, config: Keys) -> str:
    lr = f"{config['lr']:g}" if isinstance(config["lr"], Real) else str(config["lr"])[:30]
    # Without the implied keys, so that a stored sweep finds its runs under the same names.
    stated = {k: v for k, v in config.items() if (k, v) not in IMPLIED_KEYS.items()}
    words = (data[:30], config["algo"]["name"][:30], f"lr_{lr}", f"seed_{config['seed']}")
    name = "-".join((*words, digest_values(stated)[:8]))
    return re.sub(r"[^\w.-]|^\.", "_", name, flags=re.A)


def _results_in(folder: Path) -> list[str]:
    return [METRICS, WEIGHTS, INNER] if (folder / INNER).exists() else [METRICS, WEIGHTS]


def _checksum(folder: Path) -> str:
    return digest_files(folder / name for name in _results_in(folder))


def _write_metrics(folder: Path, history: History) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder / RESULT)
    names = [*ALWAYS_LOGGED, *(name for name in history if name not in ALWAYS_LOGGED)]
    _write_table(folder / METRICS, history, names)


def _write_table(path: Path, history: History, names: list[str]) -> None:
    length = len(history.get("epoch", ()))
    columns = [
        map(repr, history[name].tolist()) if name in history else [""] * length for name in names
    ]
    rows = [names, *zip(*columns, strict=True)]
    write_text(path, "".join(",".join(row) + "\n" for row in rows))


def write_config(folder: Path, config: Any, name: str = "config") -> None:
    """Save it where Hydra saves a single run's, so that any run can be run again."""
    (folder / ".hydra").mkdir(parents=True, exist_ok=True)
    write_text(folder / f".hydra/{name}.yaml", yaml.safe_dump(anonymous(config), sort_keys=False))


def _write_versioned(path: Path, content: Record | Manifest) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **anonymous(asdict(content))})


def write_progress(run: StoredRun) -> None:
    _write_metrics(run.folder, run.history)
    _write_versioned(run.folder / RUNNING, run.record)


def write_run(run: StoredRun) -> None:
    _write_metrics(run.folder, run.history)
    if run.inner:
        _write_table(run.folder / INNER, run.inner, list(run.inner))
    else:
        remove(run.folder / INNER)
    with atomic_path(run.folder / WEIGHTS) as scratch:
        np.save(scratch, np.empty(0) if run.weights is None else run.weights)
    _write_versioned(run.folder / RESULT, replace(run.record, checksum=_checksum(run.folder)))
    remove(run.folder / RUNNING)


def _read_versioned(path: Path) -> dict[str, Any]:
    try:
        content = read_json(path)
        newer = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise DamagedFolder(f"{path} is missing or damaged.") from None
    if newer:
        raise InputError(f"{path} was written by a newer shufflevr. Upgrade to read it.")
    return dict(content)


def _read_record(path: Path) -> Record:
    content = _read_versioned(path)
    try:
        return _RECORD.validate_python(upgrade_record(content))
    except (ValueError, KeyError, TypeError):
        raise DamagedFolder(f"{path} is missing or damaged.") from None


def _read_table(path: Path, counts: tuple[str, ...]) -> History:
    with path.open(encoding="utf-8-sig", newline="") as file:
        columns = zip(*filter(None, csv.reader(file)), strict=True)
        return {
            name: np.array(cells, dtype=np.int64 if name in counts else np.float64)
            for name, *cells in columns
            if any(cells)
        }


def read_inner_points(run: StoredRun) -> History:
    """Return a run's inner points. Those on disk are read only now, as they may be many."""
    if run.inner is not None or not run.config["inner_every"] or run.record.checksum is None:
        return run.inner or {}
    _require_its_own_files(run)
    path = run.folder / INNER
    return _read_table(path, (*_COUNTS, "step")) if path.exists() else {}


def _require_its_own_files(run: StoredRun) -> None:
    with suppress(OSError):
        if _checksum(run.folder) == run.record.checksum:
            return
    raise DamagedFolder(
        f"The files in {run.folder} are not those that the run wrote. Run it again."
    )


def read_run(folder: Path) -> StoredRun:
    """Read a run that has ended, or as much as there is of one that has not."""
    unfinished = (folder / RUNNING).exists() and not (folder / RESULT).exists()
    record = _read_record(folder / (RUNNING if unfinished else RESULT))
    if record.process and has_ended(record.process):
        record = replace(record, status="interrupted")
    try:
        history = _read_table(folder / METRICS, _COUNTS)
        if record.status in ENDED and history["epoch"][-1] != record.epochs:
            raise ValueError("cut short")
    except (OSError, ValueError, KeyError):
        raise DamagedFolder(f"{folder / METRICS} is missing or damaged.") from None
    return StoredRun(folder, record, history)


def read_weights(run: StoredRun) -> Vector:
    """Return a stored run's weights, or an empty array if it has not ended."""
    if run.record.checksum is None:
        return np.empty(0)
    _require_its_own_files(run)
    return np.load(run.folder / WEIGHTS, allow_pickle=False)


def read_start(init: Any, base: Path) -> Any:
    """Return the weights that `init` names, if it is a path: of a .npy file or a run's folder."""
    if not isinstance(init, str | PathLike):
        return init
    path = base / Path(init).expanduser()
    if (path / RESULT).exists():
        if (run := read_run(path)).status not in ("finished", "interrupted"):
            raise InputError(f"init: the run in '{init}' has {run.status}. Name another.")
        return read_weights(run)
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, MemoryError):
        raise InputError(
            f"init: '{init}' is neither a .npy file of numbers nor the folder of one run. Name "
            "one of those, or give a number."
        ) from None


def run_folders(folder: Path) -> list[Path]:
    """Return a sweep's runs, or else every run in or below a folder."""
    if (folder / SWEEP).exists():
        return [folder / name for name in read_sweep(folder).names]
    for committed in list(folder.rglob(COMMITTED)):
        finish_moving(committed.parent)
    return sorted({*folders_with(RESULT, folder), *folders_with(RUNNING, folder)})


def folders_with(name: str, folder: Path) -> list[Path]:
    """Return those in or below `folder` that hold this file, but no copy and none superseded."""

    def is_hidden(part: str) -> bool:
        return part in ("mlartifacts", SUPERSEDED) or is_scratch(part)

    found = (file.parent for file in folder.rglob(name))
    return [each for each in found if not any(map(is_hidden, each.relative_to(folder).parts))]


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


def record_in(folder: Path) -> Record | None:
    """Return the record of the run there, if there is one and it can be read."""
    for name in (RESULT, RUNNING):
        with suppress(DamagedFolder):
            return _read_record(folder / name)
    return None


def read_run_id(folder: Path) -> str | None:
    record = record_in(folder)
    return record.id if record else None


def holds_a_result(folder: Path, key: str) -> bool:
    """Tell whether it holds more than the beginning of the run with this key."""
    record = record_in(folder)
    return record.status in ENDED or record.key != key if record else (folder / RESULT).exists()


def reusable(folder: Path, planned: Record, base: Path, since: float = 0.0) -> bool:
    """Tell whether a folder holds this run, whole, and all that it depended on is unchanged."""
    try:
        record = _read_record(folder / RESULT)
        return (
            record.status in ENDED
            and record.key == planned.key
            and record.started >= since
            and planned.dependencies.keys() <= record.dependencies.keys()
            and are_unchanged(record.dependencies, base)
            and record.checksum == _checksum(folder)
        )
    except (DamagedFolder, OSError):
        return False


def rename_method(folder: Path, planned: Record, config: Keys) -> None:
    """Give a reused run the names that its method has now. To MLflow it is then a new run."""
    record = _read_record(folder / RESULT)
    renamed = replace(record, label=planned.label, algo=planned.algo, config=planned.config)
    if renamed != record:
        write_config(folder, config)
        _write_versioned(folder / RESULT, replace(renamed, id=uuid.uuid4().hex))


def copy_run(source: Path, folder: Path) -> None:
    """Copy a run's results, without its config."""
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder / INNER)
    for name in (*_results_in(source), RESULT):
        with atomic_path(folder / name) as scratch:
            shutil.copyfile(source / name, scratch)


def write_sources(folder: Path, files: Mapping[str, bytes]) -> str:
    """Return where in the sweep's folder they are. An edit makes a new copy beside the old one."""
    digests = {name: digest_bytes(content) for name, content in files.items()}
    home = f"sources/{digest_values(digests)[:8]}"
    texts = {name: anonymous(data.decode(*_ANY_BYTES)) for name, data in files.items()}
    copies = {name: text.encode(*_ANY_BYTES) for name, text in texts.items()}

    def was_edited(name: str) -> bool:
        return (file := folder / home / name).exists() and file.read_bytes() != copies[name]

    while any(map(was_edited, copies)):
        home += "_"
    for name, content in copies.items():
        (folder / home / name).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(folder / home / name) as scratch:
            scratch.write_bytes(content)
    return home


def write_sweep(folder: Path, manifest: Manifest) -> None:
    _write_versioned(folder / SWEEP, manifest)


def read_sweep(folder: Path) -> Manifest:
    try:
        return MANIFEST.validate_python(upgrade_manifest(_read_versioned(folder / SWEEP)))
    except ValidationError:
        raise DamagedFolder(f"{folder / SWEEP} is missing or damaged.") from None

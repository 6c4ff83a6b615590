"""Short cuts for a store that is an SQLite file. They give what MLflow's own calls would."""

import shutil
import sqlite3
import uuid
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from shufflevr.storage.cache import cache_root
from shufflevr.storage.files import atomic_path
from shufflevr.tracking.relocation import artifact_root

_POINT = ("key", "value", "timestamp", "step", "is_nan", "run_uuid")
_TABLES = {
    "runs": (
        *("run_uuid", "name", "experiment_id", "status", "start_time", "end_time", "artifact_uri"),
        *("source_type", "source_name", "entry_point_name", "user_id", "source_version"),
        *("lifecycle_stage", "deleted_time"),
    ),
    "tags": ("key", "value", "run_uuid"),
    "params": ("key", "value", "run_uuid"),
    "metrics": _POINT,
    "latest_metrics": _POINT,
    "datasets": (
        *("dataset_uuid", "experiment_id", "name", "digest"),
        *("dataset_source_type", "dataset_source", "dataset_schema", "dataset_profile"),
    ),
    "inputs": (
        *("input_uuid", "source_type", "source_id", "destination_type", "destination_id", "step"),
    ),
    "input_tags": ("input_uuid", "name", "value"),
}
_SAME_IN_EVERY_RUN = ("UNKNOWN", "", "", "unknown", "", "active", None)
Rows = dict[str, list[Any]]  # by table


class EndedRun(NamedTuple):
    """The start of a row of the table `runs`."""

    id: str
    name: str
    experiment: int
    state: str
    started: int
    ended: int
    artifacts: str


def _connect(database: Path) -> sqlite3.Connection:
    return sqlite3.connect(database, timeout=60)


def has_known_tables(database: Path) -> bool:
    with closing(_connect(database)) as connection:
        return all(
            {column[1] for column in connection.execute(f"PRAGMA table_info({table})")}
            == set(names)
            for table, names in _TABLES.items()
        )


def is_open_to(database: Path, experiment: str) -> bool:
    """Tell whether the file is a store, in which that experiment has not been deleted."""
    query = "SELECT lifecycle_stage FROM experiments WHERE name = ?"
    try:
        with closing(_connect(database)) as connection:
            return connection.execute(query, (experiment,)).fetchone() in (None, ("active",))
    except sqlite3.Error:
        return False


def _insert(connection: sqlite3.Connection, rows: Rows) -> None:
    for table, values in rows.items():
        names = _TABLES[table]
        columns, places = ", ".join(f'"{name}"' for name in names), ", ".join("?" * len(names))
        insert = f"INSERT OR REPLACE INTO {table} ({columns}) VALUES ({places})"
        connection.executemany(insert, values)


def _logged(run_id: str, metrics: list[Any], parameters: list[Any]) -> Rows:
    points = [(m.key, m.value, m.timestamp, m.step, False, run_id) for m in metrics]
    return {
        "metrics": points,
        "latest_metrics": list({point[0]: point for point in points}.values()),
        "params": [(parameter.key, parameter.value, run_id) for parameter in parameters],
    }


def log_in_bulk(database: Path, run_id: str, metrics: list[Any], parameters: list[Any]) -> None:
    """Take each metric's points in order of step. MLflow's own call takes ten times as long."""
    with closing(_connect(database)) as connection, connection:
        _insert(connection, _logged(run_id, metrics, parameters))


def tag_runs(database: Path, run_ids: Iterable[str], key: str, value: str) -> None:
    with closing(_connect(database)) as connection, connection:
        _insert(connection, {"tags": [(key, value, run_id) for run_id in run_ids]})


def add_whole_run(
    database: Path,
    run: EndedRun,
    tags: dict[str, str],
    metrics: list[Any],
    parameters: list[Any],
    data: Any,
) -> None:
    """Write in one transaction what takes MLflow a dozen. `data` is its DatasetInput."""
    link, named = uuid.uuid4().hex, tags | {"mlflow.runName": run.name}
    with closing(_connect(database)) as connection, connection:
        _insert(connection, {"runs": [(*run, *_SAME_IN_EVERY_RUN)]})
        dataset_id = _dataset_id(connection, run.experiment, data.dataset)
        rows: Rows = {
            "tags": [(key, value, run.id) for key, value in named.items()],
            "inputs": [(link, "DATASET", dataset_id, "RUN", run.id, 0)],
            "input_tags": [(link, tag.key, tag.value) for tag in data.tags],
        }
        _insert(connection, rows | _logged(run.id, metrics, parameters))


def _dataset_id(connection: sqlite3.Connection, experiment: int, dataset: Any) -> str:
    """Add the data set, unless the experiment has it."""
    key = (experiment, dataset.name, dataset.digest)
    query = "SELECT dataset_uuid FROM datasets WHERE experiment_id = ? AND name = ? AND digest = ?"
    if known := connection.execute(query, key).fetchone():
        return str(known[0])
    about = (dataset.source_type, dataset.source, dataset.schema, dataset.profile)
    _insert(connection, {"datasets": [(new := uuid.uuid4().hex, *key, *about)]})
    return new


def create(database: Path, build: Callable[[Path], None]) -> None:
    """Copy an empty store from the cache, as MLflow takes seconds to `build` one.

    It is made under another name, since MLflow cannot reopen a store that is half made.
    """
    empty = cache_root() / "stores" / f"mlflow-{version('mlflow')}.db"
    with atomic_path(database) as scratch:
        if not _copy_if_sound(empty, scratch):
            scratch.unlink(missing_ok=True)
            build(scratch)
            with suppress(OSError):
                empty.parent.mkdir(parents=True, exist_ok=True)
                with atomic_path(empty) as copy:
                    shutil.copyfile(scratch, copy)
        with closing(_connect(scratch)) as connection, connection:
            place = f"{artifact_root(database.resolve())}/0"
            connection.execute("UPDATE experiments SET artifact_location = ?", (place,))


def _copy_if_sound(source: Path, target: Path) -> bool:
    try:
        shutil.copyfile(source, target)
        with closing(_connect(target)) as connection:
            connection.execute("SELECT * FROM alembic_version")
            return bool(connection.execute("PRAGMA integrity_check").fetchone() == ("ok",))
    except (OSError, sqlite3.Error):
        return False

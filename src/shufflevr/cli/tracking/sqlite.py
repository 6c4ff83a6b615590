"""Creating an SQLite store, and looking into one, without waiting for MLflow."""

import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path

from shufflevr.cli.tracking.relocation import artifact_root
from shufflevr.support.storage.cache import cache_root
from shufflevr.support.storage.files import atomic_path


def _connect(database: Path) -> sqlite3.Connection:
    return sqlite3.connect(database, timeout=60)


def is_open_to(database: Path, experiment: str) -> bool:
    """Tell whether the file is a store, in which that experiment has not been deleted."""
    query = "SELECT lifecycle_stage FROM experiments WHERE name = ?"
    try:
        with closing(_connect(database)) as connection:
            return connection.execute(query, (experiment,)).fetchone() in (None, ("active",))
    except sqlite3.Error:
        return False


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

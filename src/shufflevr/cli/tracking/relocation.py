"""MLflow stores absolute artifact paths. Point them at the store's own folder once it has moved.

Otherwise a moved project loses its artifacts, and a copied one writes over the original's.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

ARTIFACTS = "mlartifacts"
# The first opens the UI on the training runs, and not on its pages for LLM traces.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development", "shufflevr": "true"}
_OUR_RUNS = "SELECT run_uuid FROM tags WHERE key IN ('shufflevr.run_id', 'shufflevr.sweep_id')"
# Other programs may share the store. Releases up to 0.5.0 set no such tag, but made the first run.
_OUR_EXPERIMENTS = f"""
    SELECT experiment_id, artifact_location FROM experiments AS each
    WHERE artifact_location LIKE 'file://%/{ARTIFACTS}' AND (
        experiment_id IN (SELECT experiment_id FROM experiment_tags WHERE key = 'shufflevr')
        OR (
            SELECT run_uuid FROM runs WHERE experiment_id = each.experiment_id
            ORDER BY start_time LIMIT 1
        ) IN ({_OUR_RUNS})
    )
"""
# MLflow's experiment "Default" has its files beside ours if we made the store.
_DEFAULT_IS_BESIDE = "SELECT 1 FROM experiments WHERE experiment_id = 0 AND artifact_location = ?"


def artifact_root(database: Path) -> str:
    return (database.parent / ARTIFACTS).as_uri()


def local_path(uri: str) -> Path:
    parts = urlparse(uri)
    if parts.netloc in ("", "localhost"):
        return Path(url2pathname(parts.path))
    return Path(unquote(f"//{parts.netloc}{parts.path}"))  # a Windows network share


def mend(database: Path) -> None:
    """Update a moved store's artifact paths. MLflow has no call for that, so this uses SQL."""
    root = artifact_root(database.resolve())
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for experiment, old_root in connection.execute(_OUR_EXPERIMENTS).fetchall():
            _move(connection, experiment, root)
            if connection.execute(_DEFAULT_IS_BESIDE, (f"{old_root}/0",)).fetchone():
                _move(connection, 0, f"{root}/0")


def _move(connection: sqlite3.Connection, experiment: int, root: str) -> None:
    connection.execute(
        "UPDATE experiments SET artifact_location = :root "
        "WHERE experiment_id = :experiment AND artifact_location != :root",
        {"root": root, "experiment": experiment},
    )
    query = "SELECT run_uuid, artifact_uri FROM runs WHERE experiment_id = ?"
    below = root[root.rindex(f"/{ARTIFACTS}") :]
    for run, old in connection.execute(query, (experiment,)).fetchall():
        new = f"{root}/{run}/artifacts"
        if old != new and old.endswith(f"{below}/{run}/artifacts"):
            if local_path(old).is_dir() and not local_path(new).exists():
                _fetch(local_path(old), local_path(new))
            connection.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (new, run))


def _fetch(source: Path, target: Path) -> None:
    """Copy in what was written to the old place after the move. The original may need it too."""
    scratch = target.with_name(".part")
    shutil.copytree(source, scratch, dirs_exist_ok=True)
    scratch.rename(target)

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
_KIND = ("mlflow.experimentKind", "custom_model_development")
# The tag opens the UI on the training runs, and not on its pages for LLM traces.
EXPERIMENT_TAGS = dict([_KIND])
# Only the experiments that we made: other programs may share the store, with places of their own.
_OURS = f"""
    SELECT experiment_id FROM experiments JOIN experiment_tags USING (experiment_id)
    WHERE key = ? AND value = ? AND artifact_location LIKE 'file://%/{ARTIFACTS}'
    UNION SELECT 0 FROM experiments
    WHERE experiment_id = 0 AND artifact_location LIKE 'file://%/{ARTIFACTS}/0'
"""


def artifact_root(database: Path) -> str:
    return (database.parent / ARTIFACTS).as_uri()


def local_path(uri: str) -> Path:
    parts = urlparse(uri)
    if parts.netloc in ("", "localhost"):
        return Path(url2pathname(parts.path))
    return Path(unquote(f"//{parts.netloc}{parts.path}"))  # a Windows network share


def mend(database: Path) -> None:
    """MLflow has no call that changes these paths, so this writes to its tables."""
    home = database.resolve().parent.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for (experiment,) in connection.execute(_OURS, _KIND).fetchall():
            below = f"/{ARTIFACTS}/0" if experiment == 0 else f"/{ARTIFACTS}"  # MLflow's "Default"
            root = home + below
            connection.execute(
                "UPDATE experiments SET artifact_location = :root "
                "WHERE experiment_id = :experiment AND artifact_location != :root",
                {"root": root, "experiment": experiment},
            )
            query = "SELECT run_uuid, artifact_uri FROM runs WHERE experiment_id = ?"
            for run, old in connection.execute(query, (experiment,)).fetchall():
                new = f"{root}/{run}/artifacts"
                if old == new or not old.endswith(f"{below}/{run}/artifacts"):
                    continue
                if local_path(old).is_dir() and not local_path(new).exists():
                    _fetch(local_path(old), local_path(new))
                connection.execute(
                    "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (new, run)
                )


def _fetch(source: Path, target: Path) -> None:
    """Copy in what was written to the old place after the move. The original may need it too."""
    scratch = target.with_name(".part")
    shutil.copytree(source, scratch, dirs_exist_ok=True)
    scratch.rename(target)

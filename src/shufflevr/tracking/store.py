"""Find and open the MLflow store: an embedded SQLite file, or the server that the user names."""

import logging
import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from filelock import FileLock

from shufflevr.config.schema import Tracking
from shufflevr.errors import InputError
from shufflevr.redact import redact
from shufflevr.storage import atomic_path

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SQLITE = "sqlite:///"
_SCHEMES = ("http", "https", "sqlite", "postgresql", "mysql", "mssql")
_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # the URL may hold a password
    # By default MLflow retries a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


def mlflow_environment(users: Mapping[str, str]) -> dict[str, str]:
    """Return our settings of MLflow's variables, except where the user has their own."""
    return {name: users.get(name, value) for name, value in _ENVIRONMENT.items()}


@dataclass(frozen=True, repr=False)
class Store:
    uri: str
    experiment: str
    database: Path | None  # of an SQLite store

    def lock(self) -> AbstractContextManager[Any]:
        """SQLite takes one writer at a time, and MLflow gives up waiting after a few seconds."""
        return FileLock(f"{self.database}.lock") if self.database else nullcontext()

    def how_to_browse(self) -> str:
        if self.uri.startswith("http"):
            return redact(self.uri)
        beside_python = Path(sys.executable).with_name("mlflow")
        on_path = shutil.which("mlflow") == str(beside_python) or not beside_python.exists()
        command = ["mlflow" if on_path else str(beside_python), "ui", "--backend-store-uri"]
        telemetry = mlflow_environment(os.environ)["MLFLOW_DISABLE_TELEMETRY"]
        return f"MLFLOW_DISABLE_TELEMETRY={telemetry} {shlex.join([*command, redact(self.uri)])}"

    def connect(self) -> tuple["MlflowClient", str]:
        """Return a client and the experiment's id, creating whatever does not exist yet."""
        os.environ.update(mlflow_environment(os.environ))
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        if self.database:
            self.database.parent.mkdir(parents=True, exist_ok=True)
        with self.lock():
            if self.database and not self.database.exists():
                _create_database(self.database)
            client = MlflowClient(self.uri)
            return client, self._experiment_id(client)

    def _experiment_id(self, client: "MlflowClient") -> str:
        from mlflow import MlflowException

        experiment = client.get_experiment_by_name(self.experiment)
        if experiment is None:
            artifacts = _artifacts(self.database) if self.database else None
            # The tag opens the UI on the training runs, and not on its pages for LLM traces.
            tags = {"mlflow.experimentKind": "custom_model_development"}
            try:
                return client.create_experiment(self.experiment, artifacts, tags)
            except MlflowException:  # another client of the server got there first
                experiment = client.get_experiment_by_name(self.experiment)
                if experiment is None:
                    raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment '{self.experiment}' was deleted. "
                "Restore it, or choose another tracking.experiment."
            )
        return str(experiment.experiment_id)


def _sqlite_uri(database: Path) -> str:
    # SQLAlchemy reads these two as a query and an escape.
    return _SQLITE + "".join(quote(c) if c in "?%" else c for c in database.as_posix())


def _artifacts(database: Path) -> str:
    return (database.parent / "mlartifacts").as_uri()


def _create_database(database: Path) -> None:
    """Build the schema under another name: MLflow cannot reopen a half-migrated store."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with atomic_path(database) as scratch:
        SqlAlchemyStore(_sqlite_uri(scratch), _artifacts(database)).engine.dispose()


def find_store(tracking: Tracking, base: Path) -> Store | None:
    if not tracking.enabled:
        return None
    uri = tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}outputs/mlflow.db"
    if uri.startswith(_SQLITE):
        database = base / Path(uri.removeprefix(_SQLITE)).expanduser()
        if database.is_dir():
            raise InputError(
                f"The tracking URI names a folder. Use {_sqlite_uri(database / 'mlflow.db')}."
            )
        return Store(_sqlite_uri(database), tracking.experiment, database)
    scheme = uri.partition("://")[0].partition("+")[0]
    if uri.startswith("databricks") or ("://" in uri and scheme in _SCHEMES and scheme != "sqlite"):
        if len(uri.split()) > 1:
            raise InputError("The tracking URI has a space in it. Write it as %20.")
        return Store(uri, tracking.experiment, None)
    if uri.startswith("file:") or not (":" in uri[2:] or "@" in uri):
        path = base / Path(uri.removeprefix("file://").removeprefix("file:")).expanduser()
        database = path if path.suffix == ".db" else path / "mlflow.db"
        raise InputError(
            "MLflow cannot track to a plain folder or path. "
            f"Use tracking.uri={_sqlite_uri(database)}"
        )
    raise InputError(
        "The tracking URI must start with http://, https://, sqlite:/// or a database's scheme."
    )

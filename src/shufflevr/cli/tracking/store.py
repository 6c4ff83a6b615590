"""Find and open the MLflow store: an embedded SQLite file, or the server that the user names."""

import logging
import os
import re
import shutil
import sysconfig
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from importlib.metadata import entry_points, files
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from filelock import FileLock

from shufflevr.cli.tracking import relocation, sqlite
from shufflevr.support.errors import InputError
from shufflevr.support.machine.shell import command_line
from shufflevr.support.terminal.redact import redact, require_credentials

DEFAULT_DATABASE = "outputs/mlflow.db"
_WHERE_MLFLOW_LOOKS = "mlflow.db"
_EXPERIMENT_NAME, _EXPERIMENT_ID = "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"
_SQLITE = "sqlite:///"
_DATABASES = ("postgresql", "mysql", "mssql")
_BUSY = re.compile(r"(too many|error code|status code|returned) (429|503)|REQUEST_LIMIT_EXCEEDED")
_SECONDS_OF_PATIENCE = 60.0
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


def set_mlflow_variables() -> None:
    """Write only those that are missing, so that a second call leaves the environment alone."""
    os.environ.update(mlflow_environment(os.environ).items() - os.environ.items())


def import_mlflow() -> None:
    """Import it with our settings, some of which it reads only then."""
    set_mlflow_variables()
    import mlflow  # noqa: F401

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


class _Patient:
    """An MLflow client that waits for a server which says that it is busy."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            deadline = time.monotonic() + _SECONDS_OF_PATIENCE
            while True:
                try:
                    return getattr(self._client, name)(*arguments, **keywords)
                except Exception as error:
                    if not _BUSY.search(str(error)) or time.monotonic() > deadline:
                        raise
                time.sleep(1.0)

        return call


def _program(name: str) -> str:
    """Return its bare name, unless that would not find the one that belongs to this Python."""
    ours = shutil.which(name, path=sysconfig.get_path("scripts"))
    return name if ours in (None, shutil.which(name)) else str(ours)


@dataclass(frozen=True, repr=False)
class Store:
    uri: str
    experiment: str | None  # None leaves it to MLflow's variables
    database: Path | None  # of an SQLite store
    is_default: bool  # shufflevr-ui would find it by itself
    base: Path  # the folder that the user stood in

    @property
    def _name(self) -> str:
        return self.experiment or os.environ.get(_EXPERIMENT_NAME) or "shufflevr"

    def lock(self) -> AbstractContextManager[Any]:
        """Return the lock for writers.

        SQLite takes one at a time, and MLflow waits only seconds.
        """
        if not self.database:
            return nullcontext()
        self.database.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(f"{self.database.resolve()}.lock")

    def ui_command(self) -> str:
        words = [_program("shufflevr-ui")]
        if not self.is_default:
            words += ["--uri", redact(self.uri)]
        if self.experiment:
            words += ["--experiment", self.experiment]
        return command_line(words)

    def mlflow_command(self) -> str:
        """Return the command that shows this store in MLflow's own UI."""
        words = [_program("mlflow"), "ui"]
        # Where there is a folder mlruns, plain `mlflow ui` may show that instead.
        has_another_store = (
            self.base / "mlruns"
        ).exists() or "MLFLOW_BACKEND_STORE_URI" in os.environ
        is_linked = (
            self.database and (self.base / _WHERE_MLFLOW_LOOKS).resolve() == self.database.resolve()
        )
        if has_another_store or not is_linked:
            words += ["--backend-store-uri", redact(self.uri)]
        return command_line(words)

    def may_refuse(self) -> bool:
        """Tell whether connecting could fail, as far as that is known without MLflow."""
        if self.database is None or os.environ.get(_EXPERIMENT_ID):
            return True
        return self.database.exists() and not sqlite.is_open_to(self.database, self._name)

    def link(self, page: str) -> str:
        """Return the address of a page on the user's own server."""
        return f"{redact(self.uri).replace('***@', '').partition('?')[0].rstrip('/')}/{page}"

    def connect(self) -> tuple[Any, str]:
        """Return a client and the experiment's id, creating what is absent. Hold the lock."""
        import_mlflow()
        from mlflow import MlflowClient, MlflowException

        if self.database and not self.database.exists():
            sqlite.create(self.database, _build_schema)
        elif self.uri.startswith(_DATABASES):
            _knock(self.uri)
        try:
            client = _Patient(MlflowClient(self.uri))
        except MlflowException as error:
            if "out-of-date database schema" not in str(error):
                raise
            raise OSError(self._schema_advice(str(error))) from None
        if self.database:
            relocation.mend(self.database)
        if self.database == self.base / DEFAULT_DATABASE:
            with suppress(OSError):  # the name is taken, or this system allows no links
                (self.base / _WHERE_MLFLOW_LOOKS).symlink_to(Path(DEFAULT_DATABASE))
        return client, self._experiment_id(client)

    def _schema_advice(self, message: str) -> str:
        found = re.search(r"found version (\w+)", message)
        migrations = [file.name for file in files("mlflow") or () if "migrations" in str(file)]
        if found and not any(name.startswith(found[1]) for name in migrations):
            return "a newer MLflow wrote it; run: pip install --upgrade mlflow"
        upgrade = command_line([_program("mlflow"), "db", "upgrade", self.uri])
        return f"an older MLflow wrote it; back it up and run: {upgrade}"

    def _experiment_by_id(self, client: Any, wanted: str) -> Any:
        from mlflow import MlflowException

        try:
            experiment = client.get_experiment(wanted)
        except MlflowException:
            raise InputError(
                f"The store has no experiment {wanted}. Mend {_EXPERIMENT_ID}."
            ) from None
        if os.environ.get(_EXPERIMENT_NAME, "") not in ("", experiment.name):
            raise InputError(f"{_EXPERIMENT_ID} and {_EXPERIMENT_NAME} disagree. Unset one.")
        return experiment

    def _experiment_id(self, client: Any) -> str:
        from mlflow import MlflowException

        if not self.experiment and (wanted := os.environ.get(_EXPERIMENT_ID)):
            experiment = self._experiment_by_id(client, wanted)
        elif (experiment := client.get_experiment_by_name(self._name)) is None:
            artifacts = relocation.artifact_root(self.database.resolve()) if self.database else None
            try:
                return client.create_experiment(self._name, artifacts, relocation.EXPERIMENT_TAGS)
            except MlflowException:  # another client of the server got there first
                experiment = client.get_experiment_by_name(self._name)
                if experiment is None:
                    raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment '{experiment.name}' was deleted. "
                "Restore it, or choose another tracking.experiment."
            )
        return str(experiment.experiment_id)


def _sqlite_uri(database: Path) -> str:
    # SQLAlchemy reads these two as a query and an escape. Before 2.1 it had no escapes.
    return _SQLITE + "".join(quote(c) if c in "?%" else c for c in database.as_posix())


def _knock(uri: str) -> None:
    """MLflow would retry a database that refuses connections for two minutes, in silence."""
    from sqlalchemy import NullPool, create_engine

    create_engine(uri, poolclass=NullPool).connect().close()


def _build_schema(database: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(_sqlite_uri(database), relocation.artifact_root(database)).engine.dispose()


def _sqlite_file(uri: str, base: Path) -> tuple[Path, str]:
    """Return the file and the query. A file that has all of it for its name comes first."""
    text = uri.removeprefix(_SQLITE)
    if (literal := base / Path(text).expanduser()).exists():
        return literal, ""
    name, mark, query = text.partition("?")
    return base / Path(unquote(name)).expanduser(), mark + query


def find_store(given: str | None, experiment: str | None, base: Path) -> Store:
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or _SQLITE + DEFAULT_DATABASE
    require_credentials("tracking.uri", uri)
    if uri.startswith(_SQLITE):
        database, query = _sqlite_file(uri, base)
        if database.is_dir():
            raise InputError(
                f"The tracking URI names a folder. Use {_sqlite_uri(database / 'mlflow.db')}."
            )
        return Store(_sqlite_uri(database) + query, experiment, database, not given, base)
    scheme = uri.partition(":")[0]
    ours = "://" in uri and scheme.partition("+")[0] in ("http", "https", *_DATABASES)
    if (
        ours
        or uri.startswith("databricks")
        or entry_points(group="mlflow.tracking_store", name=scheme)
    ):
        if len(uri.split()) > 1:
            raise InputError("The tracking URI has a space in it. Write it as %20.")
        return Store(uri, experiment, None, not given, base)
    if uri.startswith("file:") or not (":" in uri[2:] or "@" in uri):
        path = base / Path(uri.removeprefix("file://").removeprefix("file:")).expanduser()
        database = path if path.suffix == ".db" else path / "mlflow.db"
        raise InputError(
            "MLflow cannot track to a plain folder or path. "
            f"Use tracking.uri={_sqlite_uri(database)}"
        )
    raise InputError(
        "The tracking URI must start with http://, https://, sqlite:///, or the scheme of a "
        "database or of an installed MLflow plug-in."
    )

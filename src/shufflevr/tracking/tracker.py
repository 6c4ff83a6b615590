"""Copy run folders to MLflow. The folders are the record, so a store that fails loses nothing."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from shufflevr.errors import InputError
from shufflevr.progress import warn
from shufflevr.redact import redact
from shufflevr.runs import METRICS, RESULT, WEIGHTS, StoredRun
from shufflevr.tracking.store import Store

_BATCH_ENTRIES, _BATCH_PARAMETERS = 1000, 100
_STATES = {
    "finished": "FINISHED",
    "diverged": "FINISHED",
    "interrupted": "KILLED",
    "failed": "FAILED",
}
_FACTS = ("n", "d", "m", "L", "mu", "kappa", "sigma_sq", "optimal_loss")
# The UI's axes are linear unless one changes them, and these span thirty decades.
_ALSO_AS_LOG = ("grad_norm_sq", "loss_residual")
_PARENT = "mlflow.parentRunId"
_SWEEP_ID, _RUN_ID, _FOLDER = "shufflevr.sweep_id", "shufflevr.run_id", "shufflevr.folder"

Arguments = ParamSpec("Arguments")


def _unless_down(
    action: Callable[Concatenate["Tracker", Arguments], None],
) -> Callable[Concatenate["Tracker", Arguments], None]:
    """After the first failure, warn once and leave the store alone."""

    @wraps(action)
    def guarded(tracker: "Tracker", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        try:
            if tracker.working:
                action(tracker, *args, **kwargs)
        except InputError:
            raise
        except Exception as error:  # MLflow lets errors of its HTTP and SQL libraries through
            tracker.working = False
            cause = redact(error).strip().partition("\n")[0][:200]
            warn(
                f"tracking to MLflow at {redact(tracker.store.uri)} failed ({cause}). The run "
                "folders are complete all the same, and repeating a sweep uploads what is missing."
            )

    return guarded


@dataclass(frozen=True)
class _Child:
    mlflow_id: str
    run_id: str


class Tracker:
    def __init__(self, store: Store) -> None:
        self.store, self.working = store, True
        self._parent: str | None = None
        self._children: dict[str, _Child] = {}

    @_unless_down
    def connect(self) -> None:
        self._client, self._experiment = self.store.connect()

    @_unless_down
    def open_sweep(self, sweep_id: str, name: str, command: str) -> None:
        """Find or create the sweep's parent run, and clear away uploads that were cut short."""
        with self.store.lock():
            if earlier := self._search(_SWEEP_ID, sweep_id):
                self._parent = parent = earlier[0].info.run_id
                self._client.update_run(parent, status="RUNNING")
            else:
                run = self._client.create_run(
                    self._experiment, tags={_SWEEP_ID: sweep_id}, run_name=name
                )
                self._parent = parent = run.info.run_id
            self._client.set_tag(parent, "command", command[:5000])
            for run in self._search(_PARENT, parent):
                tags = run.data.tags
                if run.info.status == "RUNNING":
                    self._client.set_terminated(run.info.run_id, "KILLED")
                    self._client.delete_run(run.info.run_id)
                elif _FOLDER in tags:
                    self._children[tags[_FOLDER]] = _Child(run.info.run_id, tags[_RUN_ID])

    @_unless_down
    def close_sweep(self, status: str, report: Path | None) -> None:
        if self._parent is not None:
            with self.store.lock():
                if report is not None:
                    self._client.log_artifacts(self._parent, str(report), "report")
                self._client.set_tag(self._parent, "status", status)
                self._client.set_terminated(self._parent, _STATES[status])

    @_unless_down
    def upload(self, run: StoredRun) -> None:
        """Upload a run unless it is there. An older run of the same folder is marked deleted."""
        older = self._children.get(run.folder.name)
        if older is not None and older.run_id == run.result["id"]:
            return
        with self.store.lock():
            if older is not None:
                self._client.delete_run(older.mlflow_id)
            self._children[run.folder.name] = _Child(self._create(run), run.result["id"])

    def _search(self, tag: str, value: str) -> list[Any]:
        runs: list[Any] = []
        token = None
        while True:
            page = self._client.search_runs(
                [self._experiment], f"tags.`{tag}` = '{value}'", page_token=token
            )
            runs += page
            if not (token := page.token):
                return runs

    def _create(self, run: StoredRun) -> str:
        client, result = self._client, run.result
        tags = {
            "status": run.status,
            "label": result["label"],
            "code_version": result["code_version"],
        }
        tags |= {_RUN_ID: result["id"], _FOLDER: run.folder.name}
        tags |= {_PARENT: self._parent} if self._parent else {}
        started, ended = int(1000 * result["started"]), int(1000 * result["ended"])
        run_id: str = client.create_run(self._experiment, started, tags, _name(run)).info.run_id
        try:
            parameters, metrics = _parameters(run), _metrics(run, started)
            while parameters or metrics:
                some, parameters = parameters[:_BATCH_PARAMETERS], parameters[_BATCH_PARAMETERS:]
                room = _BATCH_ENTRIES - len(some)
                client.log_batch(run_id, metrics[:room], some)
                metrics = metrics[room:]
            client.log_inputs(run_id, [_dataset(run)])
            for name in (METRICS, WEIGHTS, RESULT, "convergence.png"):
                if (run.folder / name).exists():
                    client.log_artifact(run_id, str(run.folder / name))
        except KeyboardInterrupt:
            client.set_terminated(run_id, "KILLED")
            client.delete_run(run_id)
            raise
        client.set_terminated(run_id, _STATES[run.status], ended)
        return run_id


def _name(run: StoredRun) -> str:
    result, config = run.result, run.config
    words = [result["label"], result["dataset"]]
    words += [f"m={result['m']}"] * (result["m"] < result["n"])
    words += [f"lr={result['lr']:.3g}" if result["lr"] else "", f"seed={config['seed']}"]
    words += [f"({run.status})"] * (run.status != "finished")
    return " ".join(filter(None, words))[:250]


def _parameters(run: StoredRun) -> list[Any]:
    from mlflow.entities import Param

    facts = {name: run.result[name] for name in _FACTS}
    values = run.config | facts | {"lr": run.result["lr"], "lr_setting": run.config["lr"]}
    return [Param(key, str(value)[:6000]) for key, value in values.items() if value is not None]


def _metrics(run: StoredRun, started: int) -> list[Any]:
    from mlflow.entities import Metric

    columns = {name: values.tolist() for name, values in run.history.items()}
    for name in set(_ALSO_AS_LOG) & set(columns):
        columns[f"log10_{name}"] = [math.log10(v) if v > 0 else math.nan for v in columns[name]]
    epochs, seconds = columns.pop("epoch", []), columns.get("seconds", [])
    return [
        Metric(name, value, started + int(1000 * elapsed), epoch)
        for name, values in columns.items()
        for epoch, elapsed, value in zip(epochs, seconds, values, strict=True)
        if math.isfinite(value)
    ]


def _dataset(run: StoredRun) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    result = run.result
    source = json.dumps({"uri": run.config.get("dataset.path", result["dataset"])})
    profile = json.dumps({"num_rows": result["n"], "read": result["data_read"]})
    dataset = Dataset(result["dataset"], result["data_hash"], "local", source, profile=profile)
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])

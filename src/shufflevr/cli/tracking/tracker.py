"""Copy run folders to MLflow. The folders are the record, so a store that fails loses nothing.

Recovery has one rule: a run that the store does not hold whole is uploaded again, and the new
upload replaces the partial one. A run is there once, however many sweeps use it. It is the child of
the first, and has a tag for each, whose value says whether it is among that sweep's best.
"""

import json
import os
import shutil
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflevr.cli.tracking import links, records
from shufflevr.cli.tracking.description import description
from shufflevr.cli.tracking.relocation import local_path
from shufflevr.cli.tracking.store import Store, find_store
from shufflevr.engine.keys import RERUN_KEYS
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.on_disk import FIGURES, INNER, METRICS, RESULT, WEIGHTS
from shufflevr.runs.ownership import files_of_report, report_digest
from shufflevr.runs.record import ENDED, StoredRun
from shufflevr.runs.upgrade import OLD_TAG_OF_A_PARTIAL_UPLOAD
from shufflevr.study.grid_positions import varying_keys
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.machine.processes import has_ended, this_process
from shufflevr.support.terminal.messages import warn
from shufflevr.support.terminal.redact import anonymous, redact

if TYPE_CHECKING:
    from shufflevr.report.build import Report

_BATCH_ENTRIES, _BATCH_PARAMETERS = 1000, 100
_STATES = {
    "finished": "FINISHED",
    "diverged": "FINISHED",
    "interrupted": "KILLED",
    "failed": "FAILED",
}
PARENT, SWEEP_ID, RUN_ID = "mlflow.parentRunId", "shufflevr.sweep_id", "shufflevr.run_id"
_FOLDER, _PROCESS, _KEY = "shufflevr.folder", "shufflevr.process", "shufflevr.key"
_INCOMPLETE, _IN_SWEEP = "shufflevr.incomplete", "shufflevr.in_sweep."
REPORT_DIGEST = "shufflevr.report"
_SIGNS_OF_A_PART = {_INCOMPLETE, OLD_TAG_OF_A_PARTIAL_UPLOAD}


@dataclass
class _Uploaded:
    mlflow_id: str
    folder: str
    tags: dict[str, str]
    artifacts: str = ""
    rows: int = 0  # of the history
    ended: bool = False
    is_partial: bool = False
    is_a_result: bool = False  # it ended by itself, and an earlier command uploaded it


def _is_whole(run: Any) -> bool:
    tags = run.data.tags
    ended_as_planned = run.info.status == _STATES.get(tags.get("status"))
    return ended_as_planned and _SIGNS_OF_A_PART.isdisjoint(tags)


def _tags_from_the_environment() -> dict[str, str]:
    """Return those that MLflow's variables ask for. Under `mlflow run`, ours nest in its run."""
    try:
        tags = dict(json.loads(os.environ.get("MLFLOW_RUN_CONTEXT") or "{}"))
    except (TypeError, ValueError):
        raise ValueError('MLFLOW_RUN_CONTEXT must be JSON, such as {"team": "a"}') from None
    outer = os.environ.get("MLFLOW_RUN_ID")
    return {str(k): str(v) for k, v in tags.items()} | ({PARENT: outer} if outer else {})


def _all_pages(search: Callable[..., Any]) -> list[Any]:
    found = list(page := search())
    while page.token:
        found += (page := search(page_token=page.token))
    return found


class Tracker:
    def __init__(self, store: Store) -> None:
        self.store, self.working = store, True
        self.parent: str | None = None
        self._uploaded: dict[str, _Uploaded] = {}  # by the id in result.json, oldest first
        self._varying: Sequence[str] = ()
        self._as_tuned: Keys = {}  # the grid's values of the keys that a rerun may change
        self._membership, self._own_tags = "", dict[str, str]()  # of the open sweep
        self._failed: set[str] = set()
        self._since = time.time()  # a run that began later is in no other sweep

    @contextmanager
    def _guarded(self, what: str) -> Iterator[None]:
        """One failure costs one upload. If the store no longer answers, it is left alone."""
        try:
            with self.store.lock():
                yield
        except InputError:
            raise
        except Exception as error:  # MLflow lets errors of its HTTP and SQL libraries through
            self.working = self._answers()
            cause = textwrap.shorten(redact(error), 250, placeholder=" ...")
            if not self.working:
                warn(
                    f"tracking to MLflow at {redact(self.store.uri)} failed ({cause}). The run "
                    f"folders are complete all the same. {self._remedy()}"
                )
            elif not self._failed:  # others that fail are likely to fail alike
                warn(f"{what} was not uploaded whole ({cause}). {self._remedy()}")
            self._failed.add(what)

    def _remedy(self) -> str:
        return f"Once that is mended, `{self.store.ui_command()}` uploads what is missing."

    def _answers(self) -> bool:
        try:
            return bool(self.client.get_experiment(self.experiment))
        except Exception:
            return False

    def connect(self) -> None:
        """Open the store, and close the runs that a killed command left RUNNING."""
        with self._guarded("The experiment"):
            self.client, self.experiment = self.store.connect()
            for run in self.search("attributes.status = 'RUNNING'"):
                if _PROCESS in run.data.tags and has_ended(run.data.tags[_PROCESS]):
                    self._close_abandoned(run)

    def _close_abandoned(self, run: Any) -> None:
        """What it holds stays to be seen until it is replaced."""
        self._tag(run.info.run_id, {"status": "interrupted", _INCOMPLETE: "true"})
        self.client.set_terminated(run.info.run_id, "KILLED")

    def learn(self, run: Any, *, abandoned: bool = False) -> None:
        """Note a run of the store. One that another process is uploading counts as whole."""
        tags = run.data.tags
        is_partial = abandoned or not (_is_whole(run) or run.info.status == "RUNNING")
        if RUN_ID not in tags:
            return
        if is_partial and (run.info.lifecycle_stage == "deleted" or self.holds(tags[RUN_ID])):
            return
        upload = _Uploaded(run.info.run_id, tags.get(_FOLDER, ""), dict(tags), ended=True)
        upload.is_partial = is_partial
        upload.is_a_result = not is_partial and tags.get("status") in ENDED
        self._uploaded[tags[RUN_ID]] = upload

    def holds(self, run_id: str | None) -> bool:
        """Take the id in result.json."""
        return run_id in self._uploaded and not self._uploaded[run_id].is_partial

    def search(self, condition: str, within: list[str] | None = None, **options: Any) -> list[Any]:
        within = within or [self.experiment]
        return _all_pages(partial(self.client.search_runs, within, condition, **options))

    def experiments(self, **options: Any) -> list[str]:
        found = _all_pages(partial(self.client.search_experiments, **options))
        return [each.experiment_id for each in found]

    def open_sweep(self, sweep: Manifest, folder: str, grid: Sequence[StoredRun] | None) -> None:
        """Find or create the sweep's parent run, and learn which of its runs are there.

        `grid` is None while another sweeper has yet to choose its runs.
        """
        self._varying = varying_keys([run.config for run in grid or ()])
        self._as_tuned = {key: grid[0].config[key] for key in RERUN_KEYS} if grid else {}
        self._membership, self._own_tags = _IN_SWEEP + sweep.id[:8], anonymous(sweep.tags)
        self._uploaded = {}
        if not self.working:
            return
        with self._guarded("The sweep"):
            name = records.sweep_name(sweep, folder, self._varying)
            parent = self.parent = self._parent_run(
                sweep, name, records.sweep_parameters(grid or ())
            )
            seeds = ",".join(map(str, sorted({run.config["seed"] for run in grid or ()})))
            tags = {"command": sweep.command, "kind": "sweep", "seeds": seeds}
            tags = {key: value for key, value in tags.items() if value}
            self._tag(parent, tags | self._own_tags | {_PROCESS: this_process()})
            for condition in (f"`{PARENT}` = '{parent}'", f"`{self._membership}` != ''"):
                for run in reversed(self.search(f"tags.{condition}")):
                    # Only the sweep's lock holder uploads. A run with no id of ours is someone
                    # else's.
                    abandoned = run.info.status == "RUNNING" and RUN_ID in run.data.tags
                    if abandoned:
                        self._close_abandoned(run)
                    self.learn(run, abandoned=abandoned)

    def _parent_run(self, sweep: Manifest, name: str, parameters: dict[str, str]) -> str:
        """MLflow cannot change a parameter, so a grid that has grown gets a new parent."""
        earlier = self._parents(sweep)
        if earlier and all(parameters.get(k, v) == v for k, v in earlier[0].data.params.items()):
            parent = str(earlier[0].info.run_id)
            self.client.update_run(parent, status="RUNNING", name=name)
        else:
            self._supersede(earlier)
            tags = {SWEEP_ID: sweep.id} | _tags_from_the_environment()
            parent = self.client.create_run(self.experiment, None, tags, name).info.run_id
        self._log(parent, [], parameters)
        return parent

    def _parents(self, sweep: Manifest) -> list[Any]:
        found = self.search(f"tags.`{SWEEP_ID}` = '{sweep.id}'")
        return [run for run in found if "superseded" not in run.data.tags]

    def _supersede(self, parents: list[Any]) -> None:
        for run in parents:
            self.client.set_tag(run.info.run_id, "superseded", "true")
            self.client.update_run(run.info.run_id, name=f"(superseded) {run.info.run_name}")

    def mark_superseded(self, sweep: Manifest) -> None:
        """Tag and rename an earlier sweep's parent run, which keeps its report."""
        with self._guarded("The earlier sweep"):
            self._supersede(parents := self._parents(sweep))
            membership, ids = _IN_SWEEP + sweep.id[:8], {run.info.run_id for run in parents}
            for run in self.search("tags.best = 'true'"):
                tags = dict(run.data.tags)  # earlier releases tagged a run with its parent alone
                if tags.get(membership, "best" if tags.get(PARENT) in ids else "") == "best":
                    self._set_membership(
                        _Uploaded(run.info.run_id, "", tags), membership, "was best"
                    )

    def close_sweep(self, status: str, report: "Report | None") -> None:
        parent, self.parent = self.parent, None
        if parent is None or not self.working:
            return
        if report is not None:
            with self._guarded("The report"):
                self._describe(parent, report)
                for name in files_of_report(report.folder):
                    if not name.startswith("."):
                        self.client.log_artifact(parent, str(report.folder / name), "report")
                self._tag(parent, {REPORT_DIGEST: report_digest(report.folder)})
        with self._guarded("The sweep"):
            self.client.set_tag(parent, "status", status)
            self.client.set_terminated(parent, _STATES[status])

    def _describe(self, parent: str, report: "Report") -> None:
        """Tag the runs of the best settings, and only those, and write the parent's description."""
        best = {run for settings in report.best.values() for runs in settings for run in runs}
        for run, upload in self._uploaded.items():
            self._set_membership(upload, self._membership, "best" if run in best else "run")
        mlflow_ids = {run: upload.mlflow_id for run, upload in self._uploaded.items()}
        text = description(report, self.experiment, parent, self._membership, mlflow_ids)
        self._tag(parent, {"mlflow.note.content": text})

    def _set_membership(self, upload: _Uploaded, sweep: str, value: str) -> None:
        """The tag `best` says that a run is best in any of its sweeps."""
        self._update_tags(upload, {sweep: value})
        if any(key.startswith(_IN_SWEEP) and v == "best" for key, v in upload.tags.items()):
            self._update_tags(upload, {"best": "true"})
        elif upload.tags.pop("best", None):
            self.client.delete_tag(upload.mlflow_id, "best")

    def _update_tags(self, upload: _Uploaded, tags: dict[str, str]) -> None:
        self._tag(upload.mlflow_id, {k: v for k, v in tags.items() if upload.tags.get(k) != v})
        upload.tags |= tags

    def _join_the_sweep(self, upload: _Uploaded) -> None:
        """A run whose parent was deleted or superseded gets this sweep's."""
        tags = {self._membership: upload.tags.get(self._membership, "run")} | self._own_tags
        if (earlier := upload.tags.get(PARENT, self.parent)) != self.parent:
            found = self.search(f"attributes.run_id = '{earlier}'")
            if not found or "superseded" in found[0].data.tags:
                tags[PARENT] = str(self.parent)
            else:
                for key in (k for k, v in self._own_tags.items() if upload.tags.get(k, v) != v):
                    tags[key] = upload.tags[key]
                    warn(f"reused runs keep their first sweep's tag {key}={tags[key]}.", once=True)
        self._update_tags(upload, tags)

    def upload(self, run: StoredRun) -> None:
        """Upload what the store lacks of a run, which may still be going on."""
        run_id = run.record.id
        if not self.working:
            return
        with self._guarded(f"The run in {run.folder}"):
            if run_id not in self._uploaded and self.parent and run.record.started < self._since:
                for found in self.search(f"tags.`{RUN_ID}` = '{run_id}'"):  # from another sweep
                    self.learn(found)
            if not self.holds(run_id):
                self._uploaded[run_id] = self._create(run)
            upload = self._uploaded[run_id]
            if self.parent:
                self._join_the_sweep(upload)
            if upload.ended:
                return
            try:
                self._send(run, upload)
            except BaseException:
                with suppress(Exception):
                    self._tag(upload.mlflow_id, {_INCOMPLETE: "true"})
                    self.client.set_terminated(upload.mlflow_id, _STATES.get(run.status, "KILLED"))
                upload.ended = True  # no second try, which would double it
                raise

    def _create(self, run: StoredRun) -> _Uploaded:
        """It replaces its own partial upload. In a sweep, it follows its folder's latest run."""
        record, folder = run.record, run.folder.name
        older = [key for key, each in self._uploaded.items() if each.folder == folder]
        if record.id in self._uploaded:
            self.client.delete_run(self._uploaded.pop(record.id).mlflow_id)
        elif older and self.parent:
            self._retire(self._uploaded.pop(older[-1]))
        tags = {"status": run.status, "label": record.label, "code_version": record.code_version}
        tags |= {RUN_ID: record.id, _FOLDER: folder, _PROCESS: this_process(), _KEY: record.key}
        tags = _tags_from_the_environment() | record.tags | tags | {"kind": "single"}
        if self.parent:
            tags |= {"kind": "child", PARENT: self.parent, self._membership: "run"} | self._own_tags
        started, name = int(1000 * record.started), self._name(run)
        created = self.client.create_run(self.experiment, started, tags, name)
        return _Uploaded(created.info.run_id, folder, tags, created.info.artifact_uri)

    def _retire(self, run: _Uploaded) -> None:
        """A result of an earlier command stays."""
        if run.is_a_result:
            self._set_membership(run, self._membership, "superseded")
            if run.tags.get(PARENT) == self.parent:
                self.client.set_tag(run.mlflow_id, "superseded", "true")
        else:
            self.client.delete_run(run.mlflow_id)

    def _name(self, run: StoredRun) -> str:
        if self.parent:
            changed = (key for key, value in self._as_tuned.items() if run.config[key] != value)
            return records.name(run, [*changed, *self._varying])
        typed = [key for key in run.record.typed if key != "dataset"]
        name = records.name(run, typed)
        # An edited file makes another run of the same command.
        quoted = name.replace("'", "_")
        namesakes = self.search(f"attributes.run_name LIKE '{quoted}'")
        others = any(each.data.tags.get(_KEY) != run.record.key for each in namesakes)
        return f"{name} #{run.record.key[:4]}" if others else name

    def _send(self, run: StoredRun, upload: _Uploaded) -> None:
        client, run_id, going_on = self.client, upload.mlflow_id, run.status == "running"
        parameters = {} if going_on and upload.rows else records.parameters(run)
        self._log(run_id, records.metrics(run, upload.rows), parameters)
        was_live, upload.rows = upload.rows > 0, len(run.history.get("epoch", ()))
        if going_on:
            return
        if was_live:
            self._tag(run_id, {"status": run.status})
            if run.status != "finished":
                client.update_run(run_id, name=self._name(run))
        client.log_inputs(run_id, [records.dataset(run)])
        self._send_files(run, upload)
        client.set_terminated(run_id, _STATES[run.status], int(1000 * run.record.ended))
        upload.ended = True

    def _send_files(self, run: StoredRun, upload: _Uploaded) -> None:
        files = [run.folder / name for name in (METRICS, WEIGHTS, RESULT, INNER, *FIGURES)]
        for file in filter(Path.exists, files):
            if upload.artifacts.startswith("file://"):  # MLflow would first read the whole run back
                local_path(upload.artifacts).mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, local_path(upload.artifacts) / file.name)
            else:
                self.client.log_artifact(upload.mlflow_id, str(file))

    def _log(self, run_id: str, metrics: list[Any], values: dict[str, str]) -> None:
        from mlflow.entities import Param

        parameters = [Param(key, value) for key, value in values.items()]
        while parameters or metrics:
            some, parameters = parameters[:_BATCH_PARAMETERS], parameters[_BATCH_PARAMETERS:]
            room = _BATCH_ENTRIES - len(some)
            self.client.log_batch(run_id, metrics[:room], some, synchronous=True)
            metrics = metrics[room:]

    def _tag(self, run_id: str, tags: dict[str, str]) -> None:
        for key, value in tags.items():
            self.client.set_tag(run_id, key, value[: records.LONGEST_TAG], synchronous=True)

    def how_to_browse(self, run: StoredRun | None) -> str | None:
        """Return a link to a run, or else to the open sweep. A local store needs a command."""
        upload = self._uploaded.get(run.record.id) if run else None
        if not self.working or (run and not upload):
            return None
        if not self.store.uri.startswith("http"):
            plain = f"or, under Model training, in: {self.store.mlflow_command()}"
            return f"{self.store.ui_command()}\n{plain}"
        if upload:
            return self.store.link(links.curves(self.experiment, upload.mlflow_id))
        page = links.report(self.experiment, self.parent) if self.parent else None
        return self.store.link(page or links.all_runs(self.experiment))


def make_tracker(tracking: Any, base: Path) -> Tracker | None:
    """Take a config's `tracking` section."""
    return (
        Tracker(find_store(tracking.uri, tracking.experiment, base)) if tracking.enabled else None
    )

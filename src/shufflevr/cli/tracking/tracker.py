"""Copy run folders to MLflow. The folders are the record, so a store that fails loses nothing.

Recovery has one rule: a run that the store does not hold whole is uploaded again, and the new
upload replaces the partial one.
"""

import shutil
import textwrap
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
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.on_disk import FIGURES, INNER, METRICS, RESULT, WEIGHTS
from shufflevr.runs.ownership import files_of_report
from shufflevr.runs.record import ENDED, StoredRun
from shufflevr.runs.upgrade import OLD_TAG_OF_A_PARTIAL_UPLOAD
from shufflevr.support.errors import InputError
from shufflevr.support.machine.processes import has_ended, this_process
from shufflevr.support.terminal.messages import warn
from shufflevr.support.terminal.redact import redact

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
_INCOMPLETE = "shufflevr.incomplete"
_SIGNS_OF_A_PART = {_INCOMPLETE, OLD_TAG_OF_A_PARTIAL_UPLOAD}


@dataclass
class _Uploaded:
    mlflow_id: str
    folder: str
    artifacts: str = ""
    rows: int = 0  # of the history
    ended: bool = False
    is_partial: bool = False
    is_a_result: bool = False  # it ended by itself, and an earlier command uploaded it


def _is_whole(run: Any) -> bool:
    tags = run.data.tags
    ended_as_planned = run.info.status == _STATES.get(tags.get("status"))
    return ended_as_planned and _SIGNS_OF_A_PART.isdisjoint(tags)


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
        self._failed: set[str] = set()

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
        upload = _Uploaded(
            run.info.run_id, tags.get(_FOLDER, ""), ended=True, is_partial=is_partial
        )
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

    def open_sweep(self, sweep: Manifest, name: str, varying: Sequence[str]) -> None:
        """Find or create the sweep's parent run, and learn which of its runs are there."""
        self._varying, self._uploaded = varying, {}
        if not self.working:
            return
        with self._guarded("The sweep"):
            if earlier := self.search(f"tags.`{SWEEP_ID}` = '{sweep.id}'"):
                parent = earlier[0].info.run_id
                self.client.update_run(parent, status="RUNNING")
            else:
                tags = {SWEEP_ID: sweep.id}
                parent = self.client.create_run(self.experiment, None, tags, name).info.run_id
            self.parent = parent
            self._tag(parent, {"command": sweep.command, "kind": "sweep", _PROCESS: this_process()})
            for run in reversed(self.search(f"tags.`{PARENT}` = '{parent}'")):
                # Only the sweep's lock holder uploads. A run with no id of ours is someone else's.
                abandoned = run.info.status == "RUNNING" and RUN_ID in run.data.tags
                if abandoned:
                    self._close_abandoned(run)
                self.learn(run, abandoned=abandoned)

    def mark_superseded(self, sweep: Manifest) -> None:
        """Tag and rename an earlier sweep's parent run, which keeps its runs and its report."""
        with self._guarded("The earlier sweep"):
            for run in self.search(f"tags.`{SWEEP_ID}` = '{sweep.id}'"):
                self.client.set_tag(run.info.run_id, "superseded", "true")
                self.client.update_run(run.info.run_id, name=f"(superseded) {run.info.run_name}")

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
        with self._guarded("The sweep"):
            self.client.set_tag(parent, "status", status)
            self.client.set_terminated(parent, _STATES[status])

    def _describe(self, parent: str, report: "Report") -> None:
        """Tag the runs of the best settings, and only those, and write the parent's description."""
        mlflow_ids = {run: upload.mlflow_id for run, upload in self._uploaded.items()}
        seeds = [run for settings in report.best.values() for runs in settings for run in runs]
        best = {mlflow_ids[run] for run in seeds if run in mlflow_ids}
        tagged = self.search(f"tags.`{PARENT}` = '{parent}' and tags.best = 'true'")
        were_best = {run.info.run_id for run in tagged}
        for run in were_best - best:
            self.client.delete_tag(run, "best")
        for run in best - were_best:
            self.client.set_tag(run, "best", "true")
        text = description(report, self.experiment, parent, mlflow_ids)
        self.client.set_tag(parent, "mlflow.note.content", text)

    def upload(self, run: StoredRun) -> None:
        """Upload what the store lacks of a run, which may still be going on."""
        run_id = run.record.id
        if not self.working or (self.holds(run_id) and self._uploaded[run_id].ended):
            return
        with self._guarded(f"The run in {run.folder}"):
            if not self.holds(run_id):
                self._uploaded[run_id] = self._create(run)
            upload = self._uploaded[run_id]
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
        tags = {
            "status": run.status,
            "label": record.label,
            "code_version": record.code_version,
        }
        tags |= {
            RUN_ID: record.id,
            _FOLDER: folder,
            _PROCESS: this_process(),
            _KEY: record.key,
        }
        tags |= {"kind": "child", PARENT: self.parent} if self.parent else {"kind": "single"}
        started, name = int(1000 * record.started), self._name(run)
        created = self.client.create_run(self.experiment, started, tags, name)
        return _Uploaded(created.info.run_id, folder, created.info.artifact_uri)

    def _retire(self, run: _Uploaded) -> None:
        """A result of an earlier command stays."""
        if run.is_a_result:
            self.client.set_tag(run.mlflow_id, "superseded", "true")
        else:
            self.client.delete_run(run.mlflow_id)

    def _name(self, run: StoredRun) -> str:
        if self.parent:
            return records.name(run, self._varying)
        typed = [key for key in run.record.typed if key not in ("algo", "dataset", "mode")]
        name = records.name(run, typed)
        # An edited file makes another run of the same command.
        quoted = name.replace("'", "_")
        namesakes = self.search(f"attributes.run_name LIKE '{quoted}'")
        others = any(each.data.tags.get(_KEY) != run.record.key for each in namesakes)
        return f"{name} #{run.record.key[:4]}" if others else name

    def _send(self, run: StoredRun, upload: _Uploaded) -> None:
        client, run_id, going_on = self.client, upload.mlflow_id, run.status == "running"
        parameters = [] if going_on and upload.rows else records.parameters(run)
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

    def _log(self, run_id: str, metrics: list[Any], parameters: list[Any]) -> None:
        while parameters or metrics:
            some, parameters = parameters[:_BATCH_PARAMETERS], parameters[_BATCH_PARAMETERS:]
            room = _BATCH_ENTRIES - len(some)
            self.client.log_batch(run_id, metrics[:room], some)
            metrics = metrics[room:]

    def _tag(self, run_id: str, tags: dict[str, str]) -> None:
        for key, value in tags.items():
            self.client.set_tag(run_id, key, value[: records.LONGEST_TAG])

    def how_to_browse(self, run: StoredRun | None) -> str | None:
        """Return a link to a run, or else to the open sweep. A local store needs a command."""
        upload = self._uploaded.get(run.record.id) if run else None
        if not self.working or not (upload or self.parent):
            return None
        if not self.store.uri.startswith("http"):
            ours = f"or, to go straight to these results: {self.store.ui_command()}"
            return f"{self.store.mlflow_command()}\n{ours}"
        page: Callable[[str, str], str] = links.curves if upload else links.report
        return self.store.link(
            page(self.experiment, upload.mlflow_id if upload else str(self.parent))
        )


def make_tracker(tracking: Any, base: Path) -> Tracker | None:
    """Take a config's `tracking` section."""
    return (
        Tracker(find_store(tracking.uri, tracking.experiment, base)) if tracking.enabled else None
    )

"""Upload the runs and sweeps of a project folder that the store lacks, and find the latest."""

from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from shufflevr.cli.tracking import links
from shufflevr.cli.tracking.tracker import PARENT, REPORT_DIGEST, RUN_ID, SWEEP_ID, Tracker
from shufflevr.report.build import build_report
from shufflevr.runs import on_disk
from shufflevr.runs.ownership import REPORT, report_digest
from shufflevr.runs.record import ENDED, StoredRun
from shufflevr.support.terminal.progress import progress_bar


def _places(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the sweeps and the single runs. In a project, only its two output folders count."""
    homes = [folder / name for name in ("outputs", "multirun_sweeps") if (folder / name).is_dir()]
    sweeps = [
        each for home in homes or [folder] for each in on_disk.folders_with(on_disk.SWEEP, home)
    ]
    found = [
        run for home in homes or [folder] if home not in sweeps for run in on_disk.run_folders(home)
    ]
    return sweeps, [run for run in found if not (run.parent / on_disk.SWEEP).exists()]


class CatchUp:
    def __init__(self, tracker: Tracker) -> None:
        from mlflow.entities import ViewType

        self._tracker, self._experiment = tracker, tracker.experiment
        # Every experiment counts, as a run may have been sent to another. So does a run that the
        # user deleted, which should not come back.
        everywhere = tracker.experiments(view_type=ViewType.ALL)
        found = list(reversed(tracker.search("", everywhere, run_view_type=ViewType.ALL)))
        for run in found:
            tracker.learn(run)
        self._held = {own for run in found if tracker.holds(own := run.data.tags.get(RUN_ID))}
        deleted = (run for run in found if run.info.lifecycle_stage == "deleted")
        self._deleted = {run.data.tags.get(RUN_ID) for run in deleted} & self._held
        self._sweeps = {run.data.tags[SWEEP_ID]: run for run in found if SWEEP_ID in run.data.tags}

    def upload(self, folder: Path) -> int:
        """Return how many runs were uploaded."""
        sweeps, singles = _places(folder)
        lacking = self._lacking(singles)
        self._send(lacking)
        return len(lacking) + sum(map(self._upload_sweep, sweeps))

    def _lacking(self, places: list[Path]) -> list[StoredRun]:
        absent = [place for place in places if on_disk.read_run_id(place) not in self._held]
        return [run for run in on_disk.read_runs(absent) if run.status != "running"]

    def _send(self, lacking: list[StoredRun]) -> None:
        with progress_bar("Uploading", len(lacking), "run") as bar:
            for run in lacking:
                self._tracker.upload(run)
                bar.update()

    def _upload_sweep(self, folder: Path) -> int:
        places, sweep = on_disk.run_folders(folder), on_disk.read_sweep(folder)
        lacking, parent = self._lacking(places), self._sweeps.get(sweep.id)
        if parent is not None and parent.info.lifecycle_stage == "deleted":
            return 0
        uploaded = parent.data.tags.get(REPORT_DIGEST, "") if parent else None
        if not lacking and (uploaded == report_digest(folder / REPORT) or not places):
            return 0
        try:
            with FileLock(folder / ".lock", timeout=0):
                stored = on_disk.read_runs(places)
                ended = sum(run.status in ENDED for run in stored)
                grid = set(sweep.grid if sweep.places else sweep.runs)
                self._tracker.experiment = parent.info.experiment_id if parent else self._experiment
                self._tracker.open_sweep(sweep, folder.name, [r for r in stored if r.name in grid])
                self._send([run for run in stored if run.record.id not in self._deleted])
                report = build_report(folder, rewrite=False) if ended else None
                self._tracker.close_sweep(
                    "finished" if ended == len(places) else "interrupted", report
                )
        except Timeout:  # it is running, and uploads by itself
            return 0
        return len(lacking)


def latest_page(tracker: Tracker, folder: Path) -> str:
    """Return the page of the run or sweep in `folder` that ended last."""
    sweeps, singles = _places(folder)
    if (folder / on_disk.RESULT).exists():
        singles = [folder]

    def written(place: Path) -> float:
        names = (on_disk.RESULT, on_disk.RUNNING, on_disk.SWEEP, "report/report.md")
        return max((place / n).stat().st_mtime for n in names if (place / n).exists())

    everywhere = tracker.experiments()
    for place in sorted([*sweeps, *singles], key=written, reverse=True):
        own_id = on_disk.read_sweep(place).id if place in sweeps else on_disk.read_run_id(place)
        tag = SWEEP_ID if place in sweeps else RUN_ID
        for run in tracker.search(f"tags.`{tag}` = '{own_id}'", everywhere):
            return _page(tracker, run)
    tops = [run for run in tracker.search("", everywhere) if PARENT not in run.data.tags]
    return _page(tracker, tops[0]) if tops else links.all_runs(tracker.experiment)


def _page(tracker: Tracker, run: Any) -> str:
    where = (run.info.experiment_id, run.info.run_id)
    if SWEEP_ID not in run.data.tags:
        files = {file.path for file in tracker.client.list_artifacts(run.info.run_id)}
        return (
            links.artifact(*where, "inside.png") if "inside.png" in files else links.curves(*where)
        )
    files = {file.path for file in tracker.client.list_artifacts(run.info.run_id, "report")}
    for name in ("report.html", "convergence.png"):
        if f"report/{name}" in files:
            return links.report(*where, name)
    return links.overview(*where)

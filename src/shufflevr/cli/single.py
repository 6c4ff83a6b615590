"""One run from the command line: solve, draw, upload and sum up."""

from pathlib import Path

from shufflevr.cli import summary
from shufflevr.config.schema import RunConfig
from shufflevr.config.workbench import Workbench
from shufflevr.engine.diagnostics import has_diagnostics
from shufflevr.errors import InputError
from shufflevr.execute import Recorder
from shufflevr.report.options import check_metrics
from shufflevr.runs import RESULT, StoredRun, read_run
from shufflevr.tracking.tracker import tracker_for


def run_single(config: RunConfig, bench: Workbench, folder: Path, typed: list[str]) -> None:
    """`typed` are the keys on the command line, which lead the run's name in MLflow."""
    mode = config.mode
    if mode.name == "exact" and (mode.m is not None or mode.eps is not None):
        raise InputError("mode.m and mode.eps apply to inexact mode only. Add mode=inexact.")
    if mode.eps is not None and mode.m != "theory":
        raise InputError("mode.eps only serves to choose m. Add mode.m=theory.")
    for key in config.follow_ups():
        raise InputError(f"{key} applies to a sweep. Add -m, or remove it.")
    if not has_diagnostics(bench.check(config)):
        check_metrics(config.report.metrics)
    tracker = tracker_for(config.tracking, bench.base)
    recorder = Recorder({folder: bench.prepare(config)}, bench, progress=True)
    recorder.facts["typed"] = typed
    recorder.check()
    if tracker:
        tracker.connect()
        recorder.on_progress = tracker.upload
    # A folder that the user names may hold an earlier run.
    for name in (RESULT, "convergence.png"):
        (folder / name).unlink(missing_ok=True)
    try:
        _draw(*recorder.execute())
    finally:
        if (folder / RESULT).exists():
            run = read_run(folder)
            if run.history:
                summary.print_run(run)
            if tracker:
                tracker.upload(run)
                summary.print_rows({"MLflow": tracker.how_to_browse(run)})


def _draw(run: StoredRun) -> None:
    from shufflevr.report import curves, style
    from shufflevr.report.grouping import Setting, step_text

    label = curves.with_step(run.result["label"], step_text(run))
    figure = curves.histories_figure([(label, Setting([run]))], "epochs", run.result["dataset"])
    style.save(figure, run.folder / "convergence.png")

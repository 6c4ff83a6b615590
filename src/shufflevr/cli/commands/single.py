"""One run from the command line: solve, print the result, and only then draw and upload."""

from dataclasses import replace
from pathlib import Path

from shufflevr.cli.commands.summary import RunSummary, print_rows
from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.precompile import precompiling
from shufflevr.cli.config.schema import RunConfig, Tracking
from shufflevr.cli.tracking.store import Store, find_store
from shufflevr.cli.tracking.uploader import Uploader
from shufflevr.engine.keys import run_keys
from shufflevr.engine.plan import refuse_for_a_solver
from shufflevr.runs.on_disk import RESULT, SWEEP, read_run, record_in, write_config
from shufflevr.runs.ownership import files_of_run, require_room_for_runs, supersede
from shufflevr.runs.record import StoredRun
from shufflevr.runs.recorder import Job, Recorder
from shufflevr.study.grouping import term_words
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.machine.processes import has_ended
from shufflevr.support.storage.staged import SUPERSEDED, finish_moving


def _check(config: RunConfig, builder: JobBuilder) -> None:
    mode = config.mode
    if mode.name == "exact" and (mode.m, mode.eps, mode.growth) != (None, None, 1):
        raise InputError("mode.m, eps and growth apply to inexact mode only. Add mode=inexact.")
    if mode.eps is not None and mode.m != "theory":
        raise InputError("mode.eps only serves to choose m. Add mode.m=theory.")
    if keys := config.requested():
        raise InputError(f"{keys[0]} applies to a sweep. Add -m, or remove it.")
    method, groups = builder.check(config), {"m": None if mode.name == "exact" else 0}
    names = {group: config.identity()[group]["name"] for group in ("sampler", "schedule")}
    refuse_for_a_solver(method, run_keys(config) | groups | names)
    if not hasattr(method, "diagnostics"):
        config.report.check_metrics([*config.measure], keys=["metrics"])


def run_single(
    config: RunConfig, builder: JobBuilder, folder: Path, saved: Keys, uploader: Uploader
) -> StoredRun:
    """Check, run, draw and upload one run. `saved` has the files for its `.hydra`, by name."""
    _check(config, builder)
    _require_room(folder)
    tracking = config.tracking
    store = (
        find_store(tracking.uri, tracking.experiment, builder.base) if tracking.enabled else None
    )
    job = builder.prepare(config)
    typed = [word.lstrip("+").partition("=")[0] for word in saved["overrides"]]
    own = replace(job.record, typed=tuple(typed), name=config.name, tags=config.tags)
    job = replace(job, record=own)
    with precompiling(config, job.plan, builder.base):
        return _run(job, builder, folder, saved, config.tracking, store, uploader)


def _require_room(folder: Path) -> None:
    finish_moving(folder)
    require_room_for_runs(folder, ["."])
    if (folder / SWEEP).exists():
        raise InputError(f"{folder} holds a sweep. Name another hydra.run.dir.")
    if (folder.parent / SWEEP).exists() and record_in(folder):
        raise InputError(f"{folder} is a run of a sweep. Name another hydra.run.dir.")
    record = record_in(folder)
    if record and record.process and not has_ended(record.process):
        raise InputError(f"Another command is running in {folder}. Wait, or name another folder.")


def _run(
    job: Job,
    builder: JobBuilder,
    folder: Path,
    saved: Keys,
    tracking: Tracking,
    store: Store | None,
    uploader: Uploader,
) -> StoredRun:
    summary = RunSummary()
    summary.update(StoredRun(folder, job.record))
    recorder = Recorder({folder: job}, builder.searches, progress=True)
    recorder.check()
    if store:
        must_wait = store.may_refuse()
        uploader.connect(tracking.uri, tracking.experiment, str(builder.base))
        if must_wait:  # so that no long run ends in a refusal
            uploader.wait()

    def on_progress(run: StoredRun) -> None:
        summary.update(run)
        if store:
            uploader.upload_progress(str(folder))

    recorder.on_progress = on_progress
    if files_of_run(folder):
        supersede(folder, ["."])
        print_rows({"Earlier": f"the run that was there has moved to {folder / SUPERSEDED}"})
    for name, content in saved.items():
        write_config(folder, content, name)
    try:
        try:
            recorder.execute()
        finally:
            if (folder / RESULT).exists():  # an interrupted run has one too
                summary.update(read_run(folder))
        _draw(recorder.runs[0])
        return recorder.runs[0]
    finally:
        if store and (folder / RESULT).exists():
            print_rows({"MLflow": uploader.upload(str(folder))})


def _draw(run: StoredRun) -> None:
    from shufflevr.report.figures import curves, inside, style
    from shufflevr.study.panels import Setting

    setting = Setting([run])
    label = curves.with_step(run.record.label, setting.step)
    title = ", ".join([run.record.dataset, *term_words(run.config)])
    figure = curves.histories_figure([(label, setting)], "epochs", title)
    style.save(figure, run.folder / "convergence.png")
    if run.inner:
        style.save(inside.runs_figure([(label, setting)], title), run.folder / "inside.png")

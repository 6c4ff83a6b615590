"""A job that another sweeper launched, such as Hydra's basic one or Optuna's."""

import math
import uuid
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.schema import RunConfig
from shufflevr.cli.sweeps.worker import run_bundle
from shufflevr.cli.tracking.tracker import make_tracker
from shufflevr.engine.callbacks import warn_not_compiled
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.ownership import require_room_for_runs, study_in, supersede
from shufflevr.study.panels import Setting
from shufflevr.support.errors import InputError
from shufflevr.support.storage.sources import sources_to_copy


def run_for_another_sweeper(config: RunConfig, builder: JobBuilder, folder: Path) -> float:
    """Add the run to the sweep's folder, and return its score, of which lower is better."""
    if keys := config.requested():
        raise InputError(f"{keys[0]} needs shufflevr's own sweeper. Remove it, or set it to null.")
    tracker = make_tracker(config.tracking, builder.base)
    job = builder.prepare(config, in_sweep=True)
    options = config.report.settled([job.record.config], 1)
    place = folder / job.name
    require_room_for_runs(folder, [job.name])
    place.mkdir(parents=True, exist_ok=True)
    with FileLock(place / ".lock"):  # a sampler may propose one setting twice
        if config.force or not on_disk.reusable(place, job.record, builder.base):
            if on_disk.holds_a_result(place, job.record.key):
                with FileLock(folder / ".lock"):
                    supersede(folder, [job.name], study_in(folder))
            on_disk.write_config(place, config.saved())
            run_bundle({place: job}, builder)
        on_disk.rename_method(place, job.record, config.saved())
        run = on_disk.read_run(place)
    with FileLock(folder / ".lock"):
        sweep = study_in(folder) or Manifest(id=uuid.uuid4().hex)
        names = tuple(dict.fromkeys([*sweep.runs, place.name]))
        sweep = replace(sweep, runs=names, report=config.report.model_dump(mode="json"), places=())
        code = sources_to_copy(builder.own_code([config]))
        sweep = replace(sweep, name=config.name, tags=config.tags)
        sweep = replace(sweep, omitted_sources=sweep.omitted_sources | code.omitted)
        if code.copied:
            sources = (*sweep.sources, on_disk.write_sources(folder, code.copied))
            sweep = replace(sweep, sources=tuple(dict.fromkeys(sources)))
        on_disk.write_sweep(folder, sweep)
        if tracker:
            tracker.connect()
            tracker.open_sweep(sweep, folder.name, None)
            tracker.upload(run)
            tracker.close_sweep("finished", None)
    if run.status == "failed":
        raise InputError(f"A run failed. The traceback is in {place / on_disk.RESULT}.")
    if run.record.obstacle:
        warn_not_compiled(run.record.obstacle)
    setting = Setting([run], options=options)
    first, second = (math.inf, math.inf) if setting.lost else setting.rank()[:2]
    is_first = setting.cost_column or options.rank_by or config.stop_residual is not None
    score = first if is_first else second
    print(f"{place}: {run.status}, score {score:.6g}", flush=True)
    return score

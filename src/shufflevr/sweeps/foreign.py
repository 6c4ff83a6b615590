"""A job that another sweeper launched, such as Hydra's basic one or Optuna's."""

import math
import uuid
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from shufflevr.config.schema import RunConfig
from shufflevr.config.workbench import Workbench
from shufflevr.engine.host import tell_obstacle
from shufflevr.errors import InputError
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.study.panels import Setting
from shufflevr.sweeps.worker import run_bundle
from shufflevr.tracking.tracker import tracker_for


def run_for_another_sweeper(config: RunConfig, bench: Workbench, folder: Path) -> float:
    """Add the run to the sweep's folder, and return its score under `report.criterion`."""
    if keys := config.asked_for():
        raise InputError(f"{keys[0]} needs shufflevr's own sweeper. Remove it, or set it to null.")
    tracker, job = tracker_for(config.tracking, bench.base), bench.prepare(config, in_sweep=True)
    options = config.report.settled([job.record.config], 1)
    place = folder / job.name
    place.mkdir(parents=True, exist_ok=True)
    with FileLock(place / ".lock"):  # a sampler may propose one setting twice
        if config.force or not on_disk.reusable(place, job.record.key):
            on_disk.write_config(place, config.saved())
            run_bundle({place: job}, bench)
        on_disk.rename_method(place, job.record, config.saved())
        run = on_disk.read_run(place)
    with FileLock(folder / ".lock"):
        is_new = not (folder / on_disk.SWEEP).exists()
        sweep = Manifest(id=uuid.uuid4().hex) if is_new else on_disk.read_sweep(folder)
        names = tuple(dict.fromkeys([*sweep.runs, place.name]))
        sweep = replace(sweep, runs=names, report=config.report.model_dump(mode="json"), places=())
        if code := bench.own_code([config]):
            sources = (*sweep.sources, on_disk.write_sources(folder, code))
            sweep = replace(sweep, sources=tuple(dict.fromkeys(sources)))
        on_disk.write_sweep(folder, sweep)
        if tracker:
            tracker.connect()
            tracker.open_sweep(sweep, folder.name, ["lr", "seed", *_own_keys(run)])
            tracker.upload(run)
            tracker.close_sweep("finished", None)
    if run.status == "failed":
        raise InputError(f"A run failed. The traceback is in {place / on_disk.RESULT}.")
    if run.record.obstacle:
        tell_obstacle(run.record.obstacle)
    setting = Setting([run], options=options)
    passes, value = (math.inf, math.inf) if setting.lost else setting.rank()
    score = passes if options.criterion == "cost" or config.stop_residual is not None else value
    print(f"{place}: {run.status}, score {score:.6g}", flush=True)
    return score


def _own_keys(run: StoredRun) -> list[str]:
    return [key for key in run.config if key.startswith("algo.") and "_target_" not in key]

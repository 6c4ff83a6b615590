"""Carry out one job and write its run folder."""

import math
import time
import traceback
import tracemalloc
import uuid
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr import theory
from shufflevr.config.workbench import Job, Workbench
from shufflevr.engine.loop import Interrupted, Result, solve
from shufflevr.engine.pilot import Trial, choose_step
from shufflevr.engine.stepping import Stepper, starting_point
from shufflevr.problems import Optimum
from shufflevr.runs import StoredRun, write_run
from shufflevr.storage import digest_values

_VERSION = version("shufflevr")
# The pilot ignores the seed, so a sweep's seeds share one.
_pilots: dict[str, tuple[float, list[Trial]]] = {}


def execute(job: Job, bench: Workbench, folder: Path, *, progress: bool) -> StoredRun:
    """Write the folder however the run ends. After that, Ctrl-C or an exception carries on."""
    record = _facts(job)
    try:
        result = _solve(job, bench, record, progress)
    except Interrupted as stop:
        _write(folder, record, stop.result)
        raise
    except Exception:
        record |= {"status": "failed", "error": traceback.format_exc(), "ended": time.time()}
        write_run(folder, record, {}, np.empty(0))
        raise
    return _write(folder, record, result)


def _facts(job: Job) -> dict[str, Any]:
    pairing, dataset = job.pairing, job.dataset
    known = asdict(theory.constants(pairing.problem))
    return {
        "status": None,
        "label": pairing.method.label(pairing.sampler),
        "lr": None,
        "n": int(pairing.problem.n),
        "d": int(pairing.problem.d),
        "m": pairing.m,
        **{name: _finite(value) for name, value in known.items()},
        "optimal_loss": None,
        "dataset": dataset.name,
        "data_read": dataset.train.description,
        "test_data_read": dataset.test and dataset.test.description,
        "data_hash": dataset.digest,
        "code_version": _VERSION,
        "code_hash": job.code,
        "compiled": pairing.model is not None,
        "config": job.config.identity(),
        "key": job.key,
        "id": uuid.uuid4().hex,
        "started": time.time(),
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _solve(job: Job, bench: Workbench, record: dict[str, Any], progress: bool) -> Result:
    config, pairing, optimum = job.config, job.pairing, bench.optimum(job, progress=progress)
    lr = config.lr
    if lr == "auto":
        lr, trials = _pilot(job, progress)
        record["pilot"] = [asdict(trial) | {"score": _finite(trial.score)} for trial in trials]
    record["no_residual"] = None if isinstance(optimum, Optimum) else str(optimum)
    result = solve(
        pairing.problem,
        pairing.method,
        lr=lr,
        epochs=config.epochs,
        sampler=pairing.sampler,
        m=pairing.m,
        seed=config.seed,
        init=config.init,
        log_every=config.log_every,
        optimum=optimum if isinstance(optimum, Optimum) else False,
        stop_residual=config.stop_residual,
        test=job.test,
        compiled=config.compiled,
        progress=progress,
    )
    if config.measure_memory:
        record["peak_bytes"] = _peak_bytes(job, result.lr)
    return result


def _pilot(job: Job, progress: bool) -> tuple[float, list[Trial]]:
    key = digest_values(job.config.identity() | {"seed": None}, job.dataset.digest)
    if key not in _pilots:
        _pilots[key] = choose_step(job.pairing, job.config.init, progress=progress)
    return _pilots[key]


def _peak_bytes(job: Job, lr: float) -> int:
    """Replay the first epoch with allocations traced, which would have slowed the run itself."""
    start = starting_point(job.pairing.problem, job.config.init, job.config.seed)
    tracemalloc.start()
    try:
        Stepper(job.pairing, start, lr, job.config.seed).advance()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _write(folder: Path, record: dict[str, Any], result: Result) -> StoredRun:
    ending = {
        "status": result.status,
        "lr": result.lr,
        "epochs": result.epochs,
        "ended": time.time(),
    }
    record = record | ending | {"optimal_loss": _finite(result.optimal_loss)}
    return write_run(folder, record, result.history, result.weights)

"""Stored runs as a pandas table."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from shufflevr.engine.columns import FACTS
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import Record, StoredRun
from shufflevr.study.grid_positions import grouped
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import warn

if TYPE_CHECKING:
    import pandas as pd

_SOURCES = ("dataset", "data_hash", "code_hash", "key", "meanings", "floors", "convex")
_NO_WORK = {"epoch": [0], "grad_evals": [0]}  # the one row of a run that failed


def load(folder: str | PathLike[str], inner: bool = False) -> pd.DataFrame:
    """Read stored runs into a pandas table.

    The columns are the metrics and the config. `lr` and `lam` are the numbers used, and
    `lr_setting` and `problem.lam` are what was typed. `best` marks the runs that a report draws. A
    run that failed has one row, with no metrics.

    Args:
        folder: A run's folder, a sweep's, or any folder of runs.
        inner: Whether to read the points inside the epochs instead. Default False.

    Returns:
        A table with a row for each run and logged epoch.

    Examples:
        >>> shufflevr.compare(problem, ["saga"], 0.1, seeds=1, epochs=3).save("saga")
        >>> shufflevr.load("saga").epoch.tolist()
        [0, 1, 2, 3]
    """
    folder = Path(folder).expanduser().resolve()
    found = RunSet.read(folder)
    if not any(run.history for run in found.stored):
        raise InputError(f"'{folder}' holds no run. Name a folder in outputs/ or multirun_sweeps/.")
    for message in dict.fromkeys(filter(None, (run.record.upgrade_note for run in found.stored))):
        warn(message)
    studies = []
    for home, runs in grouped(found.stored, _sweep_folder).items():
        if home is None:
            studies.append(RunSet(runs))
        else:
            studies.append(found if home == folder else RunSet.read(home))
    if not inner:
        return as_table(found.stored, studies)
    watched = [
        replace(run, history=points)
        for run in found.stored
        if (points := on_disk.read_inner_points(run))
    ]
    if not watched:
        raise InputError(f"No run in '{folder}' has inner points. Run it with inner_every=10, say.")
    return as_table(watched, studies)


def _sweep_folder(run: StoredRun) -> Path | None:
    return run.folder.parent if (run.folder.parent / on_disk.SWEEP).exists() else None


def as_table(stored: Sequence[StoredRun], studies: Sequence[RunSet]) -> pd.DataFrame:
    import pandas as pd

    stored = [run for run in stored if run.history or run.status == "failed"]
    best = {run.folder for study in studies for run in study.best()}
    facts = [
        {"run": run.name, **run.config, "lr_setting": run.config["lr"]}
        | {name: getattr(run.record, name) for name in FACTS}
        | {"best": run.folder in best}
        for run in stored
    ]
    histories = [run.history or _NO_WORK for run in stored]
    curves = [
        pd.DataFrame(each, index=[k] * len(each["epoch"])) for k, each in enumerate(histories)
    ]
    settings, metrics = pd.DataFrame(facts), pd.concat(curves)
    # A user's metric may have the name of a key that is newer than it.
    settings = settings.rename(columns={name: f"{name}_setting" for name in metrics})
    table = settings.join(metrics).reset_index(drop=True)
    manifest = Manifest()
    if len(studies) == 1 and studies[0].manifest.id:
        manifest = studies[0].manifest.with_places(place for place, _ in studies[0].placed)
    # What `plot` needs beyond the columns. Pandas hands it on to any selection of the rows.
    table.attrs["sweep"] = on_disk.MANIFEST.dump_json(manifest).decode()
    table.attrs["sources"] = json.dumps(
        {run.name: {key: getattr(run.record, key) for key in _SOURCES} for run in stored}
    )
    table.attrs["folders"] = json.dumps({run.name: str(run.folder) for run in stored})
    return table


def from_table(table: pd.DataFrame, *, inner: bool = False) -> RunSet:
    """Take back a table of `load`, or some of its rows. `inner` points need its folders."""
    if table.empty or not {"run", "epoch", "lr_setting", "grad_norm_sq"} <= set(table):
        raise InputError(
            "The table must be one that load gave, with all its columns and some rows."
        )
    if not inner and "seconds" not in table and "direction_norm_sq" in table:
        raise InputError("The table holds inner points. Draw it with inner=True.")
    stored = _read_again(table) if inner else _rebuilt(table)
    manifest = on_disk.MANIFEST.validate_json(table.attrs.get("sweep", "{}"))
    present = {run.name for run in stored}
    manifest = manifest.with_places(place for place in manifest.places if place.run in present)
    return RunSet(stored, manifest)


def _read_again(table: pd.DataFrame) -> list[StoredRun]:
    saved = json.loads(table.attrs.get("folders", "{}"))
    folders = [Path(saved.get(name, name)) for name in table["run"].unique()]
    if not all(folder.is_absolute() for folder in folders):
        raise InputError("These runs are in no folder. Draw them with study.plot(inner=True).")
    return [_with_selected_points(table, on_disk.read_run(folder)) for folder in folders]


def _with_selected_points(table: pd.DataFrame, run: StoredRun) -> StoredRun:
    """The user may have selected rows, or changed their values."""
    own, stored = table[table["run"] == run.name], on_disk.read_inner_points(run)
    if not stored:
        return run
    if "position" in own and "direction_norm_sq" in own:
        return replace(run, inner={name: own[name].to_numpy() for name in stored if name in own})
    kept = np.isin(stored["epoch"], own["epoch"])  # a table of epochs
    return replace(run, inner={k: v[kept] for k, v in stored.items()} if kept.any() else {})


def _rebuilt(table: pd.DataFrame) -> list[StoredRun]:
    sources = json.loads(table.attrs.get("sources", "{}"))
    first_metric, stored = list(table).index("epoch"), []
    is_new = (table["run"] != table["run"].shift()) | (table["epoch"].diff() <= 0)
    for _, rows in table.groupby(is_new.cumsum().to_numpy()):
        saved = rows.iloc[:, :first_metric].head(1).dropna(axis=1).to_dict("records")[0]
        facts = {name: saved.pop(name) for name in FACTS if name in saved}
        name, saved["lr"] = saved.pop("run"), saved.pop("lr_setting", None)
        saved.pop("best", None)
        facts |= {"dataset": saved["dataset"]} | sources.get(name, {})
        metrics = rows.iloc[:, first_metric:].dropna(axis=1, how="all")
        history = {metric: values.to_numpy() for metric, values in metrics.items()}
        record = Record(config={"epochs": None} | saved, epochs=history["epoch"][-1], **facts)
        stored.append(StoredRun(Path(name), record, {} if record.status == "failed" else history))
    return stored

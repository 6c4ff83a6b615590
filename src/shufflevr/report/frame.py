"""Stored runs as a pandas table."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from shufflevr import runs
from shufflevr.errors import InputError
from shufflevr.progress import warn

if TYPE_CHECKING:
    import pandas as pd


def load(folder: str | PathLike[str]) -> "pd.DataFrame":
    """Return a row per run and logged epoch, with the metrics and the config as columns.

    `folder` is a run, a sweep, or any folder of runs. `lr` and `lam` are the numbers used, and
    `lr_setting` and `problem.lam` are what was typed.
    """
    import pandas as pd

    places = runs.run_folders(Path(folder).expanduser())
    stored = [run for run in runs.read_runs(places) if run.history]
    if not stored:
        raise InputError(f"'{folder}' holds no run. Name a folder in outputs/ or multirun_sweeps/.")
    for message in runs.unaudited(stored):
        warn(message)
    facts = [
        {"run": run.folder.name, **run.config, "lr_setting": run.config["lr"]}
        | {name: run.result.get(name) for name in runs.FACTS}
        | {"path": run.path, "lam": run.result.get("lam", run.config.get("problem.lam"))}
        for run in stored
    ]
    curves = pd.concat(
        [
            pd.DataFrame(run.history, index=[k] * len(run.history["epoch"]))
            for k, run in enumerate(stored)
        ]
    )
    return pd.DataFrame(facts).join(curves).reset_index(drop=True)

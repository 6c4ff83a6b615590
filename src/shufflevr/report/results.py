"""Results from the Python API, in the form in which a report takes runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr.engine.result import Result
from shufflevr.errors import InputError
from shufflevr.report.curves import with_step
from shufflevr.report.panels import Setting
from shufflevr.runs.record import Record, StoredRun


def labelled_settings(results: Any) -> list[tuple[str, Setting]]:
    if isinstance(results, Mapping):
        named = [(str(label), _listed(found)) for label, found in results.items()]
    else:
        named = [
            (with_step(r.label, "-" if r.lr is None else f"{r.lr:.3g}"), [r])
            for r in _listed(results)
        ]
    if not named:
        raise InputError("There are no results to plot.")
    return [(label, _setting(label, found)) for label, found in named]


def _listed(results: Any) -> list[Result]:
    listed = list(results) if np.iterable(results) else [results]
    if not listed:
        raise InputError("There are no results to plot.")
    if not all(isinstance(result, Result) for result in listed):
        raise InputError(
            "plot takes results of solve, lists or a dict of them, or a table of load."
        )
    return listed


def _setting(label: str, results: list[Result]) -> Setting:
    runs = []
    for result in results:
        config = {"arithmetic": "ideal" if result.path == "ideal" else "fast"}
        same = {name: getattr(result, name) for name in ("status", "path")}
        check = result.rounding_check or "passed"  # or it would count as an earlier release's
        record = Record(label=label, config=config, n=result._n, rounding_check=check, **same)
        runs.append(StoredRun(Path(), record, result.history))
    logged = [run.history["epoch"][:-1] for run in runs]
    longest = max(logged, key=len)
    if not all(np.array_equal(epochs, longest[: len(epochs)]) for epochs in logged):
        raise InputError(f"The runs of '{label}' log different epochs. Give them one log_every.")
    return Setting(runs)

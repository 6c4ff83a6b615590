"""`Study.results`: stored runs as the results of `solve`."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np

from shufflevr.engine.result import Result
from shufflevr.methods.base import Method
from shufflevr.runs import on_disk
from shufflevr.runs.record import StoredRun

_LARGEST_KEPT = 1 << 23  # in bytes. A study would else hold a table of gradients for each run.


def slimmed(method: Method | None) -> Method | None:
    """Drop the attributes that are large, or that could not leave a worker's process."""
    for name, value in list(vars(method).items()) if method else ():
        if name != "rng" and _size(value) > _LARGEST_KEPT:
            del vars(method)[name]
    return method


def _size(value: Any) -> float:
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.nbytes
    try:
        return len(cloudpickle.dumps(value))
    except (TypeError, ValueError, RecursionError, pickle.PicklingError):
        return np.inf


class Results(Mapping[str, Result]):
    """Weights that are on disk are read only when their run is asked for."""

    def __init__(self, runs: Sequence[StoredRun]) -> None:
        self._runs = {run.name: run for run in runs if run.history or run.status == "failed"}

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __contains__(self, name: object) -> bool:
        return name in self._runs

    def __repr__(self) -> str:
        return f"<The results of {len(self)} runs, by the `run` column of Study.runs>"

    def __getitem__(self, name: str) -> Result:
        run = self._runs[name]
        same = (
            "status epochs lr m label optimal_loss no_residual path obstacle audit rounding_check"
        )
        facts: Any = {field: getattr(run.record, field) for field in same.split()}
        return Result(
            weights=on_disk.read_weights(run) if run.weights is None else run.weights.copy(),
            history={metric: values.copy() for metric, values in run.history.items()},
            inner={name: values.copy() for name, values in on_disk.read_inner_points(run).items()},
            method=run.method,
            _n=run.record.n,
            _meanings=run.record.meanings,
            _floors=run.record.floors,
            **facts,
        )

"""What is known of one run, from when it is planned until it has ended."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from shufflevr.engine.columns import OF_EACH_EPOCH
from shufflevr.methods.base import Method
from shufflevr.runs.upgrade import IMPLIED_KEYS
from shufflevr.support.arrays import Vector
from shufflevr.support.inputs.keys import Keys, flatten

Status = Literal["planned", "running", "finished", "diverged", "interrupted", "failed"]
History = dict[str, Any]  # an array for each metric that has a value
ENDED = ("finished", "diverged")
PATHS = {
    "kernel": "compiled kernel",
    "ideal": "compiled ideal kernel",
    "as_written": "compiled as written",
    "numpy": "plain NumPy",
}
ROUNDING_NOTES: dict[str | None, str] = {
    "rescued": "converges only thanks to float64 rounding",
    "spoiled": "fails only because of float64 rounding",
    "unconfirmed": "unconfirmed: rounding may decide it",
}


@dataclass(frozen=True)
class TrialRun:
    lr: float
    epochs: int
    score: float | None  # None if it diverged


@dataclass(frozen=True, kw_only=True)
class Record:
    """The content of result.json. What is not known, or was not stored by its release, is None."""

    status: Status = "planned"
    label: str
    algo: str | None = None  # the choice of that group, as it was typed
    config: Keys  # nested, and as it was typed
    lr: float | None = None
    lam: float | None = None
    n: int = 0
    d: int = 0
    m: int = 0
    L: float | None = None
    mu: float | None = None
    kappa: float | None = None
    sigma_sq: float | None = None
    convex: bool | None = None  # whether the problem is known to be
    dataset: str = ""
    data_read: str = ""
    test_data_read: str | None = None
    data_hash: str = ""
    code_version: str = ""
    code_hash: str = ""  # of the numerical code, the user's included
    key: str = ""  # runs with the same key give the same numbers
    # Files, environment variables and packages, each with its state. See storage/dependencies.py.
    dependencies: dict[str, str] = field(default_factory=dict)
    typed: tuple[str, ...] = ()  # the keys on a single run's command line
    name: str | None = None  # these two are the user's own, for a single run
    tags: dict[str, str] = field(default_factory=dict)
    # From its start:
    id: str = ""
    started: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)  # of Python, NumPy and Numba
    bundle: int = 1
    alone: bool = False  # a study ran it to time it, with no other run beside it
    pilot: tuple[TrialRun, ...] = ()
    process: str | None = None  # while it is running
    # From its end:
    ended: float = 0.0
    epochs: int = 0
    optimal_loss: float | None = None
    no_residual: str | None = None
    path: str | None = None  # which code took the epochs: a key of PATHS
    compiled: bool | None = None
    obstacle: str | None = None
    audit: Keys | None = None  # as in Result
    meanings: dict[str, str] = field(default_factory=dict)  # see engine/monitor.py for these two
    floors: dict[str, float] = field(default_factory=dict)
    gap_left: float | None = None
    diagnosis: str | None = None
    caution: str | None = None  # what may make it wrong even if it looks solved
    rounding_check: str | None = None  # as in Result
    peak_bytes: int | None = None
    error: str | None = None
    checksum: str | None = None
    upgrade_note: str | None = None  # see upgrade.py

    def meaning(self, metric: str) -> str:
        """Return the name under which people are shown a metric of this run."""
        return self.meanings.get(metric, metric)


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A run that was read from its folder leaves its weights and its inner points there."""

    folder: Path
    record: Record
    history: History = field(default_factory=dict)
    weights: Vector | None = None
    method: Method | None = None  # as the run left it
    inner: History | None = None  # see on_disk.read_inner_points
    alias: str | None = None  # its name in a merged study, if another run has its folder's

    @property
    def name(self) -> str:
        return self.alias or self.folder.name

    @property
    def status(self) -> Status:
        return self.record.status

    @cached_property
    def config(self) -> Keys:
        keys = flatten(IMPLIED_KEYS | self.record.config)
        return keys | {"mode.growth": keys.get("mode.growth", 1.0)}

    @cached_property
    def curves(self) -> History:
        """Its history, with each epoch's step and rows also where they were too steady to log."""
        if not self.history or self.record.lr is None or self.config["schedule"] != "constant":
            return self.history
        count, record = len(self.history["epoch"]), self.record
        steady = {name: np.full(count, getattr(record, of)) for name, of in OF_EACH_EPOCH.items()}
        return steady | self.history

    @property
    def awaits_its_check(self) -> bool:
        """Whether the check of rounding was put off, because the run was part of a bundle."""
        record = self.record
        return (
            record.rounding_check == "unconfirmed" and record.bundle > 1 and not record.upgrade_note
        )

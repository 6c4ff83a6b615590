"""Waits outside the epochs, and the epoch in which our lead is least, against the release's."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import in_either
from benchmarks.checkouts import Checkout, both
from benchmarks.commands import command_seconds
from benchmarks.common import release_and_ours, seconds, show

_HEADER = ["", "Release", "Ours", "Ratio"]


def _row(name: str, measure: Callable[[Checkout], float], rounds: int, unit: float = 1) -> Any:
    before, now = release_and_ours(measure, rounds)
    return [name, f"{before / unit:.2f}", f"{now / unit:.2f}", f"{now / before:.2f}"]


def _in_process(function: Callable[..., float], *arguments: Any) -> Callable[[Checkout], float]:
    return lambda checkout: checkout.call(function, *arguments)


def short_waits(rounds: int) -> None:
    rows = [_row("A run of 20 tiny epochs", _in_process(in_either.tiny_run), rounds, 1e-3)]
    for method in ("adj_sarah", "rr_svrg"):
        for runs, how in ((1, "alone"), (8, "per run in a bundle")):
            measure = _in_process(in_either.epoch_on_w8a, method, runs)
            rows.append(_row(f"An epoch of {method} on w8a, {how}", measure, 3 * rounds, 1e-3))
    show("Milliseconds", _HEADER, rows)


def _uploading(checkout: Checkout) -> float:
    words = ["-m", "dataset=synthetic", "dataset.n=50", "dataset.d=3", "algo=sgd", "epochs=20"]
    words += ["lr=0.1,0.01", "seed=range(1000)", "hydra.sweep.dir=sweep"]
    with tempfile.TemporaryDirectory() as folder:
        command_seconds(folder, [*words, "tracking.enabled=false"], checkout)
        return command_seconds(folder, words, checkout)


def uploads(rounds: int) -> None:
    before, now = map(_uploading, both().values())
    row = ["Seconds", f"{before:.0f}", f"{now:.0f}", f"{now / before:.2f}"]
    show("A repeated sweep that only uploads its 2,000 runs, measured once", _HEADER, [row])


def _testing(checkout: Checkout) -> list[float]:
    """Time the README's tests in a copy, with empty caches and then again."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "copy"
        shutil.copytree(checkout.root, root, ignore=shutil.ignore_patterns(".*cache", "outputs"))
        env = os.environ | {"PYTHONPATH": str(root / "src")}
        command = [sys.executable, "-m", "pytest", "-q"]
        run = partial(subprocess.run, command, cwd=root, env=env, stdout=sys.stderr, check=False)
        return [seconds(run), seconds(run)]


def tests(rounds: int) -> None:
    found = zip(("Empty caches", "Warm caches"), *map(_testing, both().values()), strict=True)
    rows = [[name, f"{old:.0f}", f"{new:.0f}", f"{new / old:.2f}"] for name, old, new in found]
    show("Seconds for the README's tests, measured once", _HEADER, rows)

"""Whole commands, against the last release's."""

import os
import subprocess
import tempfile
from functools import partial

from benchmarks.checkouts import Checkout, both
from benchmarks.common import best_times, seconds, show

_FIRST = "algo=adj_sarah mode=exact"
_TUTORIAL = "-m algo=adj_sarah,rr_sarah,rr_svrg lr=0.3,0.05,0.01 seed=0,1,2 widen=2"
_FIGURE1 = "-m experiment=figure1"


def _commands(checkout: Checkout, *lines: str, empty_caches: bool = False) -> float:
    """Run them in a new folder, and return the seconds of the last."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | checkout.environment
        env |= {"SHUFFLEVR_CACHE": f"{folder}/cache"} if empty_caches else {}
        run = partial(subprocess.run, cwd=folder, env=env, check=True, capture_output=True)
        try:
            return [seconds(partial(run, checkout.command(*line.split()))) for line in lines][-1]
        except subprocess.CalledProcessError as error:
            raise SystemExit(f"{error}\n{error.stderr.decode()}") from None


def waits(rounds: int) -> None:
    for checkout in both().values():  # compile the kernels, and prepare the data
        _commands(checkout, _FIRST, f"{_FIGURE1} epochs=1 seed=0 tracking.enabled=false")
    cases = {
        "The first command, with empty caches": ([_FIRST], True, rounds),
        "The same command again": ([_FIRST], False, rounds),
        "The tutorial's sweep, after that first command": ([_FIRST, _TUTORIAL], True, rounds),
        "experiment=figure1, with its kernels compiled (once)": ([_FIGURE1], False, 1),
    }
    rows = []
    for name, (lines, empty, count) in cases.items():
        measure = partial(_commands, empty_caches=empty)
        measures = {side: partial(measure, each, *lines) for side, each in both().items()}
        before, now = best_times(measures, count).values()
        rows.append([name, f"{now:.1f}", f"{now / before:.2f}"])
    show(f"Whole commands on {os.cpu_count()} cores", ["", "Seconds", "To the release"], rows)

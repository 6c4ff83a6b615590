"""Whole commands: the default run, the figure1 sweep, and an inexact run on a mapped file."""

import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.checkouts import Checkout, both
from benchmarks.common import show, status_bytes
from shufflevr.support.arrays import chunks


def _watch(checkout: Checkout, folder: str, *arguments: str) -> tuple[float, int, int]:
    """Return a command's seconds, and its processes' peak total and peak anonymous memory."""
    started, total, anonymous = time.perf_counter(), 0, 0
    command, env = checkout.command(*arguments), os.environ | checkout.environment
    with psutil.Popen(command, cwd=folder, env=env, stdout=sys.stderr) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                anonymous = max(anonymous, sum(status_bytes("RssAnon", p.pid) for p in family))
                total = max(total, sum(p.memory_info().rss for p in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - started, total, anonymous


def command_seconds(folder: str, arguments: list[str], checkout: Checkout) -> float:
    return _result_and_end(folder, arguments, checkout)[1]


def in_a_new_folder(arguments: list[str], checkout: Checkout) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return command_seconds(folder, arguments, checkout)


def _result_and_end(
    folder: str, arguments: list[str], checkout: Checkout, *, cold: bool = False
) -> tuple[float, float]:
    """Return the seconds until a command prints its Final row, and until it ends."""
    own = Path(tempfile.mkdtemp(dir=folder)) if cold else Path(folder) / checkout.root.name
    own.mkdir(exist_ok=True)
    env = os.environ | checkout.environment
    if cold:
        env["SHUFFLEVR_CACHE"] = str(own / "cache")
    command, started, result = checkout.command(*arguments), time.perf_counter(), math.nan
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=own, env=env, text=True, **pipes) as process:
        for line in process.stdout:
            if line.startswith("Final"):
                result = time.perf_counter() - started
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return result, time.perf_counter() - started


def single(rounds: int) -> None:
    default, rows = ["algo=adj_sarah", "mode=exact"], []
    cases = {
        "Warm caches": (default, False),
        "Empty caches": (default, True),
        "`--help`": (["--help"], False),
    }
    for case, (arguments, cold) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            times = [
                [_result_and_end(folder, arguments, each, cold=cold) for each in both().values()]
                for _ in range(rounds + 1)
            ]
        release, ours = np.median(times[1:], axis=0)  # the first round fills the caches
        for moment, before, now in zip(("the result", "the end"), release, ours, strict=True):
            if not math.isnan(now):
                rows.append([case, moment, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}"])
    show("Seconds for the default command", ["", "Until", "Release", "Ours", "Ratio"], rows)


def _figure1(checkout: Checkout, *overrides: str) -> tuple[float, int]:
    arguments = ["-m", "experiment=figure1", *overrides]
    with tempfile.TemporaryDirectory() as folder:  # compile the kernels, and prepare the data
        _watch(checkout, folder, *arguments, "epochs=1", "seed=0", "tracking.enabled=false")
    with tempfile.TemporaryDirectory() as folder:
        return _watch(checkout, folder, *arguments)[:2]


def sweep(rounds: int) -> None:
    release, ours = both().values()
    found = {
        "the release": _figure1(release),
        "`figure1`, with its literal reruns": _figure1(ours),
        "`figure1 arithmetic=ideal`": _figure1(ours, "arithmetic=ideal"),
    }
    before = found["the release"][0]
    rows = [
        [k, f"{t:.0f}", f"{t / before:.2f}", f"{peak / 1e9:.2f}"] for k, (t, peak) in found.items()
    ]
    header = ["", "Seconds", "Relative to the release", "Peak memory, GB"]
    show(f"The figure1 sweep on {os.cpu_count()} cores, with its uploads and report", header, rows)


def mapped(rounds: int) -> None:
    rng, shape = np.random.default_rng(0), (26_000_000, 21)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.npy"
        table = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        for part in chunks(*shape):
            rng.standard_normal(dtype=np.float32, out=table[part])
            table[part, -1] = table[part, -1] + table[part, 0] > 0
        table.flush()
        keys = "dataset=file dataset.path=large.npy dataset.normalize=rows mode=inexact"
        keys += " epochs=200 log_every=100 optimum=false"
        elapsed, _, anonymous = _watch(both()["ours"], folder, *keys.split())
        row = [f"{path.stat().st_size / 1e9:.2f}", f"{elapsed:.0f}", f"{anonymous / 1e9:.2f}"]
    show(
        "An inexact run on a mapped .npy file",
        ["File, GB", "Seconds", "Peak anonymous memory, GB"],
        [row],
    )

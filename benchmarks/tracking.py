"""How long the UI takes to start, and what live logging costs a run."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

from benchmarks.checkouts import both
from benchmarks.commands import command_seconds
from benchmarks.common import in_new_process, seconds, show
from shufflevr.cli.tracking.server import Server, free_port
from shufflevr.runs.recorder import Recorder

_SECONDS_TO_SETTLE = 20  # MLflow starts its job runners after it answers
_A_MINUTE_OF_WORK = ["dataset=w8a", "lr=0.001", "epochs=10000", "download=false"]


def _serve(folder: Path, *, ours: bool) -> tuple[float, int, int]:
    """Return the seconds until the UI answers, and its processes and memory once it is idle."""
    port, started = free_port(), time.perf_counter()
    command = [sys.executable, "-m", "mlflow", "ui", "--port", str(port)]
    command += ["--backend-store-uri", "sqlite:///outputs/mlflow.db"]
    if ours:
        command = [str(Path(sys.executable).with_name("shufflevr-ui")), "--no-browser"]
    with tempfile.TemporaryFile() as log:
        output = subprocess.PIPE if ours else log
        process = subprocess.Popen(
            command, cwd=folder, stdout=output, stderr=log, start_new_session=True
        )
        try:
            if ours:
                assert process.stdout.readline().startswith(b"http")
            else:
                Server(process, port, log).wait_until_ready()
            ready = time.perf_counter() - started
            time.sleep(_SECONDS_TO_SETTLE)
            family = [root := psutil.Process(process.pid), *root.children(recursive=True)]
            return ready, len(family), sum(each.memory_info().rss for each in family)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def ui(rounds: int) -> None:
    checkout = both()["ours"]
    with tempfile.TemporaryDirectory() as folder:
        command_seconds(folder, [], checkout)
        found = [_serve(Path(folder) / checkout.root.name, ours=ours) for ours in (False, True)]
    rows = [
        [name, f"{ready:.1f} ({ready / found[0][0]:.2f}x)", processes, f"{memory / 1e9:.2f}"]
        for name, (ready, processes, memory) in zip(
            ("mlflow ui", "shufflevr-ui"), found, strict=True
        )
    ]
    show("Starting the UI", ["Command", "Seconds until ready", "Processes", "Memory, GB"], rows)


def _live_share() -> tuple[float, float]:
    """Time the saves themselves: two whole runs would differ by more than that by chance."""
    from shufflevr.cli.commands.app import main

    spent, save = [], Recorder.after_epoch

    def timed(*arguments: Any) -> None:
        spent.append(seconds(lambda: save(*arguments)))

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(sys.stderr),
        mock.patch.object(Recorder, "after_epoch", timed),
        mock.patch.object(sys, "argv", ["shufflevr", *_A_MINUTE_OF_WORK]),
    ):
        return seconds(main), sum(spent)


def live(rounds: int) -> None:
    total, saving = in_new_process(_live_share)
    row = [f"{total:.0f}", f"{saving:.2f}", f"{saving / (total - saving):.1%}"]
    show("Live logging, to the folder and SQLite", ["Command, s", "Saving, s", "Added"], [row])

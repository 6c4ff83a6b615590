"""A single run's uploads. MLflow takes seconds to import, so a helper process makes them.

The helper reads one JSON request from each line of its standard input, answers those that
need it on its standard output, and ends as soon as its input does.
"""

import atexit
import gc
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import as_a_command, warn
from shufflevr.support.terminal.redact import Redacting


class Uploader:
    """Does the work in this process."""

    def connect(self, uri: str | None, experiment: str | None, base: str) -> None:
        from shufflevr.cli.tracking.store import find_store
        from shufflevr.cli.tracking.tracker import Tracker

        self._tracker = Tracker(find_store(uri, experiment, Path(base)))
        self._tracker.connect()

    def wait(self) -> None:
        """Raise the InputError of an earlier request, if there was one."""

    def upload_progress(self, folder: str) -> None:
        from shufflevr.runs import on_disk

        with suppress(on_disk.DamagedFolder):  # it ended between two reads
            run = on_disk.read_run(Path(folder))
            if run.status == "running":  # once it has ended, its figure has to be drawn first
                self._tracker.upload(run)

    def upload(self, folder: str) -> str | None:
        """Upload a run that has ended, and return how to browse it."""
        from shufflevr.runs import on_disk

        run = on_disk.read_run(Path(folder))
        self._tracker.upload(run)
        return self._tracker.how_to_browse(run)


class _InHelper(Uploader):
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def connect(self, uri: str | None, experiment: str | None, base: str) -> None:
        self._send("connect", uri, experiment, base)

    def wait(self) -> None:
        self._send("wait")
        self._answer()

    def upload_progress(self, folder: str) -> None:
        self._send("upload_progress", folder)

    def upload(self, folder: str) -> str | None:
        self._send("upload", folder)
        return self._answer()

    def _send(self, *request: str | None) -> None:
        with suppress(OSError):  # `_answer` tells if the helper is gone
            print(json.dumps(request), file=self._process.stdin, flush=True)

    def _answer(self) -> Any:
        assert self._process.stdout is not None
        if not (line := self._process.stdout.readline()):
            warn("the upload to MLflow stopped. The run folder is complete: run shufflevr-ui.")
            return None
        answer, refusal = json.loads(line)
        if refusal:
            raise InputError(refusal)
        return answer


@cache
def start_helper() -> subprocess.Popen[str]:
    """Start it, unless it is running. It only imports MLflow until it gets a request."""
    # In a group of its own it is spared Ctrl-C, and can upload the run that was interrupted.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="ascii",
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    atexit.register(_stop, process)
    return process


def _stop(process: subprocess.Popen[str]) -> None:
    if process.returncode is None:
        start_helper.cache_clear()
        process.kill()
        process.communicate()


@contextmanager
def uploader(*, wanted: bool) -> Iterator[Uploader]:
    """Use the helper, unless nothing will be uploaded or this process has MLflow already."""
    if not wanted or "mlflow" in sys.modules:
        yield Uploader()
        return
    process = start_helper()
    try:
        yield _InHelper(process)
    finally:
        _stop(process)


def _listen(lines: Iterator[str], requests: queue.SimpleQueue[list[Any]]) -> None:
    for line in lines:
        requests.put(json.loads(line))
    os._exit(0)  # the command was killed


@as_a_command()
def _serve() -> None:
    gc.set_threshold(200_000)  # collecting would slow the import by a third
    requests: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
    # On Windows, loading a library can hang while standard input itself is being read.
    lines = os.fdopen(os.dup(0), encoding="ascii")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_listen, args=(lines, requests), daemon=True).start()
    answers = sys.stdout
    sys.stdout = sys.stderr = Redacting(sys.stderr)

    from shufflevr.cli.tracking.store import import_mlflow

    # MLflow is made to work without these, and loads sooner if it finds none of them.
    hidden = [name for name in ("pandas", "pyarrow", "scipy") if name not in sys.modules]
    modules: dict[str, Any] = sys.modules
    modules.update(dict.fromkeys(hidden))
    import_mlflow()
    for name in hidden:  # a store's plug-in may want them
        del modules[name]
    worker, refusal = Uploader(), None
    while True:
        name, *arguments = requests.get()
        answer = None
        try:
            if refusal is None:
                answer = getattr(worker, name)(*arguments)
        except InputError as error:
            refusal = str(error)
        if name in ("wait", "upload"):
            print(json.dumps([answer, refusal]), file=answers, flush=True)


if __name__ == "__main__":
    _serve()

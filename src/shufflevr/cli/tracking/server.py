"""MLflow's own server, kept small, on a free loopback port."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

from shufflevr.cli.tracking.store import Store, mlflow_environment
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.redact import redact

_HOST = "127.0.0.1"


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: IO[bytes]

    @property
    def address(self) -> str:
        return f"http://{_HOST}:{self.port}/"

    def _stopped(self) -> InputError:
        self.log.seek(0)
        lines = self.log.read().decode(errors="replace").strip().splitlines() or ["no message"]
        return InputError(f"MLflow's server stopped: {redact(lines[-1])}")

    def wait_until_ready(self) -> None:
        while self.process.poll() is None:
            with suppress(OSError), closing(http.client.HTTPConnection(_HOST, self.port)) as probe:
                probe.request("GET", "/health")
                if probe.getresponse().status == 200:
                    return
            time.sleep(0.05)
        raise self._stopped()

    def wait(self) -> None:
        self.process.wait()
        raise self._stopped()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def serving(store: Store, folder: Path) -> Iterator[Server]:
    """Start the server, which takes seconds to answer. It ends with the block."""
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "server", "--host", _HOST, "--port", str(port)]
    # MLflow's job runner would start a dozen processes. The URI may hold a password.
    settings = {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_BACKEND_STORE_URI": store.uri,
    }
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [*command, "--workers", "1"],
            cwd=folder,
            env=os.environ | mlflow_environment(os.environ) | settings,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        try:
            yield Server(process, port, log)
        finally:
            _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    family = []
    with suppress(psutil.Error):
        family = [root := psutil.Process(process.pid), *root.children(recursive=True)]
    process.terminate()
    for left in psutil.wait_procs(family, timeout=3)[1]:
        with suppress(psutil.Error):
            left.kill()
    process.wait()

"""Sweeps against a real MLflow server on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from helpers import SERIAL, finish, free_port, kill_all, wait_for, write_held_method

pytestmark = pytest.mark.slow


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        self.uri = f"http://127.0.0.1:{self.port}"

    def start(self):
        command = f"mlflow server --host 127.0.0.1 --port {self.port} --workers 1"
        self.process = subprocess.Popen(
            [sys.executable, "-m", *command.split(), "--backend-store-uri", "sqlite:///server.db"],
            cwd=self.folder,
            env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        wait_for(self._listening)

    def _listening(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        kill_all(self.process)
        self.process.wait()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"))
    server.start()
    yield server
    server.stop()


def tracked(shell, server, epochs):
    client, runs = shell.mlflow(server.uri)
    return client, [run for run in runs if run.data.params.get("epochs") == str(epochs)]


def test_submitit_local(shell, server):
    keys = ("-m", "hydra/launcher=submitit_local", "lr=0.01", "epochs=3", "seed=0,1")
    output = shell.run(*keys, env={"MLFLOW_TRACKING_URI": server.uri})
    assert "2 finished" in output and f"{server.uri}/#/experiments/" in output
    client, runs = tracked(shell, server, 3)
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    parent = runs[0].data.tags["mlflow.parentRunId"]
    assert "report/report.md" in {file.path for file in client.list_artifacts(parent, "report")}
    assert not (shell.folder / "outputs").exists()


@contextlib.contextmanager
def relayed(server, port=0, busy=lambda path: False):
    """Serve a port that passes requests on to the server, or answers 429 while it is busy."""

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, reply = 429, b"slow down"
            if not busy(self.path):
                with contextlib.closing(HTTPConnection("127.0.0.1", server.port)) as behind:
                    behind.request(self.command, self.path, body, dict(self.headers))
                    response = behind.getresponse()
                    status, reply = response.status, response.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *_):
            pass

        do_GET = do_POST = do_PUT = relay

    with HTTPServer(("127.0.0.1", port), Relay) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield relay.server_port
        finally:
            relay.shutdown()


def test_a_busy_server_is_waited_for(shell, server, no_figures):
    busy_until = []

    def busy(path):
        if "log-batch" in path and not busy_until:
            busy_until.append(time.monotonic() + 3)
        return busy_until and time.monotonic() < busy_until[0]

    with relayed(server, busy=busy) as port:
        output = shell.ok("lr=0.01", "epochs=31", f"tracking.uri=http://127.0.0.1:{port}")
    client, (run,) = tracked(shell, server, 31)
    assert "Warning" not in output and f"/runs/{run.info.run_id}/model-metrics" in output
    assert busy_until and len(client.get_metric_history(run.info.run_id, "loss")) == 32


def test_a_server_that_goes_down_loses_nothing_and_a_password_goes_nowhere(shell, server):
    with relayed(server) as port:
        uri = f"http://ada:s3cret@127.0.0.1:{port}"
        keys = (*write_held_method(shell.folder), "epochs=2", "seed=range(3)", SERIAL)
        process = shell.start(*keys, f"tracking.uri={uri}")
        wait_for(lambda: list(shell.folder.glob("multirun_sweeps/*/*/result.json")))
    (shell.folder / "go").touch()
    first = finish(process)
    assert first.count("Warning: tracking to MLflow") == 1 and "3 finished" in first

    with relayed(server, port):
        second = shell.run(*keys, f"tracking.uri={uri}")
    assert "3 reused, 0 run now" in second and "Warning" not in second
    client, runs = tracked(shell, server, 2)
    assert sorted(run.data.params["seed"] for run in runs) == list("012")
    assert client.get_run(runs[0].data.tags["mlflow.parentRunId"]).info.status == "FINISHED"

    assert "s3cret" not in first + second + "".join(
        shell.refused("-m", f"tracking.uri={bad}") for bad in (f"{uri}=", uri.replace("@", " @"))
    )
    files = [file for folder in (shell.folder, server.folder) for file in folder.rglob("*")]
    assert not [file for file in files if file.is_file() and b"s3cret" in file.read_bytes()]

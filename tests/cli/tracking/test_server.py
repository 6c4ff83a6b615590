"""Sweeps against a real MLflow server on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from helpers import SERIAL, content, finish, free_port, kill_all, wait_for, write_held_method

pytestmark = pytest.mark.slow


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        self.uri = f"http://127.0.0.1:{self.port}"

    def start(self, *options, **settings):
        command = f"mlflow server --host 127.0.0.1 --port {self.port} --workers 1"
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-m",
                *command.split(),
                "--backend-store-uri",
                "sqlite:///server.db",
                *options,
            ],
            cwd=self.folder,
            env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | settings,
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


def test_a_server_that_needs_a_password(shell, tmp_path_factory, monkeypatch):
    home, password = tmp_path_factory.mktemp("guarded"), "a-long-s3cret-word"
    (home / "auth.ini").write_text(
        "[mlflow]\ndefault_permission = READ\ndatabase_uri = sqlite:///users.db\n"
        f"admin_username = ada\nadmin_password = {password}\n"
        "authorization_function = mlflow.server.auth:authenticate_request_basic_auth\n"
    )
    guarded = Server(home)
    settings = {"MLFLOW_AUTH_CONFIG_PATH": "auth.ini", "MLFLOW_FLASK_SERVER_SECRET_KEY": "key"}
    guarded.start("--app-name=basic-auth", **settings)
    try:
        keys = "-m", "algo=gd", "lr=1,2", "epochs=2", SERIAL, f"tracking.uri={guarded.uri}"
        assert "Warning: tracking to MLflow" in shell.run(*keys)
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "ada")
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", password)
        assert "tracking to MLflow" not in shell.run(*keys)
        client, runs = shell.mlflow(guarded.uri)
        assert len(runs) == 3 and all(client.list_artifacts(run.info.run_id) for run in runs)
    finally:
        guarded.stop()
    assert not any(password.encode() in data for data in content(shell.folder).values())


@pytest.fixture
def postgresql():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None:
        pytest.skip("needs Debian's postgresql")
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as home:
        if user:
            shutil.chown(home, user)
        run = partial(subprocess.run, check=True, user=user, cwd=home, stdout=subprocess.DEVNULL)
        options = f"-h 127.0.0.1 -p {(port := free_port())} -k {home} -F"
        run([programs / "initdb", "--no-sync", "-U", "ada", "-A", "trust", "-E", "UTF8", "data"])
        run([programs / "pg_ctl", "-D", "data", "-o", options, "-l", "log", "start"])
        yield f"postgresql+pg8000://ada@127.0.0.1:{port}/postgres"
        run([programs / "pg_ctl", "-D", "data", "-m", "immediate", "stop"])


def test_a_postgresql_store(shell, postgresql):
    keys = "-m", "algo=saga", "epochs=2", SERIAL, f"tracking.uri={postgresql}"
    for steps in ("0.1,1e6", "0.1,0.3"):
        assert "MLflow at" not in (output := shell.run(*keys, f"lr={steps}"))
        assert "not uploaded" not in output
    client, runs = shell.mlflow(postgresql)
    assert len(runs) == 5 and {run.info.status for run in runs} == {"FINISHED"}
    assert all(client.list_artifacts(run.info.run_id) for run in runs)

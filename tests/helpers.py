"""The real command, real stores and small problems, for the tests."""

import contextlib
import io
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest

ROOT = Path(__file__).resolve().parents[1]
TRAIN = (sys.executable, ROOT / "train.py")
UNTRACKED = "tracking.enabled=false"
SERIAL = "hydra.launcher.n_jobs=1"
ON_WINDOWS = sys.platform == "win32"


def not_on_windows(reason):
    return pytest.mark.skipif(ON_WINDOWS, reason=reason)


sends_signals = not_on_windows("Windows cannot send Ctrl-C or SIGTERM to one process")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


class Shell:
    """Runs train.py in a folder, with downloads off unless a test turns them on."""

    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *arguments, env=None, command=TRAIN, download="download=false", **options):
        process = subprocess.Popen(
            [*command, *filter(None, [download]), *arguments],
            cwd=self.folder,
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )
        self._started.append(process)
        return process

    def run(self, *arguments, status=0, **options):
        return finish(self.start(*arguments, **options), status)

    def call(self, *arguments):
        """Call the command's main() in this process, which spares the imports.

        Return its exit message, if any, and what it printed.
        """
        from shufflevr.cli.commands.app import main
        from shufflevr.cli.tracking.store import import_mlflow

        if UNTRACKED not in arguments:
            import_mlflow()  # or each call would start a helper process to import it
        argv = ["shufflevr", "download=false", *arguments]
        output, message = io.StringIO(), None
        with (
            contextlib.chdir(self.folder),
            mock.patch.object(sys, "argv", argv),
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(output),
        ):
            try:
                main()
            except SystemExit as stop:
                message = stop.code or None
        return message, output.getvalue()

    def ok(self, *arguments):
        message, output = self.call(*arguments)
        assert message is None, message
        return output

    def refused(self, *arguments):
        message, _ = self.call(*arguments)
        assert str(message).startswith("Error: ") and len(message.splitlines()) == 1, message
        return message

    def results(self, under="."):
        """Return every result.json by its folder, leaving out copies and superseded runs."""
        files = sorted((self.folder / under).rglob("result.json"))
        current = [file for file in files if {"artifacts", "superseded"}.isdisjoint(file.parts)]
        return {file.parent: json.loads(file.read_text()) for file in current}

    def last_run(self):
        from shufflevr.runs.on_disk import read_run

        return read_run(max(self.results("outputs")))

    def mlflow(self, uri=None):
        from mlflow import MlflowClient

        client = MlflowClient(uri or f"sqlite:///{self.folder}/outputs/mlflow.db")
        experiment = client.get_experiment_by_name("shufflevr")
        return client, list(client.search_runs([experiment.experiment_id]))

    def kill_leftovers(self):
        for process in self._started:
            kill_all(process)


def kill_all(process):
    """Kill a process that began a session, with all that it started."""
    with contextlib.suppress(ProcessLookupError, psutil.NoSuchProcess):
        if not ON_WINDOWS:
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            for member in (*descendants(process), process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()


def program(name):
    """Return the path of a command that was installed beside this Python."""
    found = shutil.which(name, path=sysconfig.get_path("scripts"))
    if not found and ON_WINDOWS:
        pytest.skip(f"this install made no {name}.exe")
    return found


def can_link(folder):
    """Windows allows links only in developer mode."""
    with contextlib.suppress(OSError):
        (folder / "probe").symlink_to("nowhere")
        (folder / "probe").unlink()
        return True
    return False


def finish(process, status=0):
    output, _ = process.communicate(timeout=300)
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def was_killed_at(step, action):
    """Fork, and kill the child just before its step-th change to a folder."""
    if (child := os.fork()) == 0:
        changes = itertools.count()

        def hook(event, _):
            if event in ("os.rename", "os.remove", "os.rmdir") and next(changes) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)
        try:
            action()
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def content(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def descendants(process, word=""):
    """Return those with `word` in their command. Libraries start others, which end at any time."""
    found = []
    for member in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if word in " ".join(member.cmdline()):
                found.append(member)
    return found


def is_alive(member):
    try:
        return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def write_method(folder, name, source):
    """Give a folder `algo=name`, for the class Mine in `source`."""
    (folder / "algo").mkdir(exist_ok=True)
    (folder / f"algo/{name}.yaml").write_text(f"_target_: {name}.Mine\n")
    (folder / f"{name}.py").write_text(f"import shufflevr\n{source}")


def write_held_method(folder):
    """Give a folder `algo=held`: from seed 2 on, its runs wait until there is a file `go`."""
    source = """
import os, time
class Mine(shufflevr.methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        while self.rng.bit_generator.seed_seq.entropy[0] >= 2 and not os.path.exists("go"):
            time.sleep(0.05)
        return super().epoch(problem, w, order, lr)
"""
    write_method(folder, "held", source)
    return "-m", "--config-dir=.", "algo=held", "lr=1", "compiled=false", "optimum=false"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def small_data(n=20, d=10, density=0.2, seed=0):
    """Return short rows with labels of -1 and +1. The first row and column are empty."""
    rng = np.random.default_rng(seed)
    X = 0.3 * rng.normal(size=(n, d)) * (rng.random((n, d)) < density)
    if n > 2 and d > 2:
        X[0], X[:, 0] = 0.0, 0.0
    return X, np.where(rng.random(n) < 0.5, 1.0, -1.0)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def load(path=None, *, regression=False, multiclass=False, data_dir=".", download=False, **keys):
    from shufflevr.data.load import find_files, load_dataset
    from shufflevr.data.spec import DataSpec

    spec = DataSpec(**({"name": "file", "path": str(path)} if path else {}) | keys)
    files = find_files(spec, Path.cwd(), Path(data_dir), download=download)
    return load_dataset(spec, files, regression=regression, multiclass=multiclass)


def arrays(split):
    from shufflevr.problems.linear.matrix import dense, to_matrix

    return dense(to_matrix(split.rows)), np.array(split.y)


def unit_rows(features, n, d=24):
    """Return rows of length 1. With "rare" features, the last are in hardly any row."""
    rng = np.random.default_rng(0)
    shares = {"rare": 0.9 * 0.72 ** np.arange(d), "common": np.ones(d)}[features]
    X = np.abs(rng.normal(size=(n, d))) * (rng.random((n, d)) < shares)
    X[:, 0] += 0.3
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X, np.where(X @ rng.normal(size=d) + 0.3 * rng.normal(size=n) > 0, 1.0, -1.0)

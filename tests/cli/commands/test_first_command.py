"""The first command answers early, and leaves everything complete."""

import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import (
    TRAIN,
    UNTRACKED,
    arrays,
    descendants,
    finish,
    free_port,
    load,
    sends_signals,
    wait_for,
)
from sklearn.datasets import load_digits

from shufflevr.support.terminal.progress import progress_bar, tell

RUN = ("lr=0.01", "epochs=2")
ENDLESS = ("lr=1e-4", "epochs=100000000", "log_every=100")


def helper_of(process, module="shufflevr.cli.tracking.uploader"):
    wait_for(lambda: descendants(process, module))
    return descendants(process, module)[0]


@pytest.mark.slow
@sends_signals
def test_the_result_comes_first_and_all_is_there_at_the_end(shell):
    process = shell.start(*RUN)
    helper = helper_of(process)
    before = next(line for line in process.stdout if line.startswith("Final"))
    process.send_signal(signal.SIGSTOP)
    assert "loss_residual" in before and not list(shell.folder.rglob("*.png"))
    process.send_signal(signal.SIGCONT)
    finish(process)
    assert not helper.is_running()
    client, (run,) = shell.mlflow()
    assert run.info.status == "FINISHED"
    assert "convergence.png" in {file.path for file in client.list_artifacts(run.info.run_id)}


@pytest.mark.slow
@sends_signals
def test_a_long_run_shows_its_step_and_outlives_its_helper(shell):
    process = shell.start(*ENDLESS)
    helper_of(process).kill()
    assert "lr = 0.0001" in next(line for line in process.stdout if line.startswith("Step"))
    process.send_signal(signal.SIGINT)
    output = finish(process, 130)
    assert "run shufflevr-ui" in output and "Step" not in output
    assert shell.last_run().status == "interrupted"


@pytest.mark.slow
def test_a_store_that_is_of_no_use_is_named_before_a_long_run(shell, no_figures):
    shell.ok(*RUN)
    client, (run,) = shell.mlflow()
    client.delete_experiment(run.info.experiment_id)
    assert "was deleted" in shell.run(*ENDLESS, status=1)
    assert len(shell.results()) == 1
    process = shell.start(*ENDLESS, f"tracking.uri=http://127.0.0.1:{free_port()}")
    assert "tracking to MLflow" in next(
        line for line in process.stdout if line.startswith(("Warning", "Method"))
    )


def test_help_loads_no_solver(shell):
    command = [sys.executable, "-X", "importtime", TRAIN[1], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=shell.folder)
    assert "adj_sarah" in done.stdout and " hydra" in done.stderr
    assert not [name for name in ("numba", "scipy", "mlflow") if f" {name}\n" in done.stderr]


def test_compiling_is_announced_once(capsys):
    import numba

    from shufflevr.jit.kernels.jit import announcing_compilation

    double = numba.njit(lambda x: 2 * x)
    for expected in (1, 0):
        with announcing_compilation():
            assert (double(1), double(1.0)) == (2, 2)
        assert capsys.readouterr().err.count("Compiling") == expected


@pytest.mark.parametrize("moved", [False, True])
def test_digits_are_scikit_learns(moved, own_cache, monkeypatch):
    if moved:
        monkeypatch.setattr("shufflevr.data.embedded._DIGITS", "elsewhere")
    X, y = arrays(load(name="digits", multiclass=True).train)
    assert np.array_equal(X, load_digits().data) and np.array_equal(y, load_digits().target)


@pytest.mark.slow
def test_a_first_run_compiles_on_two_cores_and_gives_the_same_weights(shell, tmp_path_factory):
    cold = {"SHUFFLEVR_CACHE": str(tmp_path_factory.mktemp("empty"))}
    process = shell.start(UNTRACKED, env=cold)
    second = helper_of(process, "shufflevr.cli.config.precompile")
    assert "Compiling" in finish(process) and not second.is_running()
    assert "Compiling" not in shell.run(UNTRACKED, env=cold)
    first, again = (np.load(folder / "weights.npy") for folder in shell.results())
    assert np.array_equal(first, again) and [f.name for f in shell.folder.iterdir()] == ["outputs"]


def test_a_file_gets_whole_lines_only(capsys, monkeypatch):
    monkeypatch.setattr("shufflevr.support.terminal.progress._SECONDS_BETWEEN_LINES", 0.01)
    with progress_bar("Solving", 30, "epoch") as bar:
        time.sleep(0.02)
        bar.update()
        tell("A message")
    log = capsys.readouterr().err
    assert re.fullmatch(r"A message\nSolving: +3% 1/30 \[[^\r\n]*\]\n", log), log


def test_a_bar_that_a_message_brought_up_is_erased(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress_bar("Solving", 30, "epoch"):
        tell("A message")
    assert capsys.readouterr().err.endswith(" \r")

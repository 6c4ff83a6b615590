"""Multiruns: parallel work, reuse, interruption, and the user's own code."""

import csv
import os
import shutil
import signal
import sys

import numpy as np
import pytest
from helpers import (
    ROOT,
    SERIAL,
    UNTRACKED,
    descendants,
    finish,
    is_alive,
    sends_signals,
    wait_for,
    write_held_method,
    write_method,
)

from shufflevr.runs.on_disk import read_run

SMALL = ("-m", "lr=0.01", "epochs=3")
pytestmark = pytest.mark.usefixtures("no_figures")


def ids(shell, under="."):
    return {folder.name: result["id"] for folder, result in shell.results(under).items()}


def children(shell):
    _, runs = shell.mlflow()
    parents = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    (parent,) = (run for run in parents if "superseded" not in run.data.tags)
    return parent, [r for r in runs if r.data.tags.get("mlflow.parentRunId") == parent.info.run_id]


@pytest.mark.slow
def test_parallel_workers_with_no_database_lose_no_point_and_match_a_serial_sweep(shell):
    keys = ("-m", "lr=0.01", "epochs=200", "seed=range(4)", "report.first_epoch=0")
    output = shell.run(*keys, "hydra.launcher.n_jobs=2", "hydra.sweep.dir=parallel")
    said = [line for line in output.splitlines() if line and "%|" not in line]
    assert "Warning" not in output and len(said) < 14
    client, _ = shell.mlflow()
    assert {experiment.name for experiment in client.search_experiments()} <= {
        "Default",
        "shufflevr",
    }
    parent, runs = children(shell)
    assert parent.info.status == "FINISHED" and len(runs) == 4
    for run in runs:
        points = client.get_metric_history(run.info.run_id, "loss")
        assert sorted(point.step for point in points) == list(range(201))
    report = {file.path for file in client.list_artifacts(parent.info.run_id, "report")}
    assert {"report/report.md", "report/summary.csv", "report/convergence.pdf"} <= report

    assert "4 run now" in shell.ok(
        *keys, "hydra/launcher=basic", "hydra.sweep.dir=serial", "force=true", UNTRACKED
    )
    for folder in shell.results("serial"):
        serial, parallel = read_run(folder), read_run(shell.folder / "parallel" / folder.name)
        assert (folder / "weights.npy").read_bytes() == (
            parallel.folder / "weights.npy"
        ).read_bytes()
        for metric in ("loss", "loss_residual", "grad_norm_sq"):
            assert np.array_equal(serial.history[metric], parallel.history[metric])


@pytest.mark.slow
def test_separate_commands_share_a_new_database(shell):
    for process in [shell.start("lr=0.01", "epochs=3", f"seed={seed}") for seed in range(3)]:
        assert "MLflow at" not in (output := finish(process)) and "not uploaded" not in output
    client, runs = shell.mlflow()
    assert sorted(run.data.params["seed"] for run in runs) == list("012")
    assert all(len(client.get_metric_history(run.info.run_id, "loss")) == 4 for run in runs)


@pytest.mark.slow
def test_only_what_is_missing_or_damaged_is_run(shell):
    assert "0 reused, 2 run now" in shell.ok(*SMALL, SERIAL, "seed=0,1")
    first = ids(shell)
    assert "2 reused, 1 run now" in shell.ok(*SMALL, SERIAL, "seed=range(3)")
    assert first.items() < ids(shell).items() and len(children(shell)[1]) == 3

    damaged = min(shell.results())
    (damaged / "metrics.csv").write_text((damaged / "metrics.csv").read_text()[:-5])
    assert "2 reused, 1 run now" in shell.ok(*SMALL, SERIAL, "seed=range(3)")
    before = ids(shell)
    assert "0 reused, 3 run now" in shell.ok(*SMALL, SERIAL, "seed=range(3)", "force=true")
    assert not set(before.values()) & set(ids(shell).values())
    assert {run.data.tags["shufflevr.run_id"] for run in children(shell)[1]} == set(
        ids(shell).values()
    )
    assert len(children(shell)[1]) == 3
    assert "1 reused, 1 run now" in shell.ok("-m", "lr=0.01,0.02", "epochs=3", SERIAL, UNTRACKED)


@pytest.mark.slow
def test_edited_data_or_code_is_run_again(shell):
    shutil.copytree(ROOT / "examples", shell.folder / "mine")
    method = shell.folder / "mine/heavy_ball.py"
    method.write_text(
        "from tuning import SCALE\n" + method.read_text().replace("lr * self", "SCALE * lr * self")
    )
    (shell.folder / "mine/tuning.py").write_text("SCALE = 1\n")
    (shell.folder / "data").write_text("1 1:1\n-1 1:-2\n")
    keys = (
        "--config-dir=mine",
        "algo=heavy_ball,gd",
        "dataset=file",
        "dataset.path=data",
        "compiled=false",
        "optimum=false",
        SERIAL,
        UNTRACKED,
    )
    assert "0 reused, 2 run now" in shell.run(*SMALL, *keys)
    (shell.folder / "mine/tuning.py").write_text("SCALE = 2\n")
    assert "1 reused, 1 run now" in shell.run(*SMALL, *keys)
    method.write_text(method.read_text().replace("+ mean", "+ 1 * mean"))
    assert "1 reused, 1 run now" in shell.run(*SMALL, *keys)
    (shell.folder / "data").write_text("1 1:1\n-1 1:-3\n")
    assert "0 reused, 2 run now" in shell.ok(*SMALL, *keys)


@pytest.mark.slow
def test_an_edit_to_a_helper_that_is_imported_late_is_seen(shell):
    source = """
class Mine(shufflevr.methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        from helpers_of_mine.scale import SCALE
        return super().epoch(problem, w, order, SCALE * lr)
"""
    write_method(shell.folder, "late", source)
    (shell.folder / "helpers_of_mine").mkdir()
    losses = []
    for scale, said in (("1", "0 reused"), ("1", "1 reused"), ("20", "0 reused")):
        (shell.folder / "helpers_of_mine/scale.py").write_text(f"SCALE = {scale}")
        assert said in shell.run(*SMALL, "--config-dir=.", "algo=late", "compiled=false", UNTRACKED)
        losses.append(read_run(*shell.results()).history["loss"][-1])
    assert losses[0] == losses[1] > losses[2]


def test_glob_gives_a_run_for_each_match(shell):
    shell.ok(*SMALL, "algo=glob(rr_*)", SERIAL, UNTRACKED)
    assert {result["algo"] for result in shell.results().values()} == {"rr_sarah", "rr_svrg"}


def test_a_diverged_run_is_marked_and_never_best(shell):
    assert "1 diverged" in shell.ok("-m", "lr=0.01,1e6,0.03", SERIAL)
    client, _ = shell.mlflow()
    experiment = client.get_experiment_by_name("shufflevr").experiment_id
    (marked,) = client.search_runs([experiment], "tags.status = 'diverged'")
    assert float(marked.data.params["lr"]) == 1e6
    (row,) = csv.DictReader(next(shell.folder.glob("multirun_sweeps/*/report/summary.csv")).open())
    assert (row["best_lr"], row["diverged_lrs"], row["best_at_edge"]) == ("0.03", "1e+06", "False")


@pytest.mark.slow
def test_a_failing_run_does_not_stop_the_others(shell):
    (shell.folder / "algo").mkdir()
    (shell.folder / "algo/broken.yaml").write_text("_target_: broken_method.Broken\n")
    (shell.folder / "broken_method.py").write_text(
        "import shufflevr\nclass Broken(shufflevr.Method):\n    def epoch(self, *_): return 1 / 0\n"
    )
    message = shell.refused(*SMALL, "--config-dir=.", "algo=broken,gd", SERIAL)
    assert "1 run(s) failed" in message and "ZeroDivisionError" in message
    assert sorted(run.info.status for run in children(shell)[1]) == ["FAILED", "FINISHED"]
    assert (
        "1 more did not finish"
        in next(shell.folder.glob("multirun_sweeps/*/report/report.md")).read_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sed=0,1", "Did you mean 'seed'?"),
        ("epoch=3 seed=0,1", "Did you mean 'epochs'?"),
        ("algo=rr_svrg,adj_sara", "Did you mean 'adj_sarah'?"),
        ("algos=rr_svrg,saga", "Did you mean 'algo'?"),
        ("experiment=figur1", "Did you mean 'figure1'?"),
        ("dataset=file dataset.path=mine.svm,mine.smv", "Did you mean 'mine.svm'?"),
        ("lr=0.1,-1", "above 0"),
        ("lr=0.1,1/K", "arithmetic on numbers"),
        ("batch=1,2000", "Lower batch"),
        ("report.tune=algo.beta", "no run has the key"),
        ("algo=adj_sarah,saga rerun_best=ideal", "saga has no kernel"),
        ("hydra.sweep.subdir=s${seed}", "hydra.sweep.dir sets"),
        ("lr=interval(0,1)", "list of values"),
        ("seed=range(1000000000)", "100,000 runs"),
        ("mode=exact,inexact sampler=cyclic", "same m rows"),
        ("algo=adj_sarah,saga lr=theory", "no confirmed theorem"),
    ],
)
def test_a_mistake_stops_the_sweep_before_any_work(arguments, message, shell):
    (shell.folder / "mine.svm").write_text("1 1:1\n-1 1:2\n")
    assert message in shell.refused("-m", *arguments.split())
    assert [path.name for path in shell.folder.iterdir()] == ["mine.svm"]


@pytest.mark.slow
@sends_signals
def test_ctrl_c_while_the_workers_start_prints_no_traceback(shell):
    (shell.folder / "sitecustomize.py").write_text(
        "import sys, time\n"
        "if '--process-name' in sys.orig_argv:\n"
        "    open('starting', 'w').close()\n"
        "    time.sleep(1)\n"
    )
    keys = ("-m", "lr=0.001", "epochs=100000", "seed=0,1", "hydra.launcher.n_jobs=2", UNTRACKED)
    process = shell.start(*keys, env={"PYTHONPATH": str(shell.folder)})
    wait_for((shell.folder / "starting").exists)
    os.killpg(process.pid, signal.SIGINT)
    assert "repeat the command" in finish(process, 130)


@pytest.mark.parametrize("how", ["ctrl-c", "kill -9"])
@pytest.mark.slow
@sends_signals
def test_a_stopped_sweep_resumes(how, shell):
    keys = (*write_held_method(shell.folder), "epochs=2", "seed=range(4)")
    keys += ("hydra.sweep.dir=multirun_sweeps/s",)
    process = shell.start(*keys, "hydra.launcher.n_jobs=2")
    wait_for(lambda: len(list(shell.folder.glob("multirun_sweeps/*/*/result.json"))) >= 2)
    family = descendants(process)
    if how == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
        assert "repeat the command" in finish(process, 130)
        assert children(shell)[0].info.status == "KILLED"
        report = next(shell.folder.glob("multirun_sweeps/*/report/report.md")).read_text()
        assert "more did not finish" in report
    else:
        process.kill()
        process.wait()
    wait_for(lambda: not any(map(is_alive, family)), 30)
    done = {f.name: r["id"] for f, r in shell.results().items() if r["status"] == "finished"}
    assert len(done) == 2

    (shell.folder / "go").touch()
    assert "2 reused, 2 run now; 4 finished" in shell.run(*keys, SERIAL)
    assert done.items() < ids(shell).items()
    parent, runs = children(shell)
    assert sorted(int(run.data.params["seed"]) for run in runs) == list(range(4))
    assert {run.info.status for run in [parent, *runs]} == {"FINISHED"}


WATCHING_THE_ENVIRONMENT = """
import sys, threading
from shufflevr.cli.commands import train

def watch(event, arguments):
    if event == "os.putenv":
        print("set by", threading.current_thread().name)

sys.addaudithook(watch)
train()
"""


@pytest.mark.slow
def test_no_thread_changes_the_environment_while_workers_may_be_starting(shell, monkeypatch):
    """That can make their start fail, with "Bad address"."""
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_TIMEOUT", raising=False)
    command = (sys.executable, "-c", WATCHING_THE_ENVIRONMENT)
    output = shell.run(*SMALL, "seed=0,1", "hydra.launcher.n_jobs=2", command=command)
    assert {line for line in output.splitlines() if "set by" in line} == {"set by MainThread"}

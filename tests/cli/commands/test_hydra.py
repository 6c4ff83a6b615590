"""Sweeps as ordinary Hydra jobs: overrides, launchers, other sweepers, and the command line."""

import argparse
import itertools
import json
import os
import shutil
import signal
import threading
import time

import numpy as np
import pytest
import yaml
from helpers import (
    SERIAL,
    UNTRACKED,
    descendants,
    finish,
    is_alive,
    relative_error,
    unit_rows,
    wait_for,
    write_method,
)

import shufflevr
from shufflevr.report.build import build_report

SMALL = ("epochs=2", SERIAL, UNTRACKED)
TAKES_OPTIONS = """
class Mine(shufflevr.methods.GradientDescent):
    def __init__(self, opts=None, c=1):
        self.c = c
"""
SLOW = """
import os, time
class Mine(shufflevr.methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        if not os.path.exists('hurry'):
            open(f'{os.getpid()}.pid', 'w').close()
            time.sleep(0.2)
        return super().epoch(problem, w, order, lr)
"""


@pytest.fixture
def quick(shell, no_figures):
    write_method(shell.folder, "optioned", TAKES_OPTIONS)
    (shell.folder / "algo/optioned.yaml").write_text("_target_: optioned.Mine\nopts: null\nc: 1\n")
    (shell.folder / "experiment").mkdir()
    return shell


def configs(shell, *keys, under="."):
    table = shufflevr.load(shell.folder / under).drop_duplicates("run")
    return sorted(tuple(str(row[key]) for key in keys) for _, row in table.iterrows())


@pytest.mark.parametrize(
    "overrides",
    [
        "experiment=quick ++lr=0.02 seed=0 algo=rr_svrg",
        "algo=optioned lr=0.1 compiled=false algo.opts={a:1},{b:2}",
        "lr=0.01 ++epochs=1 seed=range(2) init=${seed}",
        "+hydra.sweeper.params.lr='0.01,0.02' +hydra.sweeper.params.seed=3",
    ],
)
@pytest.mark.slow
def test_the_runs_are_those_of_the_basic_sweeper(overrides, quick):
    keys = ("-m", "--config-dir=.", *SMALL, *overrides.split())
    quick.ok(*keys, "hydra.sweep.dir=ours")
    if "params" in overrides:
        keys = (*keys[:-2], "lr=0.01,0.02", "seed=3")
    quick.ok(*keys, "hydra/sweeper=basic", "hydra.sweep.dir=basic")
    ours, basic = (
        {f.name: r["config"] for f, r in quick.results(s).items()} for s in ("ours", "basic")
    )
    assert ours == basic and ours


@pytest.mark.slow
def test_a_key_applies_to_the_methods_that_have_it_and_each_may_have_a_grid(quick):
    (quick.folder / "experiment/mine.yaml").write_text(
        "# @package _global_\nhydra:\n  sweeper:\n"
        "    params: {algo: 'optioned,gd,sgd', lr: '1/L,2/L', algo.c: '0.5,2'}\n"
        "    grids: {sgd: {lr: 0.01, schedule: inverse}}\n"
    )
    keys = ("-m", "--config-dir=.", "experiment=mine", "compiled=false", *SMALL)
    quick.ok(*keys, "report.tune=algo.c", "problem.lam=1/n", "hydra.sweep.dir=s")
    mine = itertools.product(["Mine"], ["1/L", "2/L"], ["0.5", "2.0"], ["constant"])
    assert configs(quick, "algo", "lr_setting", "algo.c", "schedule", under="s") == [
        *mine,
        *(("gd", lr, "nan", "constant") for lr in ("1/L", "2/L")),
        ("sgd", "0.01", "nan", "inverse"),
    ]
    assert "| digits, lam=1/n | Mine | 2/L, c=" in (quick.folder / "s/report/report.md").read_text()
    assert "2/L (edge)" in build_report(quick.folder / "s", tune=[]).summary
    assert "No algo in this sweep has the key 'algo.cc'" in quick.refused(*keys, "algo.cc=1,2")


@pytest.mark.slow
def test_a_bundle_is_one_job_with_the_users_overrides_environment_and_callbacks(quick):
    (quick.folder / "spy.py").write_text(
        "import json, os\nfrom hydra.experimental.callback import Callback\n"
        "class Spy(Callback):\n    def on_job_start(self, config, **_):\n"
        "        seen = [config.algo.name, config.epochs, os.environ['MARK']]\n"
        "        print(json.dumps(seen), file=open('jobs', 'a'))\n"
    )
    keys = ("+hydra.callbacks.spy._target_=spy.Spy", "+hydra.job.env_set.MARK=set", "epochs=2")
    grid = ("algo=rr_svrg,saga", "-m", "lr=0.01,0.02,0.03", UNTRACKED, "report.first_epoch=0")
    quick.run(*keys, *grid, env={"PYTHONPATH": "."})
    jobs = sorted(map(json.loads, (quick.folder / "jobs").read_text().splitlines()))
    assert jobs == [["rr_svrg", 2, "set"], ["saga", 2, "set"]]
    assert {result["bundle"] for result in quick.results().values()} == {3}
    report = next(quick.folder.glob("multirun_sweeps/*/report/summary.csv")).read_text()
    assert "compiled kernel, share of a bundle of 3" in report


def test_a_resumed_sweep_equals_an_unbroken_one_and_a_run_can_be_run_again(quick):
    keys = ("-m", "lr=0.01,0.02,0.03", "mode=inexact", *SMALL)
    quick.ok(*keys)
    folder = min(quick.results())
    before = np.load(folder / "weights.npy")
    shutil.rmtree(folder)
    assert "2 reused, 1 run now" in quick.ok(*keys)
    assert np.load(folder / "weights.npy").tobytes() == before.tobytes()
    quick.ok(
        "--config-path", str(folder.relative_to(quick.folder) / ".hydra"), "hydra.run.dir=first"
    )
    quick.ok("--config-path=first/.hydra", "hydra.run.dir=second")
    for again in ("first", "second"):
        assert relative_error(np.load(quick.folder / again / "weights.npy"), before) < 1e-12


@pytest.mark.slow
def test_the_best_setting_is_run_again_and_a_disagreement_is_named(quick):
    keys = ("-m", "algo=adj_sarah,rr_svrg", "lr=1/L,1e-4", "seed=0,1", "rerun_best=ideal")
    X, y = unit_rows("rare", n=600)  # at a step near 1/L, rounding rescues the adjusted method
    np.savez(quick.folder / "d.npz", X=X.toarray() if hasattr(X, "toarray") else X, y=y)
    keys += ("dataset=file", "dataset.path=d.npz", "problem.lam=0.1")
    keys += ("epochs=12", SERIAL, "hydra.sweep.dir=s")
    output = quick.ok(*keys)
    assert "disagree on Adj_RR_SARAH on d.npz at step" in output and "on RR_SVRG" not in output
    rerun = [row for row in configs(quick, "path", "lr", "seed", under="s") if row[0] == "ideal"]
    assert [(float(lr) > 1, seed) for _, lr, seed in rerun] == [(True, seed) for seed in "0011"]
    assert "2 of 2 seeds diverge" in (quick.folder / "s/report/report.md").read_text()
    assert "12 reused, 0 run now" in quick.ok(*keys)
    _, runs = quick.mlflow()
    assert len({run.info.run_name for run in runs}) == len(runs) == 13
    assert [r.data.params["arithmetic"] for r in runs if "best" in r.data.tags] == ["ideal"] * 2

    assert "no rerun" not in output
    for file in quick.folder.glob("s/*rr_svrg*/result.json"):
        if json.loads(file.read_text())["path"] == "ideal":
            file.unlink()
    (mixed,) = (line for line in build_report(quick.folder / "s").warnings if "no rerun" in line)
    assert "RR_SVRG on d.npz" in mixed and "Adj_RR_SARAH" not in mixed


def test_config_names_keep_their_sweeps_apart_and_every_flag_is_recorded(quick):
    for name, lr in (("a", 0.01), ("b", 0.02)):
        (quick.folder / f"{name}.yaml").write_text(f"defaults: [config, _self_]\nlr: {lr}\n")
        quick.ok("epochs=2", "--config-name", name, SERIAL, "-m", "--config-dir=.")
    sweeps = sorted(quick.folder.glob("multirun_sweeps/*/sweep.json"))
    assert len(sweeps) == sum("shufflevr.sweep_id" in r.data.tags for r in quick.mlflow()[1]) == 2
    assert "--config-name=b --config-dir=." in json.loads(sweeps[1].read_text())["command"]


def test_an_experiment_file_chooses_the_launcher(quick):
    (quick.folder / "experiment/cluster.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/launcher: submitit_slurm\n"
    )
    shown = quick.ok("--config-dir=.", "experiment=cluster", "--cfg", "hydra")
    assert yaml.safe_load(shown)["hydra"]["launcher"]["_target_"].endswith("SlurmLauncher")


@pytest.mark.slow
def test_optuna_gets_the_score_and_its_runs_share_a_folder(quick):
    keys = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=1")
    quick.ok(*keys, "algo=rr_svrg", "lr=tag(log,interval(1e-3,1))", "epochs=3", SERIAL)
    (folder,) = quick.folder.glob("multirun_sweeps/*")
    best = yaml.safe_load((folder / "optimization_results.yaml").read_text())["best_params"]["lr"]
    assert len(quick.results()) == 4 and f"| {best:.3g}" in build_report(folder).summary
    assert len(quick.mlflow()[1]) == 5


@pytest.mark.slow
def test_a_job_whose_time_is_up_leaves_its_runs_pending(shell):
    write_method(shell.folder, "slow", SLOW)
    keys = ("-m", "--config-dir=.", "hydra/launcher=submitit_local", "algo=slow", "lr=1", UNTRACKED)
    process = shell.start(*keys, "epochs=100", "compiled=false", "report.first_epoch=0")
    wait_for(lambda: list(shell.folder.glob("*.pid")))
    os.kill(int(next(shell.folder.glob("*.pid")).stem), signal.SIGUSR2)  # as Slurm warns a job
    (shell.folder / "hurry").touch()
    output, _ = process.communicate(timeout=120)
    statuses = [result["status"] for result in shell.results().values()]
    assert "Traceback" not in output and "damaged" not in output
    assert statuses == ["finished"] or (not statuses and "repeat the command" in output), output


@pytest.mark.slow
def test_workers_end_with_a_sweep_that_is_killed_as_they_appear(shell):
    process = shell.start(
        "-m", "lr=0.001", "epochs=1000000", "seed=range(4)", UNTRACKED, "hydra.launcher.n_jobs=2"
    )
    wait_for(lambda: len(descendants(process, "--process-name")) == 2)
    with pytest.raises(Exception, match="timed out"):
        process.wait(0.5)
    family = descendants(process)
    process.kill()
    wait_for(lambda: not any(map(is_alive, family)), 30)


@pytest.mark.slow
def test_no_output_shows_a_password(shell):
    (shell.folder / "bad").write_text("1 1:x\n")
    uri = "tracking.uri=http://ada:s3cret@127.0.0.1:1"
    output = finish(shell.start("dataset=file", "dataset.path=bad", uri), 1)
    assert output.startswith("Error: bad, line 1") and len(output.splitlines()) == 1
    assert "s3cret" not in shell.ok(uri, "--cfg=job")


def test_the_command_starts_where_argparse_checks_each_help_as_a_string(shell, monkeypatch):
    """Python 3.14 does. Here older versions are made to."""
    add = argparse.ArgumentParser.add_argument

    def add_and_check(parser, *names, **options):
        parser._check_help(action := add(parser, *names, **options))
        return action

    def check(parser, action):
        return action.help and "%" in action.help

    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", check, raising=False)
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_and_check)
    assert "epochs: 30" in shell.ok("--cfg=job")


@pytest.mark.slow
def test_a_job_that_is_killed_does_not_stop_the_others(shell):
    source = """
import os, time
class Mine(shufflevr.methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        if lr == 1:
            open("killed", "w").close()
            os.kill(os.getpid(), 9)
        while not os.path.exists("killed"):
            time.sleep(0.05)
        time.sleep(25)  # submitit waits for 15 s before it gives a job up
        return super().epoch(problem, w, order, lr)
"""
    write_method(shell.folder, "dies", source)
    keys = ("-m", "--config-dir=.", "hydra/launcher=submitit_local", "algo=dies", "lr=1,2")
    keys += ("epochs=1", "compiled=false", UNTRACKED)
    assert "1 run(s) are still pending: their jobs were killed" in shell.run(*keys, status=1)
    assert [(run["lr"], run["status"]) for run in shell.results().values()] == [(2, "finished")]


def test_after_one_slurm_job_has_failed_the_others_are_waited_for(tmp_path, monkeypatch):
    from shufflevr.cli.sweeps.launch import _wait_for_slurm

    monkeypatch.setattr("submitit.slurm.slurm.SlurmInfoWatcher.is_done", lambda *_, **__: False)
    for job in ("6_0", "7_1"):
        (tmp_path / job).mkdir()
        (tmp_path / job / f"{job}_submitted.pkl").touch()
    os.utime(tmp_path / "6_0/6_0_submitted.pkl", (0, 0))  # of an earlier command
    threading.Timer(0.3, (result := tmp_path / "7_1/7_1_0_result.pkl").touch).start()
    _wait_for_slurm(str(tmp_path / "%j"), time.time())
    assert result.exists()


def test_a_key_of_another_sweeper_is_refused_by_name(shell):
    refusal = shell.refused("-m", "lr=0.1,0.01", "+hydra.sweeper.max_batch_size=1", UNTRACKED)
    assert "Remove hydra.sweeper.max_batch_size" in refusal and "TypeError" not in refusal

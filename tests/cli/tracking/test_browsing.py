"""What a person finds in MLflow: one run for each run, under names and keys that they can use."""

import math
import shutil
import sqlite3
import sys
from contextlib import closing

import pytest
from helpers import SERIAL

from shufflevr.cli.commands import rebuild
from shufflevr.cli.tracking.catch_up import CatchUp
from shufflevr.cli.tracking.store import find_store
from shufflevr.cli.tracking.tracker import Tracker

pytestmark = pytest.mark.usefixtures("no_figures")
SWEEP = ("-m", "algo=gd", "epochs=2", SERIAL)


def search(shell, condition):
    client, runs = shell.mlflow()
    return client.search_runs([runs[0].info.experiment_id], condition)


def steps(shell, condition):
    return sorted(run.data.params["lr"] for run in search(shell, condition))


def members(parent, value="!= ''"):
    return f"tags.`shufflevr.in_sweep.{parent.data.tags['shufflevr.sweep_id'][:8]}` {value}"


def test_a_run_is_there_once_and_each_sweep_leads_to_its_own(shell):
    shell.ok(*SWEEP, "lr=1,2", "name=first")
    shell.ok(*SWEEP, "lr=2,3", "name=second", "+tags.paper=icml")
    second, first = search(shell, "tags.kind = 'sweep'")
    assert steps(shell, "tags.kind = 'child'") == ["1", "2", "3"]
    assert steps(shell, members(first)) == ["1", "2"] and steps(shell, members(second)) == [
        "2",
        "3",
    ]
    assert steps(shell, members(first, "= 'best'")) == ["2"]
    assert steps(shell, members(second, "= 'best'")) == ["3"]
    assert steps(shell, "tags.best = 'true'") == ["2", "3"]
    assert steps(shell, "tags.paper = 'icml'") == ["2", "2,3", "3"]

    shell.mlflow()[0].delete_run(first.info.run_id)
    shell.ok(*SWEEP, "lr=1,2", "name=first")
    again, _ = search(shell, "tags.kind = 'sweep'")
    assert steps(shell, f"tags.mlflow.parentRunId = '{again.info.run_id}'") == ["1", "2"]
    assert len(search(shell, "")) == 5


def test_a_later_sweep_does_not_take_an_earlier_sweeps_tag_from_its_runs(shell):
    shell.ok(*SWEEP, "lr=1,2", "name=first", "+tags.paper=icml")
    assert "keep their first" in shell.ok(*SWEEP, "lr=2,3", "name=second", "+tags.paper=nips")
    assert steps(shell, "tags.paper = 'icml' and tags.kind = 'child'") == ["1", "2"]
    shell.ok(*SWEEP, "lr=1,2", "name=first", "+tags.paper=aistats")
    assert steps(shell, "tags.paper = 'aistats'") == ["1", "1,2", "2"]


def test_another_sweepers_parent_says_what_was_swept(shell):
    shell.ok(*SWEEP, "hydra/sweeper=basic", "lr=1,2", "seed=0,1")
    (parent,) = search(shell, "tags.kind = 'sweep'")
    assert (parent.data.params["lr"], parent.data.tags["seeds"]) == ("1,2", "0,1")


def test_a_superseded_sweep_of_an_earlier_release_has_no_best_run(shell):
    shell.ok(*SWEEP, "lr=1,2", "name=mine")
    client, runs = shell.mlflow()
    for run in runs:
        for key in (key for key in run.data.tags if "in_sweep" in key):
            client.delete_tag(run.info.run_id, key)
    shell.ok(*SWEEP, "lr=1,3", "name=mine")
    assert steps(shell, "tags.best = 'true'") == ["3"]


def test_a_deleted_run_does_not_come_back_with_a_rebuilt_report(shell):
    shell.ok(*SWEEP, "lr=1,2", "name=mine")
    shell.mlflow()[0].delete_run(search(shell, "params.lr = '1'")[0].info.run_id)
    (shell.folder / "multirun_sweeps/mine/report/report.md").write_text("Rebuilt")
    tracker = Tracker(find_store(None, None, shell.folder))
    tracker.connect()
    CatchUp(tracker).upload(shell.folder)
    assert steps(shell, "tags.kind = 'child'") == ["2"]


@pytest.mark.parametrize(
    ("override", "fix"), [("tags.paper=icml", "+tags.paper="), ("+tags={a$b:1}", "Rename it")]
)
def test_a_mistaken_tag_gets_its_fix(override, fix, shell):
    assert fix in shell.refused(override)


@pytest.mark.parametrize("revised", ["1,2,3", "1,3"])
def test_a_revised_sweep_has_one_current_parent_and_one_best_run(revised, shell):
    shell.ok(*SWEEP, "lr=1,2", "name=mine")
    shell.ok(*SWEEP, f"lr={revised}", "name=mine")
    current, earlier = search(shell, "tags.kind = 'sweep'")
    assert (current.data.params["lr"], earlier.data.tags["superseded"]) == (revised, "true")
    assert steps(shell, f"tags.mlflow.parentRunId = '{current.info.run_id}'") == revised.split(",")
    assert steps(shell, "tags.best = 'true'") == ["3"] and len(search(shell, "")) == 5


def test_fifteen_letters_tell_runs_apart_and_what_was_typed_finds_them(shell):
    shell.ok("-m", "algo=saga,rr_svrg", "lr=1e-3,1000", "epochs=2", SERIAL)
    shell.ok("algo=rr_svrg", "lr=1e-3", "epochs=2", "mode=inexact")
    names = sorted(run.info.run_name[:15] for run in search(shell, ""))
    starts = (
        "0.001 rr_svrg",
        "0.001 saga",
        "0.001 ~rr_svrg",
        "algo,lr ",
        "✗ 1000 rr_svrg",
        "✗ 1000 saga",
    )
    assert all(name.startswith(start) for name, start in zip(names, starts, strict=True))
    (parent,) = search(shell, "tags.kind = 'sweep'")
    assert (parent.data.params["algo"], parent.data.params["lr"]) == ("rr_svrg,saga", "0.001,1000")
    first_line = parent.data.tags["mlflow.note.content"].splitlines()[0]
    assert all(
        part in first_line for part in (" on digits", "[The report](", "[Compare the best](")
    )
    (wild,) = search(shell, "params.algo = 'saga' and params.lr = '1000'")
    assert not math.isfinite(4 * wild.data.metrics["loss"])  # SQL has only a largest number
    assert len(search(shell, "params.algo = 'saga' and metrics.lr = 1e-3")) == 1


def test_a_rebuilt_report_replaces_the_one_in_the_store(shell, monkeypatch):
    shell.ok(*SWEEP, "lr=1,2", "name=s")
    argv = ["shufflevr-report", str(shell.folder / "multirun_sweeps/s"), "--rank-by=-loss"]
    monkeypatch.setattr(sys, "argv", argv)
    rebuild.main()
    tracker = Tracker(find_store(None, None, shell.folder))
    tracker.connect()
    assert CatchUp(tracker).upload(shell.folder) == 0
    (parent,) = search(shell, "tags.kind = 'sweep'")
    assert steps(shell, "tags.best = 'true'") == ["1"]
    (page,) = (shell.folder / "outputs/mlartifacts").rglob("report.md")
    assert "highest final loss" in parent.data.tags["mlflow.note.content"]
    assert "highest final loss" in page.read_text("utf-8")


def test_an_experiment_that_is_deleted_during_a_sweep_gets_no_active_run(shell, monkeypatch):
    upload = Tracker.upload

    def delete_first(self, run):
        if self.client.get_experiment(self.experiment).lifecycle_stage == "active":
            self.client.delete_experiment(self.experiment)
        upload(self, run)

    monkeypatch.setattr(Tracker, "upload", delete_first)
    assert "was not uploaded whole" in shell.ok(*SWEEP, "lr=1,2")
    assert not shell.mlflow()[1] and len(shell.results("multirun_sweeps")) == 2


def test_a_store_of_a_newer_mlflow_is_named(shell):
    shell.ok(*SWEEP, "lr=1")
    shutil.copy(shell.folder / "outputs/mlflow.db", shell.folder / "new.db")
    with closing(sqlite3.connect(shell.folder / "new.db")) as new, new:
        new.execute("UPDATE alembic_version SET version_num = 'ffff0000ffff'")
    output = shell.ok(*SWEEP, "lr=1", "tracking.uri=sqlite:///new.db")
    assert "a newer MLflow wrote it" in output and "db upgrade" not in output


def test_mlflows_variables_mean_what_they_mean_to_mlflow(shell, monkeypatch):
    run = "algo=gd", "lr=1", "epochs=1"
    for name in ("EXPERIMENT_NAME", "EXPERIMENT_ID", "TRACKING_URI", "RUN_ID"):
        monkeypatch.setenv(f"MLFLOW_{name}", "")
    shell.ok(*run)
    client, _ = shell.mlflow()
    experiment = client.create_experiment("theirs")
    outer = client.create_run(experiment).info.run_id
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", experiment)
    monkeypatch.setenv("MLFLOW_RUN_ID", outer)
    monkeypatch.setenv("MLFLOW_RUN_CONTEXT", '{"team": "a"}')
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    shell.ok(*run)
    (ours,) = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{outer}'")
    assert ours.data.tags["team"] == "a" and "loss" in ours.data.metrics
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "shufflevr")
    assert "disagree" in shell.refused(*run)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "99")
    assert "has no experiment 99" in shell.refused(*run)

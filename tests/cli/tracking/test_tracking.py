"""The store stays whole, and a failure costs no more than it must."""

import re
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from unittest import mock

import pytest
from helpers import SERIAL, can_link, finish, free_port, sends_signals, wait_for, write_method

import shufflevr
from shufflevr.cli.tracking.catch_up import CatchUp
from shufflevr.cli.tracking.store import find_store
from shufflevr.cli.tracking.tracker import Tracker
from shufflevr.runs.on_disk import read_run
from shufflevr.support.errors import InputError
from shufflevr.support.machine.processes import this_process

RUN = ("lr=0.01", "epochs=2")
SWEEP = ("-m", *RUN, "seed=0,1", SERIAL)
pytestmark = pytest.mark.usefixtures("no_figures")


def catch_up(folder):
    tracker = Tracker(find_store(None, "shufflevr", folder))
    tracker.connect()
    return CatchUp(tracker).upload(folder)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.slow
def test_a_copy_is_whole_and_writes_only_to_itself(shell, tmp_path_factory):
    shell.ok(*SWEEP)
    original, before = shell.folder, contents(shell.folder)
    shell.folder = shutil.copytree(original, tmp_path_factory.mktemp("a b") / "copy")
    shell.run(
        "-m", *RUN, "seed=range(3)", SERIAL
    )  # a process of its own, as MLflow remembers paths
    assert contents(original) == before
    shutil.rmtree(original)
    client, runs = shell.mlflow()
    assert len(runs) == 4 and all(client.list_artifacts(run.info.run_id) for run in runs)


def test_names_differ_wherever_runs_do_with_what_varies_first(shell):
    write_method(
        shell.folder, "odd", "class Mine(shufflevr.methods.Sgd):\n  def __init__(s, **k): 0"
    )
    keys = ("--config-dir=.", "algo=odd", "compiled=false", "epochs=1", "lr=0.01")
    for value in (1, 2):
        (shell.folder / "algo/odd.yaml").write_text(f"_target_: odd.Mine\ndecay(%): {value}\n")
        assert "uploaded" not in shell.ok(*keys)
    shell.ok("problem.lam=0.1", "epochs=1")
    latest, *others = shell.mlflow()[1]
    assert latest.info.run_name.startswith("0.0") and " adj_sarah " in latest.info.run_name
    assert "lam=0.1 epochs=1 seed=0 digits" in latest.info.run_name
    assert others[0].info.run_name != others[1].info.run_name
    values = [v for run in others for k, v in run.data.params.items() if k.startswith("algo.decay")]
    assert values == ["2", "1"] and {run.data.tags["kind"] for run in others} == {"single"}


@pytest.mark.slow
def test_a_forced_sweep_stays_beside_the_earlier_one(shell):
    shell.ok(*SWEEP)
    shell.ok(*SWEEP, "force=true")
    expected = {run.info.run_id for run in shell.mlflow()[1]}
    shell.ok(*SWEEP)
    assert {run.info.run_id for run in shell.mlflow()[1]} == expected and len(expected) == 6


def test_what_failed_to_upload_is_uploaded_later_and_once(shell):
    (shell.folder / "outputs").mkdir()
    (shell.folder / "outputs/mlartifacts").touch()  # not even root can write inside a file
    for keys in (SWEEP, RUN):
        assert shell.ok(*keys).count("was not uploaded whole") == 1
    _, runs = shell.mlflow()
    assert len(runs) == 4 and "RUNNING" not in {run.info.status for run in runs}
    (shell.folder / "outputs/mlartifacts").unlink()
    shell.ok(*RUN, "seed=5", "tracking.enabled=false")
    assert (catch_up(shell.folder), catch_up(shell.folder)) == (4, 0)
    client, runs = shell.mlflow()
    assert len(runs) == 5 and all(client.list_artifacts(run.info.run_id) for run in runs)
    client.delete_run(runs[0].info.run_id)
    assert catch_up(shell.folder) == 0


def test_mlflows_own_conventions_hold(shell, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "mine")
    shell.ok(*RUN, "tracking.uri='sqlite:///x.db?timeout=60'")
    assert MlflowClient(f"sqlite:///{shell.folder}/x.db").get_experiment_by_name("mine")
    with pytest.raises(InputError, match="plug-in"):
        find_store("lab://store", "e", shell.folder)
    (package := shell.folder / "lab-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[mlflow.tracking_store]\nlab = lab:Store\n")
    monkeypatch.setattr(sys, "path", [*sys.path, str(shell.folder)])
    assert find_store("lab://store", "e", shell.folder).uri == "lab://store"


def test_a_store_that_cannot_be_used_is_named_with_the_fix(shell):
    shell.ok(*RUN)
    shutil.copy(shell.folder / "outputs/mlflow.db", shell.folder / "old.db")
    with closing(sqlite3.connect(shell.folder / "old.db")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    assert f"db upgrade sqlite:///{shell.folder.as_posix()}/old.db)" in shell.ok(
        *RUN, "tracking.uri=sqlite:///old.db"
    )
    output = shell.ok(
        *RUN, f"tracking.uri=postgresql+pg8000://ada:s3cret@127.0.0.1:{free_port()}/x"
    )
    assert "Can't create a connection" in output and "s3cret" not in output


@pytest.mark.parametrize("how", [9, signal.SIGTERM], ids=["kill -9", "SIGTERM"])
@pytest.mark.slow
@sends_signals
def test_a_long_run_is_live_and_keeps_its_epochs(how, shell):
    shell.ok(*RUN)
    process = shell.start(
        "lr=1e-4", "epochs=100000000", "log_every=100", "hydra.run.dir=outputs/long"
    )

    def live():
        runs = [run for run in shell.mlflow()[1] if run.info.status == "RUNNING"]
        return runs and runs[0].data.metrics and runs[0]

    wait_for(live)
    run_id = live().info.run_id
    assert read_run(shell.folder / "outputs/long").status == "running"
    process.send_signal(how)
    assert ("interrupted after" in finish(process, 130 if how == signal.SIGTERM else -9)) == (
        how == signal.SIGTERM
    )
    table = shufflevr.load(shell.folder / "outputs/long")
    assert set(table.status) == {"interrupted"} and list(table.epoch[:2]) == [0, 100]
    shell.ok(*RUN)
    client, runs = shell.mlflow()
    assert len(runs) == 3 and client.get_run(run_id).info.status == "KILLED"
    steps = sorted(point.step for point in client.get_metric_history(run_id, "loss"))
    assert len(steps) > 1 and steps == list(table.epoch[: len(steps)])
    expected = 1 if how == 9 else 0  # its folder may hold more than the store does
    assert (catch_up(shell.folder), catch_up(shell.folder)) == (expected, 0)
    assert len(shell.mlflow()[1]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("mend", ["repeat", "catch up"])
def test_a_run_that_ended_after_its_last_live_upload_is_made_whole(mend, shell):
    shell.ok(*SWEEP)
    client, runs = shell.mlflow()
    child = next(run.info.run_id for run in runs if run.data.tags["kind"] == "child")
    client.update_run(child, status="RUNNING")  # as a killed command leaves it
    client.set_tag(child, "status", "running")
    client.set_tag(child, "shufflevr.process", this_process().rpartition(" ")[0] + " -9")
    shell.ok(*SWEEP) if mend == "repeat" else catch_up(shell.folder)
    assert [run.info.status for run in shell.mlflow()[1]] == ["FINISHED"] * 3


@pytest.mark.parametrize("obstacle", [None, "a file", "no links"])
def test_mlflow_ui_is_linked_to_the_store_or_told_where_it_is(obstacle, shell, monkeypatch):
    link, store = shell.folder / "mlflow.db", shell.folder / "outputs/mlflow.db"
    if obstacle is None and not can_link(shell.folder):
        pytest.skip("this system allows no links")
    if obstacle == "a file":
        link.write_text("mine")
    if obstacle == "no links":
        monkeypatch.setattr(type(link), "symlink_to", mock.Mock(side_effect=OSError))
    options = re.search("mlflow ui(.*)", shell.ok(*RUN))[1]
    assert options == (f" --backend-store-uri sqlite:///{store.as_posix()}" if obstacle else "")
    if obstacle is None:
        assert link.readlink().as_posix() == "outputs/mlflow.db" and not store.is_symlink()
    if obstacle == "a file":
        assert link.read_text() == "mine"


@pytest.mark.slow
def test_a_run_is_found_beyond_the_first_thousand_experiments(shell):
    shell.ok(*RUN)
    client, _ = shell.mlflow()
    for number in range(1001):
        client.create_experiment(f"newer {number}")
    assert catch_up(shell.folder) == 0 and len(shell.mlflow()[1]) == 1


def test_a_metric_keeps_a_greek_name(shell):
    source = """
class Mine(shufflevr.methods.GradientDescent):
    def diagnostics(self, problem, w):
        return {"\\u03b7": 1.0}
"""
    write_method(shell.folder, "greek", source)
    shell.ok(*RUN, "--config-dir=.", "algo=greek", "compiled=false")
    assert shell.mlflow()[1][0].data.metrics["\u03b7"] == 1


def test_another_programs_experiment_is_left_as_it_is(shell, tmp_path_factory):
    keys = ("algo=gd", "lr=1", "epochs=1")
    shell.ok(*keys)
    client, _ = shell.mlflow()
    place = tmp_path_factory.mktemp("theirs") / "mlartifacts"
    kind = {"mlflow.experimentKind": "custom_model_development"}
    theirs = client.create_experiment("theirs", place.as_uri(), kind)
    run = client.create_run(theirs).info
    client.log_text(run.run_id, "private", "model.txt")
    shell.ok(*keys)
    shell.ok(*keys, "tracking.experiment=theirs")
    shell.ok(*keys)
    assert client.get_experiment(theirs).artifact_location == place.as_uri()
    assert client.get_run(run.run_id).info.artifact_uri == run.artifact_uri
    assert not list(shell.folder.rglob("model.txt"))

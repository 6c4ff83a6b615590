"""The two promises: what a release offered keeps working, and what it stored opens whole.

The release's own code is taken from the git history and run, so nothing here is a stand-in.
"""

import ast
import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from dataclasses import asdict

import numpy as np
import pytest
import yaml
from helpers import ROOT, SERIAL, UNTRACKED, Shell, content

import shufflevr
from shufflevr.cli.config import targets
from shufflevr.cli.tracking.catch_up import CatchUp, latest_page
from shufflevr.cli.tracking.relocation import local_path
from shufflevr.cli.tracking.store import find_store
from shufflevr.cli.tracking.tracker import Tracker
from shufflevr.report.build import build_report
from shufflevr.runs.on_disk import read_run
from shufflevr.runs.record import ROUNDING_NOTES
from shufflevr.support.inputs.keys import flatten

pytestmark = pytest.mark.slow

RELEASES = ("6dd5892", "3d12559", "2655ace", "80f18e0", "fc2fccc")
SWEEP = ("-m", "algo=adj_sarah,rr_svrg", "lr=0.01,0.03", "seed=0,1", "epochs=3", SERIAL)

# A program that prints the weights of every built-in method.
PROGRAM = """
import json, numpy as np, shufflevr as s

class Mine(s.methods.Svrg):
    bounds = kernel = "its own attribute"
    def label(self, sampler):
        return "my " + super().label(sampler)

rng = np.random.default_rng(0)
problem = s.Logistic(rng.normal(size=(40, 9)) / 3, np.sign(rng.normal(size=40)))
runs = {}
for method in [*s.methods.__all__, "Mine"]:
    made = Mine() if method == "Mine" else getattr(s.methods, method)()
    for compiled in (True, False):
        result = s.solve(problem, made, lr=0.05, epochs=3, seed=1, compiled=compiled)
        runs[f"{method} {compiled}"] = [result.weights.tolist(), result.label, [*result.history]]
print(json.dumps(runs))
"""


def forget_the_examples():
    for name in ("heavy_ball", "squared_hinge", "convnet"):
        sys.modules.pop(name, None)
    targets._locate.cache_clear()
    targets._files.cache_clear()


@pytest.fixture(autouse=True)
def its_own_examples(monkeypatch):
    """A release's examples have the names of today's, and commands run in this process."""
    monkeypatch.setattr(sys, "path", [p for p in sys.path if not p.endswith("examples")])
    forget_the_examples()
    yield
    forget_the_examples()


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    return checked_out(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def last_release(tmp_path_factory):
    return checked_out(RELEASES[-1], tmp_path_factory.mktemp("release"))


def checked_out(commit, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a git clone with commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def original(release, tmp_path_factory):
    """A project folder with a run, a sweep and an MLflow store, all written by the release."""
    shell = Shell(tmp_path_factory.mktemp("project"))
    old = {"command": (sys.executable, release / "train.py")}
    old["env"] = {"PYTHONPATH": str(release / "src")}
    shell.run("lr=0.01", "epochs=3", "hydra.run.dir=outputs/run", **old)
    shell.run(*SWEEP[1:], **old | {"command": (*old["command"], "-m")})
    return shell.folder


@pytest.fixture
def stored(original, tmp_path):
    return Shell(shutil.copytree(original, tmp_path / "copy"))


def examples_by_name(release):
    """Yield the examples of each function, and of each class together with its members."""
    for file in sorted((release / "src").rglob("*.py")):
        for top in ast.parse(file.read_text("utf-8")).body:
            named = (n for n in ast.walk(top) if isinstance(n, ast.ClassDef | ast.FunctionDef))
            texts = [text for node in named if ">>> " in (text := ast.get_docstring(node) or "")]
            if texts:
                yield "\n\n".join(texts)


def test_the_examples_in_the_last_releases_reference_give_what_they_show(last_release, tmp_path):
    reference = (last_release / "docs/reference.md").read_text("utf-8")
    setup = "".join(f">>> {line}\n" for line in reference.split("```")[1].splitlines()[1:] if line)
    page = "\n\n".join(f"{setup}\n{text}" for text in examples_by_name(last_release))
    (file := tmp_path / "examples.txt").write_text(page, "utf-8")
    start = (
        "import doctest, sys; sys.exit(doctest.testfile(sys.argv[1], False, encoding='utf-8')[0])"
    )
    assert page.count(">>> ") - page.count(setup) * setup.count(">>> ") > 100
    done = subprocess.run(
        [sys.executable, "-c", start, file], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_the_weights_are_those_of_the_last_release(last_release):
    then, now = (
        json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | env))
        for env in ({"PYTHONPATH": str(last_release / "src")}, {})
    )
    assert len(then) > 50 and then == now


def test_every_choice_and_key_is_still_there(last_release):
    def keys(file):
        stated = yaml.safe_load(file.read_text())
        return {*stated, *flatten(stated)} - {"defaults"}

    for file in (last_release / "conf").rglob("*.yaml"):
        today = ROOT / file.relative_to(last_release)
        assert today.exists()
        if file.parent.name != "experiment":
            assert {key for key in keys(file) if not key.startswith("hydra")} <= keys(today)


def test_every_command_and_flag_is_still_there(last_release):
    def scripts(root):
        return tomllib.loads((root / "pyproject.toml").read_text())["project"]["scripts"]

    def flags(root, command):
        module = scripts(root)[f"shufflevr-{command}"].partition(":")[0]
        start = f"from {module} import {command}; {command}()"
        env = os.environ | {"PYTHONPATH": str(root / "src")}
        text = subprocess.check_output([sys.executable, "-c", start, "--help"], env=env, text=True)
        return set(re.findall(r"--[a-z-]+", text))

    assert scripts(last_release).keys() <= scripts(ROOT).keys()
    for script in scripts(last_release).keys() - {"shufflevr"}:
        command = script.removeprefix("shufflevr-")
        assert {"--help"} < flags(last_release, command) <= flags(ROOT, command)


def test_the_releases_own_config_folder_and_examples_run(last_release, shell):
    flags = (f"--config-path={last_release / 'conf'}", f"--config-dir={last_release / 'examples'}")
    keys = ("algo=heavy_ball", "problem=squared_hinge", "lr=0.01", "epochs=1", UNTRACKED)
    assert "finished after 1 epochs" in shell.run(*flags, *keys)


def test_a_stored_run_opens_whole(stored):
    folder = stored.folder / "outputs/run"
    run = read_run(folder)
    with (folder / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    read = json.loads(json.dumps(asdict(run.record))) | {"format_version": 1}
    written = json.loads((folder / "result.json").read_text())
    assert not written.pop("predates_audits", False)
    assert len(rows) == 4 and written.items() <= read.items()
    for name in rows[0]:
        assert list(run.history[name]) == [float(row[name]) for row in rows]


def test_a_stored_sweep_gives_the_report_it_gave(stored):
    (sweep,) = stored.folder.glob("multirun_sweeps/*")
    then = list(csv.DictReader((sweep / "report/summary.csv").read_text().splitlines()))
    shutil.rmtree(sweep / "report")
    now = list(
        csv.DictReader((build_report(sweep).folder / "summary.csv").read_text().splitlines())
    )
    assert len(then) == 2
    was_checked = "rounding_check" in next(iter(stored.results().values()))
    notes = ["" if was_checked else ROUNDING_NOTES["unconfirmed"], ""]
    assert [row.pop("note") for row in now] == notes
    assert [row.pop("note", "") for row in then] == ["", ""]
    assert [{key: row[key] for key in then[0]} for row in now] == then
    assert (
        "An earlier release ran them" in (sweep / "report/report.md").read_text()
    ) != was_checked


def test_a_stored_run_and_a_stored_report_are_known_to_be_ours(stored):
    (sweep,) = stored.folder.glob("multirun_sweeps/*")
    report, run = content(sweep / "report"), content(stored.folder / "outputs/run")
    (sweep / "report/mine.png").write_text("mine")
    with (sweep / "report/report.md").open("a") as page:
        page.write("![mine](mine.png)\n")
    build_report(sweep)
    assert set(content(*sweep.glob("superseded/*/report"))) == set(report)
    assert (sweep / "report/mine.png").read_text() == "mine"
    stored.ok("lr=0.02", "epochs=1", "hydra.run.dir=outputs/run", UNTRACKED)
    assert content(*stored.folder.glob("outputs/run/superseded/*")) == run


def test_a_stored_sweep_goes_on_in_its_folder_and_its_store(stored):
    client, before = stored.mlflow()
    earlier = content(*stored.folder.glob("multirun_sweeps/*"))
    stored.ok(*SWEEP)
    _, after = stored.mlflow()
    assert len(list(stored.folder.glob("multirun_sweeps/*"))) == 1
    assert len(list(stored.folder.glob("multirun_sweeps/*/*/result.json"))) == 8
    assert (len(before), len(after)) == (10, 19)  # the earlier sweep stays beside the new one
    assert {run.info.run_id for run in before} < {run.info.run_id for run in after}
    (kept,) = stored.folder.glob("multirun_sweeps/*/superseded/*")
    ours = {name: text for name, text in earlier.items() if not name.startswith(".")}
    assert content(kept) == {k: v for k, v in ours.items() if not k.endswith(".lock")}
    assert len(shufflevr.Study.load(kept).results) == 8
    for run in before:
        if "seed" in run.data.params:
            assert len(client.get_metric_history(run.info.run_id, "grad_norm_sq")) == 4
            assert len(client.list_artifacts(run.info.run_id)) >= 3


def test_a_moved_store_shows_all_its_runs_and_artifacts(stored, original):
    before = {file.relative_to(original) for file in original.glob("outputs/mlartifacts/**/*.*")}
    tracker = Tracker(find_store(None, "shufflevr", stored.folder))
    tracker.connect()
    assert CatchUp(tracker).upload(stored.folder) == 0
    _, runs = stored.mlflow()
    shown = [file for run in runs for file in local_path(run.info.artifact_uri).rglob("*.*")]
    assert len(runs) == 10 and {file.relative_to(stored.folder) for file in shown} == before
    page = latest_page(tracker, stored.folder).partition("?")[0]
    assert page.rpartition("/")[2] in {file.name for file in shown}
    assert page.endswith(("convergence.png", "report.html"))


def test_stored_runs_load_as_a_table_and_run_again(stored):
    table = shufflevr.load(stored.folder)
    assert len(table) == 9 * 4 and set(table.path) == {"kernel"} and set(table.batch) == {1}
    for folder in (stored.folder / "outputs/run", min(stored.results("multirun_sweeps"))):
        stored.ok(f"--config-path={folder}/.hydra", "hydra.run.dir=again", UNTRACKED)
        again, first = (np.load(each / "weights.npy") for each in (stored.folder / "again", folder))
        in_lanes = read_run(folder).record.bundle > 1  # which round in their own way
        np.testing.assert_allclose(again, first, rtol=1e-12 if in_lanes else 0)


def test_what_a_release_jit_compiled_is_not_reused(release, shell, recwarn):
    keys = (f"--config-dir={release / 'examples'}", "algo=heavy_ball", "lr=0.01", "epochs=1")
    old = {"command": (sys.executable, release / "train.py", "-m")}
    old["command"] += keys[:1]  # 6dd5892 takes no flag between two overrides
    shell.run(*keys[1:], SERIAL, UNTRACKED, **old, env={"PYTHONPATH": str(release / "src")})
    shufflevr.load(shell.folder)
    (result,) = shell.results().values()
    was_unaudited = result.get("path") == "as_written" and "audit" not in result
    assert any("Run them again" in str(each.message) for each in recwarn) == was_unaudited
    assert "0 reused, 1 run now" in shell.ok("-m", *keys, SERIAL, UNTRACKED)

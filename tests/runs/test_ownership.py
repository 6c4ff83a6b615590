"""No command replaces a file that it did not write, and none replaces a result."""

import itertools
import json
import shutil
import sys
from unittest import mock

import pytest
from helpers import SERIAL, UNTRACKED, content, forks, was_killed_at

import shufflevr
from shufflevr import InputError, Study
from shufflevr.cli.commands import rebuild
from shufflevr.report.build import build_report
from shufflevr.runs import on_disk
from shufflevr.support.machine.processes import this_process
from shufflevr.support.storage import staged

pytestmark = pytest.mark.usefixtures("no_figures")
RUN = ("algo=gd", "lr=1", "hydra.run.dir=x", UNTRACKED)
SWEEP = ("-m", "dataset=file", "dataset.path=data", "algo=gd", "lr=1,2", "epochs=2", SERIAL)
SWEEP += ("compiled=false", "optimum=false", "hydra.sweep.dir=s")


def report_command(*words):
    with mock.patch.object(sys, "argv", ["shufflevr-report", *map(str, words)]):
        rebuild.main()


def write_data(shell, value):
    (shell.folder / "data").write_text(f"1 1:1\n-1 1:-{value}\n")


@pytest.fixture
def sweep(shell):
    write_data(shell, 2)
    shell.ok(*SWEEP, UNTRACKED)
    return shell.folder / "s"


def visible(folder):
    return {name: text for name, text in content(folder).items() if not name.startswith(".")}


def test_a_users_report_folder_is_left_as_it_is(shell):
    shell.ok(*RUN, "epochs=2")
    (report := shell.folder / "report").mkdir()
    for name in ("report.md", "summary.tex", "plot.png", "plot.pdf"):
        (report / name).write_text("![plot](plot.png)\n")
    before = content(shell.folder)
    with pytest.raises(SystemExit, match=r"report\.md is in the way.*--out"):
        report_command(shell.folder)
    assert content(shell.folder) == before
    for _ in range(2):
        report_command(shell.folder, "--out", shell.folder / "else/where")
    assert {"report.html", "summary.tex"} < set(content(shell.folder / "else/where"))
    assert before.items() < content(shell.folder).items()
    assert not list(shell.folder.rglob("superseded"))


def test_a_report_is_rebuilt_in_place_and_an_edited_one_is_kept(sweep):
    (sweep / "report/plot.png").write_text("mine")
    build_report(sweep, against="dataset")
    build_report(sweep)
    assert not (sweep / "superseded").exists() and not (sweep / "report/cost.csv").exists()
    (sweep / "report/summary.tex").write_text("edited by hand")
    build_report(sweep)
    (kept,) = sweep.glob("superseded/*/report/summary.tex")
    assert kept.read_text() == "edited by hand" and (sweep / "report/plot.png").exists()


def test_a_second_run_moves_the_first_aside(shell):
    shell.ok(*RUN, "epochs=8")
    (shell.folder / "x/notes.txt").write_text("mine")
    first = content(shell.folder / "x")
    assert "superseded" in shell.ok(*RUN, "epochs=2")
    (kept,) = shell.folder.glob("x/superseded/*")
    assert (
        content(kept) | {"notes.txt": b"mine"} == first and (kept.parents[1] / "notes.txt").exists()
    )
    assert shufflevr.load(kept).epoch.max() == 8 and shufflevr.load(shell.folder).epoch.max() == 2


@pytest.mark.parametrize("name", ["metrics.csv", "result.json", ".hydra/config.yaml", "sweep.json"])
def test_a_users_file_in_the_way_of_a_run_is_a_refusal(shell, name):
    (shell.folder / "x/.hydra").mkdir(parents=True)
    (shell.folder / "x" / name).write_text('{"lr": 1}')
    shell.refused(*RUN)
    assert content(shell.folder) == {f"x/{name}": b'{"lr": 1}'}


@pytest.mark.parametrize("mistake", ["lr=-5", "batch=5000", "hydra.output_subdir=saved"])
def test_a_refused_command_changes_nothing(shell, mistake):
    shell.refused("algo=sgd", mistake, UNTRACKED)
    assert not list(shell.folder.iterdir())
    shell.ok(*RUN, "epochs=2")
    before = content(shell.folder)
    shell.refused("algo=sgd", mistake, "hydra.run.dir=x", UNTRACKED)
    assert content(shell.folder) == before


def test_a_run_that_is_going_on_is_not_moved(shell):
    shell.ok(*RUN, "epochs=2")
    record = json.loads((shell.folder / "x/result.json").read_text())
    live = record | {"status": "running", "process": this_process()}
    (shell.folder / "x/running.json").write_text(json.dumps(live))
    (shell.folder / "x/result.json").unlink()
    assert "Another command is running" in shell.refused(*RUN)


@pytest.mark.parametrize("sweeper", ["resumable", pytest.param("basic", marks=pytest.mark.slow)])
@pytest.mark.parametrize("change", ["data", "force"])
def test_a_repeated_sweep_keeps_the_earlier_one_whole(shell, change, sweeper):
    words = (*SWEEP, UNTRACKED, f"hydra/sweeper={sweeper}")
    write_data(shell, 2)
    shell.ok(*words)
    build_report(sweep := shell.folder / "s")
    first, table = visible(sweep), Study.load(sweep).latex()
    shell.ok(*words)
    assert {file.name for file in sweep.glob("superseded/*/*")} <= {"multirun.yaml"}
    first = {k: v for k, v in visible(sweep).items() if not k.startswith("superseded")}
    write_data(shell, 3 if change == "data" else 2)
    shell.ok(*words, f"force={change == 'force'}")
    (kept,) = (file.parent for file in sweep.glob("superseded/*/sweep.json"))
    ours = {k: v for k, v in first.items() if not k.endswith((".lock", "multirun.yaml"))}
    assert content(kept) == ours and Study.load(kept).latex() == table
    assert (Study.load(sweep).latex() == table) == (change == "force")
    assert shufflevr.load(shell.folder).run.nunique() == 2


def test_a_sweep_that_drops_runs_keeps_their_study(shell, sweep):
    shell.ok(*SWEEP, UNTRACKED, "seed=0,1")
    assert not (sweep / "superseded").exists()
    shell.ok(*SWEEP, UNTRACKED, "seed=1", "force=true")
    assert len(Study.load(*sweep.glob("superseded/*")).results) == 4


def test_timing_a_reused_run_again_keeps_its_first_timing(shell):
    words = ("-m", "algo=rr_svrg", "lr=0.1,0.01", "epochs=2", "hydra.sweep.dir=s", SERIAL)
    shell.ok(*words)
    first = Study.load(shell.folder / "s").runs
    shell.ok(*words, "report.x=seconds")
    assert Study.load(*shell.folder.glob("s/superseded/*")).runs.equals(first)
    tags = [run.data.tags.get("superseded", "") for run in shell.mlflow()[1]]
    assert sorted(tags) == ["", "", "", "true"]


@pytest.mark.parametrize("name", ["sweep.json", "report/summary.tex", "report", "RUN/metrics.csv"])
def test_a_users_file_in_the_way_of_a_sweep_is_a_refusal(shell, sweep, name):
    name = name.replace("RUN", on_disk.read_sweep(sweep).runs[1])
    shutil.rmtree(sweep)
    (sweep / name).parent.mkdir(parents=True)
    (sweep / name).write_text("mine")
    assert name.rpartition("/")[2] in shell.refused(*SWEEP, UNTRACKED)
    assert content(sweep) == {name: b"mine"}


def test_a_users_file_in_the_way_of_a_saved_study_is_a_refusal(sweep, tmp_path):
    study, place = Study.load(sweep), tmp_path / "copy"
    study.save(place)
    shutil.rmtree(place / "report")
    (place / "report").mkdir()
    (place / "report/report.md").write_text("mine")
    before = content(place)
    with pytest.raises(InputError, match="is in the way"):
        study.save(place)
    assert content(place) == before


@forks
@pytest.mark.slow
@pytest.mark.parametrize("words", [(*SWEEP, UNTRACKED), (*SWEEP[1:4], *RUN[1:], "epochs=2")])
def test_after_a_kill_at_any_step_the_repeated_command_has_kept_the_earlier_results(shell, words):
    folder, first = shell.folder / ("s" if "-m" in words else "x"), shell.folder / "first"
    write_data(shell, 2)
    shell.ok(*words)
    earlier = shufflevr.load(shutil.copytree(folder, first)).drop(columns="run")
    write_data(shell, 3)
    for step in itertools.count(step=5 if "-m" in words else 1):  # a sweep has hundreds
        shutil.rmtree(folder)
        shutil.copytree(first, folder)
        if not was_killed_at(step, lambda: shell.ok(*words)):
            break
        shell.ok(*words)
        kept = shufflevr.load(min(folder.glob("superseded/*"))).drop(columns="run")
        assert kept.equals(earlier), step
        assert not shufflevr.load(folder).loss.equals(earlier.loss)
    assert step > 10


def test_each_of_three_generations_of_a_run_is_kept(shell):
    weights = []
    for epochs in (1, 2, 3):
        shell.ok(*RUN, f"epochs={epochs}", "compiled=false", "optimum=false")
        weights.append((shell.folder / "x/weights.npy").read_bytes())
    kept = sorted(shell.folder.glob("x/superseded/*/weights.npy"))
    assert [file.read_bytes() for file in kept] == weights[:2]


def test_an_edited_list_of_obsolete_files_deletes_nothing_outside(tmp_path):
    (committed := tmp_path / "study" / staged.COMMITTED).mkdir(parents=True)
    (committed / ".obsolete.json").write_text('["../thesis.tex"]')
    (tmp_path / "thesis.tex").write_text("mine")
    staged.finish_moving(committed.parent)
    assert (tmp_path / "thesis.tex").exists()


def test_another_sweeper_keeps_an_earlier_multirun_file_and_refuses_the_users(shell):
    write_data(shell, 2)
    (file := shell.folder / "s/multirun.yaml").parent.mkdir()
    file.write_text("mine")
    words = (*SWEEP, UNTRACKED, "hydra/sweeper=basic")
    assert "in the way" in shell.refused(*words) and file.read_text() == "mine"
    file.unlink()
    shell.ok(*words)
    first = file.read_text()
    shell.ok(*words, "seed=1")
    assert [each.read_text() for each in shell.folder.glob("s/superseded/*/multirun.yaml")] == [
        first
    ]


def test_a_sweeps_runs_and_report_are_refused_to_other_commands(shell, sweep):
    before, other = content(sweep), shutil.copytree(sweep, shell.folder / "other")
    run = next(sweep.glob("*/result.json")).parent
    assert "a run of a sweep" in shell.refused("algo=gd", f"hydra.run.dir='{run}'", UNTRACKED)
    with pytest.raises(SystemExit, match="the report of another sweep"):
        report_command(other, "--out", sweep / "report")
    assert content(sweep) == before


def test_an_edited_copy_of_the_sources_stays_beside_the_true_one(tmp_path):
    home = on_disk.write_sources(tmp_path, {"a.py": b"ran"})
    (tmp_path / home / "a.py").write_text("edited")
    true = on_disk.write_sources(tmp_path, {"a.py": b"ran"})
    assert [(tmp_path / each / "a.py").read_text() for each in (home, true)] == ["edited", "ran"]

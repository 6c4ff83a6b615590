"""A run is reused only while all that it depended on is unchanged."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from helpers import SERIAL, UNTRACKED, write_method

from shufflevr.support.storage import dependencies

SWEEP = ("-m", "lr=1", "epochs=1", "compiled=false", "hydra.sweep.dir=s", SERIAL, UNTRACKED)
READS = """
import concurrent.futures, importlib, json, os, pathlib, sqlite3
KEY = "FACTOR"
HERE = pathlib.Path(__file__).parent
AT_IMPORT = json.loads((HERE / "at_import.json").read_text())

class Mine(shufflevr.methods.GradientDescent):
    def start(self, problem, w, lr):
        with open("params.json") as file:
            self.factor = json.load(file) * AT_IMPORT * float(os.environ.get(KEY, 1))
        self.factor *= importlib.import_module("by_" + "name").FACTOR
        try:
            self.factor *= float(open("optional.txt").read())
        except FileNotFoundError:
            pass
        if (HERE / "override.txt").exists():
            self.factor = 1.0
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            self.factor *= float(pool.submit(pathlib.Path("threaded").read_text).result())
        self.factor *= sqlite3.connect("table").execute("PRAGMA user_version").fetchone()[0] + 1
        print("started", file=open("log.txt", "a"))

    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, w, order, self.factor * lr)
"""


@pytest.mark.slow
def test_a_change_to_anything_that_a_method_read_runs_it_again(shell):
    (own := shell.folder / "own").mkdir()
    write_method(own, "reads", READS)
    for name in ("table", "log.txt"):
        (shell.folder / name).touch()
    for name, text in {"own/at_import.json": "1", "params.json": "1", "threaded": "1"}.items():
        (shell.folder / name).write_text(text)
    (shell.folder / "by_name.py").write_text("FACTOR = 1")

    def reused(home="own", **options):
        output = shell.run(*SWEEP, f"--config-dir={home}", "algo=reads,gd", **options)
        return int(output.partition(" reused")[0][-1])

    assert (reused(), reused()) == (0, 2)
    edits = {"params.json": "2", "own/at_import.json": "2", "by_name.py": "FACTOR = 0.5"}
    for name, text in (
        edits | {"optional.txt": "2", "threaded": "2", "own/override.txt": ""}
    ).items():
        (shell.folder / name).write_text(text)
        assert reused() == 1, name
    with closing(sqlite3.connect(shell.folder / "table")) as table:
        table.execute("PRAGMA user_version = 1")
    assert reused() == 1
    assert "params.json (checksum" in (shell.folder / "s/report/report.md").read_text()
    (shutil.copytree(own, shell.folder / "other") / "at_import.json").write_text("3")
    assert reused("other") == 1
    assert reused("other", env={"FACTOR": "2"}) == 1
    assert len(list(shell.folder.glob("s/superseded/*"))) == 9


@pytest.mark.slow
def test_the_cached_optimum_follows_a_file_that_the_problem_read(shell):
    (shell.folder / "problem").mkdir()
    (shell.folder / "problem/shifted.yaml").write_text("_target_: shifted.make\n")
    (shell.folder / "shifted.py").write_text(
        "import shufflevr\n"
        "def make(X, y): return shufflevr.LeastSquares(X, y + float(open('shift').read()))"
    )
    optima = []
    for shift in "01":
        (shell.folder / "shift").write_text(shift)
        shell.run("--config-dir=.", "problem=shifted", "algo=gd", "lr=1", "epochs=1", UNTRACKED)
        optima.append(shell.last_run().record.optimal_loss)
    assert optima[0] != optima[1]


def test_a_run_of_another_numpy_is_not_reused(shell, no_figures):
    shell.ok(*SWEEP, "algo=gd")
    (file,) = shell.folder.glob("s/*/result.json")
    record = json.loads(file.read_text())
    record["dependencies"]["package:numpy"] = "1.0"
    file.write_text(json.dumps(record))
    assert "0 reused" in shell.ok(*SWEEP, "algo=gd") and "1 reused" in shell.ok(*SWEEP, "algo=gd")


def test_a_file_that_changes_after_it_was_read_matches_nothing(tmp_path):
    (tmp_path / "reader.py").write_text("open(path).close()")
    (path := tmp_path / "params").write_text("1")
    dependencies.watch_opened_files()
    exec(compile("open(path).close()", str(tmp_path / "reader.py"), "exec"), {"path": path})
    path.write_text("22")
    states = dependencies.files_read_by([tmp_path / "reader.py"], tmp_path)
    assert list(states) == ["file:params"] and not dependencies.are_unchanged(states, tmp_path)

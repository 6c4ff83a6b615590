"""A sweep's folder is enough to run it again."""

import platform
import shlex
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, Shell, small_data, write_method

import shufflevr
from shufflevr import InputError, Logistic, Study, compare
from shufflevr.report.build import build_report

METHOD = """
open("imported", "w").close()
class Mine(shufflevr.methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        from factor import FACTOR
        return super().epoch(problem, w, order, FACTOR * lr)
"""
EXPERIMENT = """# @package _global_
defaults: [common]
tracking: {enabled: false, uri: "postgresql://me:secret@127.0.0.1/db"}
hydra: {mode: MULTIRUN, sweeper: {params: {algo: "mine,sgd"}, grids: {saga: {lr: 1}}}}
"""


@pytest.mark.slow
def test_a_sweep_runs_again_from_its_folder_alone(shell, tmp_path_factory, monkeypatch):
    own = shell.folder / "own"
    (own / "experiment").mkdir(parents=True)
    write_method(own, "mine", METHOD)
    (own / "factor.py").write_text("FACTOR = 3")
    (own / "private.py").write_text("")
    (own / "experiment/paper.yaml").write_text(EXPERIMENT)
    (own / "experiment/common.yaml").write_text("# @package _global_\nepochs: 2\ncompiled: false")
    shell.run(
        "--config-dir", "own", "experiment=paper", "lr=1/(2*L),0.1", "hydra.sweep.dir=s", SERIAL
    )
    referee = Shell(shutil.move(shell.folder / "s", tmp_path_factory.mktemp("referee") / "s"))
    shutil.rmtree(own)
    monkeypatch.chdir(referee.folder)
    files = [file for file in referee.folder.rglob("*") if file.is_file()]
    assert {file.name for file in files if file.suffix == ".py"} == {"mine.py", "factor.py"}
    assert not any(b"secret" in file.read_bytes() for file in files)

    first, page = Study.load("."), (build_report(referee.folder).folder / "report.md").read_text()
    assert len(shufflevr.load(".")) == 12 and not (referee.folder / "imported").exists()
    versions = platform.python_version(), np.__version__, numba.__version__
    assert "Python {}, NumPy {}, Numba {}".format(*versions) in page
    _, *words = shlex.split(page.splitlines()[-1])
    assert "0 reused, 4 run now" in referee.run(*words, download=None)
    assert Study.load("again").best.equals(first.best)


@pytest.mark.slow
def test_another_sweeper_keeps_the_code_too(shell):
    write_method(shell.folder, "foreign", "class Mine(shufflevr.methods.GradientDescent): pass")
    keys = ("algo=foreign", "lr=1,2", "epochs=99", "stop_residual=0.1", "compiled=false", UNTRACKED)
    output = shell.ok("-m", "hydra/sweeper=basic", "--config-dir=.", *keys, SERIAL)
    (copy,) = shell.folder.glob("multirun_sweeps/*/sources/*/*")
    assert copy.name == "foreign.py"
    assert all(f"score {run['epochs']}\n" in output for run in shell.results().values())


@pytest.mark.slow
def test_a_saved_study_keeps_its_script_as_it_was_run(tmp_path):
    write_method(tmp_path, "mine", METHOD)
    (tmp_path / "factor.py").write_text("FACTOR = 3")
    (tmp_path / "script.py").write_text(
        "import mine, shufflevr as s\n"
        "study = s.compare(s.Logistic(*s.load_data('digits')), [mine.Mine()], 1, compiled=False)\n"
        "open('factor.py', 'w').close()\n"
        "study.save('saved')"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    copies = {file.name: file.read_text() for file in tmp_path.glob("saved/sources/*/*")}
    assert set(copies) == {"script.py", "mine.py", "factor.py"} and copies["factor.py"]


def test_a_saved_study_opens_as_it_was(tmp_path, no_figures):
    problem, entries = Logistic(*small_data()), {"a/b": "sgd", "a:b": {"method": "sgd", "m": 5}}
    keys = {"epochs": np.int64(2), "rerun_epochs": np.int64(3), "labels": {"a:b": "B"}}
    study = compare({"=é": problem}, entries, [0.1, "1/L"], 2, **keys)
    for _ in range(2):
        study.save(tmp_path / "s")
    Study.load(tmp_path / "s").save(tmp_path / "copy")
    for folder in (tmp_path / "s", tmp_path / "copy"):
        again = Study.load(folder)
        assert again.best.equals(study.best) and shufflevr.load(folder).equals(study.runs)
        assert (folder / "report/summary.tex").read_text() == study.latex()
    run = study.runs.query("best").iloc[-1]
    assert problem.loss(np.load(folder / run.run / "weights.npy")) == pytest.approx(run.loss)
    with pytest.raises(InputError, match="holds another study"):
        compare(problem, ["sgd"], 1, epochs=1).save(tmp_path / "s")

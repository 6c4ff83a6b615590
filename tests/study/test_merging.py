"""One study from several folders."""

import sys

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, content, small_data, write_method

import shufflevr
from shufflevr import Logistic, Study, compare
from shufflevr.cli.commands import rebuild

pytestmark = pytest.mark.usefixtures("no_figures")
SCALED = """
from pathlib import Path
class Mine(shufflevr.Method):
    def epoch(self, problem, w, order, lr):
        return w - {} * float(Path("factor.txt").read_text()) * lr * problem.gradient(w)
"""


def sweep(shell, name, *words):
    shell.ok("-m", f"name={name}", "epochs=2", "compiled=false", *words, UNTRACKED, SERIAL)
    return shell.folder / "multirun_sweeps" / name


def test_merged_folders_equal_one_sweep_over_all_their_runs(shell, monkeypatch):
    a = sweep(shell, "a", "algo=gd,sgd", "lr=0.1,1", "seed=0,1", "report.criterion=final")
    b = sweep(shell, "b", "algo=gd,sgd", "lr=0.1,1", "seed=1,2")
    whole = sweep(shell, "c", "algo=gd,sgd", "lr=0.1,1", "seed=0,1,2", "report.criterion=final")
    before, merged = content(shell.folder / "multirun_sweeps"), Study.load([a, b])
    assert len(merged.results) == 12 and repr(merged) == repr(Study.load(whole))
    merged.save(shell.folder / "saved")
    assert Study.load(shell.folder / "saved").best.equals(merged.best)

    monkeypatch.setattr(sys, "argv", ["shufflevr-report", str(a), str(b)])
    with pytest.raises(SystemExit, match="Add --out"):
        rebuild.main()
    sys.argv += ["--out", str(a / "report")]
    with pytest.raises(SystemExit, match="report of another sweep"):
        rebuild.main()
    sys.argv[-1] = str(shell.folder / "out")
    rebuild.main()
    assert (shell.folder / "out/summary.tex").read_text() == merged.latex()
    assert content(shell.folder / "multirun_sweeps") == before


def test_other_data_under_one_name_is_another_problem(shell):
    folders = []
    for seed in (0, 1):
        np.savez(shell.folder / "d.npz", **dict(zip("Xy", small_data(seed=seed), strict=True)))
        words = "dataset=file", "dataset.path=d.npz", "algo=gd", "lr=1", f"seed=0,{seed + 1}"
        folders.append(sweep(shell, f"s{seed}", *words))
    merged = Study.load(folders)
    assert merged.best.seeds.tolist() == [2, 2] and merged.best.problem.nunique() == 2
    assert len(merged.results) == merged.runs.run.nunique() == 4


@pytest.mark.slow
@pytest.mark.parametrize(("code", "factor"), [(2, 1), (1, 2)])
def test_other_code_or_another_file_that_it_reads_is_another_method(shell, code, factor):
    for seed, values in enumerate([(1, 1), (code, factor)]):
        write_method(shell.folder, "mine", SCALED.format(values[0]))
        (shell.folder / "factor.txt").write_text(str(values[1]))
        words = "--config-dir=.", "algo=mine", "lr=1", "epochs=2", "compiled=false"
        shell.run("-m", *words, f"seed={seed}", f"name=s{seed}", UNTRACKED, SERIAL)
    merged = Study.load(sorted((shell.folder / "multirun_sweeps").iterdir()))
    assert merged.best.seeds.tolist() == [1, 1] and merged.best.method.nunique() == 2


def test_reruns_of_different_lengths_are_not_averaged(shell):
    a = sweep(shell, "a", "algo=sgd", "lr=0.1", "seed=0", "rerun_epochs=3")
    b = sweep(shell, "b", "algo=sgd", "lr=0.1", "seed=1", "rerun_epochs=5")
    assert Study.load([a, b]).best.loss.tolist() == Study.load(a).best.loss.tolist()


def test_saved_studies_share_a_row_only_if_all_their_code_is_ours(tmp_path):
    class Mine(shufflevr.methods.Sgd):
        pass

    for seed in (0, 1):
        problem = Logistic(*small_data())
        study = compare(problem, ["sgd", Mine()], 0.1, [seed], epochs=2, compiled=False)
        study.save(tmp_path / str(seed))
    assert Study.load([tmp_path / "0", tmp_path / "1"]).best.seeds.tolist() == [2, 1, 1]

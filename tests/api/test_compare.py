"""Studies in Python."""

import os
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, small_data

import shufflevr
from shufflevr import InputError, Logistic, Study, compare, load_data, methods

PROBLEM = Logistic(*small_data(n=60, density=1))


@pytest.mark.slow
def test_compare_and_the_same_sweep_agree(shell, no_figures):
    keys = ("algo=adj_sarah,rr_svrg,sgd", "lr=0.01/L,0.005/L", "seed=0,1", "epochs=3", "widen=2")
    shell.ok("-m", *keys, "rerun_epochs=4", "rerun_seeds=3", "hydra.sweep.dir=s", SERIAL, UNTRACKED)
    sweep = Study.load(shell.folder / "s")
    ours = compare(
        {"digits": Logistic(*load_data("digits"))},
        ["adj_sarah", "rr_svrg", "sgd"],
        lr=["0.01/L", "0.005/L"],
        seeds=2,
        epochs=3,
        widen=2,
        rerun_epochs=4,
        rerun_seeds=3,
    )
    assert ours.latex() == sweep.latex() == (shell.folder / "s/report/summary.tex").read_text()
    assert list(ours.best.lr) == pytest.approx(list(sweep.best.lr)) and repr(ours) == repr(sweep)
    assert len(ours.runs) == len(sweep.runs) and ours.runs.bundle.max() == 2
    assert ours.runs.best.sum() == sweep.runs.best.sum() == 3 * 3 * 5
    table = shufflevr.load(shell.folder / "s")
    drawn = [figure.axes[0] for figure in (sweep.plot(), shufflevr.plot(table), ours.plot())]
    for axes in drawn:
        assert axes.lines[2].get_ydata() == pytest.approx(drawn[0].lines[2].get_ydata())
        assert len(axes.collections) == 3
    assert len(shufflevr.plot(table[table.algo == "sgd"]).axes[0].lines) == 1
    assert len(shufflevr.plot(ours.runs).axes[0].lines) == 3


def test_compare_needs_no_hydra_mlflow_or_folder(tmp_path):
    script = (
        "import sys; from shufflevr import *;"
        "compare(Logistic(*load_data('synthetic', n=9)), ['gd'], compiled=False).latex();"
        "print(*{'hydra', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b""
    assert not list(tmp_path.iterdir())


def test_grids_and_tests_by_name_and_two_settings_of_one_method():
    settings = [methods.Smg(0.1), methods.Smg(0.9), "gd"]
    keys = {"lr": {"smg": np.array([0.1, 0.01]), "gd": 2}, "epochs": 2, "compiled": False}
    study = compare(PROBLEM, settings, seeds=[4], test=PROBLEM, **keys)
    assert list(study.best.method) == ["SMG, beta=0.1", "SMG, beta=0.9", "GD"]
    assert study.best.lr[2] == 2 and "test_accuracy" in study.best
    assert list(compare(PROBLEM, settings, tune=["algo.beta"], **keys).best.method) == ["SMG", "GD"]
    named = compare({"<a>": PROBLEM, "b": PROBLEM}, {"x": "gd", "y": "gd"}, 1, 1, epochs=1)
    assert list(named.best.method) == list("xyxy") and "<td>&lt;a&gt;" in named._repr_html_()


def test_labels_that_are_numbers_and_a_step_that_is_listed_twice():
    study = compare(PROBLEM, {0.5: "gd"}, {0.5: [1, 1.0]}, seeds=2, epochs=1, compiled=False)
    assert list(study.best.method) == ["0.5"] and study.runs.run.nunique() == 2


def test_a_plot_says_what_it_cannot_show(warned):
    study = compare(PROBLEM, ["gd"], 1, seeds=1, epochs=2, compiled=False)
    with pytest.raises(InputError, match="No run has more than 2 epochs"):
        study.plot(first_epoch=3)
    with pytest.raises(InputError, match=r"^ylim.*two limits"):
        study.plot(ylim={"loss": [1]})
    study.plot(metrics=["test_loss"])
    assert "no run has test_loss" in warned()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"epoch": 3}, "Did you mean 'epochs'"),
        ({"lr": {"gd": [1], "sgdd": [1]}}, "Did you mean 'sgd'"),
        ({"lr": {"gd": [1]}}, "no step sizes for sgd"),
        ({"methods": ["gd", "gd"]}, "listed twice"),
        ({"methods": {"a": {"sampler": "iid"}}}, "entry a names no method"),
        ({"methods": {"a": {"method": "sgd", "seed": 1}}}, "key of an entry 'seed'"),
        ({"rerun_seeds": 0}, "rerun_seeds"),
        ({"methods": [{"method": "gd", "lr": lr} for lr in (1, 2)]}, "listed twice"),
        ({"tune": "stop_residual"}, "no setting of a method"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"seeds": 0}, "seeds must be"),
        ({"rerun_best": "ideal"}, "gd has no kernel"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        compare(PROBLEM, **{"methods": ["gd", "sgd"]} | keys)


def test_load_data(tmp_path):
    (tmp_path / "a.csv").write_text("size,target\n1,2.5\n2,3.5\n3,4\n4,5\n")
    X, y = load_data(tmp_path / "a.csv", regression=True, intercept=True)
    assert X.tolist() == [[1, 1], [2, 1], [3, 1], [4, 1]] and list(y) == [2.5, 3.5, 4, 5]
    parts = [load_data("digits", test_fraction=0.2, part=part)[0] for part in ("train", "test")]
    assert [len(X) for X in parts] == [1438, 359] and np.linalg.norm(parts[1][0]) == pytest.approx(
        1
    )
    for name, keys, words in (
        ("a9", {}, "'a9a'"),
        ("digits", {"normalise": 1}, "dataset.normalize"),
    ):
        with pytest.raises(InputError, match=f"Did you mean .?{words}"):
            load_data(name, **keys)


@pytest.mark.slow
def test_the_notebook_is_stored_without_outputs_and_runs(data_dir, tmp_path):
    import nbclient
    import nbformat

    assert (data_dir / "a9a").exists()  # or it would be downloaded
    notebook = nbformat.read(ROOT / "examples/compare.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = {kind for output in outputs for kind in output.get("data", ())}
    assert {"text/html", "image/png"} <= shown and "Ours &" in str(outputs)
    assert len(list(tmp_path.glob("outputs/*/*/result.json"))) == 1
    assert "NumPy" not in str([output.get("text") for output in outputs])


def test_an_entry_has_keys_of_its_own():
    entries = {
        "RR": "sgd",
        "SO": {"method": "sgd", "sampler": "shuffle_once", "lr": [0.2]},
        "iid": {"method": methods.Sgd(), "sampler": "iid", "epochs": 1, "init": np.ones(10)},
    }
    study = compare(PROBLEM, entries, {"RR": 0.1, "iid": 0.3}, seeds=[3], max_passes=2)
    assert list(study.best.method) == list(entries) and list(study.best.lr) == [0.1, 0.2, 0.3]
    alone = [
        shufflevr.solve(PROBLEM, "sgd", seed=3, **keys).history["loss"][-1]
        for keys in (
            {"lr": 0.1, "epochs": 2},
            {"lr": 0.2, "epochs": 2, "sampler": "shuffle_once"},
            {"lr": 0.3, "epochs": 1, "sampler": "iid", "init": 1},
        )
    ]
    assert list(study.best.loss) == pytest.approx(alone, rel=1e-12)


@pytest.mark.slow
def test_two_processes_give_the_numbers_of_one():
    class Hinge(shufflevr.LinearModel):
        convex, curvature = True, 2.0

        def row_loss(self, margin, label):
            return max(0.0, 1 - label * margin) ** 2

        def row_slope(self, margin, label):
            return -2 * label * max(0.0, 1 - label * margin)

    class Marked(methods.Sgd):
        def diagnostics(self, problem, w):
            if abs(w).max() > 50:
                raise OverflowError
            return {"process": os.getpid()}

    problems = {"logistic": PROBLEM, "hinge": Hinge(*small_data(n=60, density=1))}
    keys = {"epochs": 3, "widen": 1, "rerun_seeds": 3}
    one, two = (
        compare(problems, ["rr_svrg", Marked()], ["auto", 0.01, 1e3], 2, n_jobs=n_jobs, **keys).runs
        for n_jobs in (1, 2)
    )
    assert os.getpid() in set(one.process) - set(two.process) and "failed" in set(two.status)
    assert not any(psutil.pid_exists(int(process)) for process in two.process.dropna())
    assert one.drop(columns=["seconds", "process"]).equals(two.drop(columns=["seconds", "process"]))


def test_what_cannot_be_sent_to_a_process_is_named():
    method = methods.Sgd()
    method.lock = threading.Lock()
    with pytest.raises(InputError, match=r"lock.*Use n_jobs=1"):
        compare(PROBLEM, [method], 1, n_jobs=2)


def test_compare_gives_no_warning_on_a_short_run_that_is_still_converging(warned):
    problem = shufflevr.Logistic(*shufflevr.load_data("digits"))
    study = shufflevr.compare(problem, ["gd"], lr=1, seeds=1, epochs=2, progress=False)
    left = study.runs.loss_residual
    assert left.iloc[-1] > 0.01 * left.iloc[0] and not warned()

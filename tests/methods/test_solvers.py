"""Solvers that have a loop of their own."""

import time
import warnings

import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, relative_error, small_data
from threadpoolctl import threadpool_info

import shufflevr
from shufflevr import (
    MLP,
    InputError,
    LeastSquares,
    Logistic,
    Multinomial,
    Solver,
    Study,
    compare,
    solve,
)

X, y = small_data(n=60, density=1)
P, CLASSES = Logistic(X, y), np.arange(60) % 3


class Scripted(Solver):
    def __init__(self, script):
        self.script = script

    def run(self, problem, w, log):
        self.script(problem, w, log)


def descend(problem, w, log):
    while True:
        w = w - 2 * problem.gradient(w)
        log(w)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        *(
            (name, problem)
            for name in ("lbfgs", "sklearn_saga")
            for problem in (
                P,
                Logistic(X, y, lam=0),
                Logistic(*small_data(n=60), lam=0.003),
                LeastSquares(X, y + X[:, 1]),
                Multinomial(X, CLASSES),
            )
        ),
        ("sklearn_saga", Logistic(X, y, lam=0.01, l1=0.01)),
        ("sklearn_saga", Logistic(X, y, lam=0, l1=0.01)),
    ],
)
def test_solvers_reach_our_optimum_without_a_warning(name, problem):
    with warnings.catch_warnings(action="error"):
        result = solve(problem, name, epochs=400)
    assert relative_error(result.weights, problem.optimum().weights) < 1e-6
    assert (result.lr, result.path, result.obstacle) == (None, None, None) and "lr" not in repr(
        result
    )


def test_sagas_points_are_fits_of_that_many_epochs_from_the_start():
    far, near = (solve(P, "sklearn_saga", init=init, epochs=20).history for init in (50, 0))
    assert list(near["grad_evals"]) == list(60 * near["epoch"]) and near["epoch"][-1] == 20
    assert far["loss"][1] > 10 * near["loss"][1]
    assert solve(P, "sklearn_saga", max_passes=9.5).history["grad_evals"][-1] == 600


@pytest.mark.parametrize(
    ("name", "problem", "keys", "words"),
    [
        ("lbfgs", Logistic(X, y, l1=0.1), {}, "smooth objective"),
        ("lbfgs", shufflevr.from_gradients(lambda w, i: w, 2, 2), {}, "needs the problem's loss"),
        ("lbfgs", P, {"batch": 4}, "takes no batch"),
        ("lbfgs", P, {"m": 4}, "takes no inexact mode"),
        ("sklearn_saga", MLP(X, y), {}, "knows only"),
        ("sklearn_saga", LeastSquares(X, y, l1=0.1), {}, "no l1 penalty"),
        ("sklearn_saga", LeastSquares(X, y), {"init": 1}, "starts at 0"),
        ("sklearn_saga", Multinomial(X, y > 0), {}, "three or more"),
        ("sklearn_saga", Multinomial(X, CLASSES, classes=4), {}, "none of them empty"),
    ],
)
def test_what_a_solver_cannot_do_is_refused(name, problem, keys, words):
    with pytest.raises(InputError, match=words):
        solve(problem, name, **keys)


@pytest.mark.parametrize(
    "keys",
    [{"epochs": 7, "log_every": 3}, {"max_passes": 4.5}, {"stop_residual": 0.01}, {"epochs": 0}],
)
def test_gradient_descent_as_a_solver_has_the_history_of_the_method(keys):
    own, ours = solve(P, Scripted(descend), **keys), solve(P, "gd", lr=2, **keys)
    assert np.array_equal(own.weights, ours.weights) and own.epochs == ours.epochs
    for name in ("epoch", "grad_evals", "loss", "loss_residual", "grad_norm_sq"):
        assert np.array_equal(own.history[name], ours.history[name])


def test_a_solvers_clock_stops_while_we_score_and_it_has_one_thread():
    def script(problem, w, log):
        # Microsoft's OpenMP, as Wine has it, reports the number of cores whatever is set.
        assert {p["num_threads"] for p in threadpool_info() if p["prefix"] != "vcomp"} == {1}
        log(w)
        log(w + 1e-9, seconds=70.0, grad_evals=7)
        w += 5  # after its last point

    result = solve(P, Scripted(script), on_epoch=lambda *_: time.sleep(0.3), optimum=False)
    assert result.history["seconds"][2] == 70 and result.history["grad_evals"][2] == 7
    assert list(result.weights) == [1e-9] * 10
    slow = solve(P, Scripted(descend), epochs=3, on_epoch=lambda *_: time.sleep(0.3))
    assert slow.history["seconds"][-1] < 0.3


def stubborn(problem, w, log):
    for point in (w, w * np.nan, w):
        try:
            log(point)
        except Exception:
            continue


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (lambda problem, w, log: 1 / 0, "ZeroDivisionError"),
        (lambda problem, w, log: None, "Scripted.run never called log"),
        (lambda problem, w, log: log(w[1:]), "point 1: w must hold one number for each of the 10"),
        (lambda problem, w, log: log(w, seconds=-1), "seconds must be"),
        (stubborn, "point 2: w[0] is nan"),
    ],
)
def test_a_solver_that_goes_wrong_is_one_failed_run(script, words, warned):
    study = compare(P, [Scripted(script), "gd"], [1, 2], 1, epochs=3)
    assert list(study.best.note) == ["failed", ""] and words in warned()
    assert "Scripted & failed" in study.latex()


def test_a_solver_that_states_no_count_has_no_curve_against_passes(tmp_path, warned):
    silent = Scripted(lambda problem, w, log: descend(P, w, log))
    study = compare(P, [silent, "gd"], 2, 2, max_passes=5, target=0.05, against="n")
    assert "Scripted states no count" in warned()
    for x, count in (("passes", 1), ("epochs", 2)):
        assert len(study.plot(x=x).axes[0].lines) == count
    assert np.isnan(study.best.passes[0]) and study.best.loss[0] == study.best.loss[1]
    study.save(tmp_path)
    assert Study.load(tmp_path).best.equals(study.best)
    assert "missed" not in (tmp_path / "report/report.md").read_text()


def test_a_study_runs_it_once_per_seed_and_gives_it_no_step():
    keys = {"batch": 2, "sampler": "iid", "epochs": 4, "widen": 1, "rerun_best": "literal"}
    study = compare(P, ["lbfgs", "sgd"], {"sgd": [1, 0.1]}, 2, compiled=False, **keys)
    runs = study.runs.query("algo == 'lbfgs'")
    assert runs.run.nunique() == 2 and runs.best.all() and runs[["lr", "batch"]].isna().all().all()
    for figure in (
        study.plot(x="seconds"),
        shufflevr.plot(runs),
        shufflevr.plot(solve(P, "lbfgs")),
    ):
        assert figure.legends[0].texts[0].get_text() == "L-BFGS"
    assert "L-BFGS & -- &" in study.latex() and not study.best.at_edge[0]


@pytest.mark.slow
def test_in_a_command_a_sweep_and_mlflow(shell):
    output = shell.ok("algo=lbfgs", UNTRACKED)
    assert "L-BFGS\n" in output and "Step" not in output and "Warning" not in output
    assert "takes no batch" in shell.refused("algo=lbfgs", "batch=2", UNTRACKED)
    keys = ("-m", f"--config-dir={ROOT / 'examples'}", "algo=lbfgs,sklearn_saga,cg,rr_svrg", SERIAL)
    keys += ("seed=0,1", "epochs=4", "sampler=rr,iid", "hydra.sweep.dir=s")
    assert "14 run now" in (output := shell.ok(*keys, "lr=0.1,0.01"))
    assert "NumPy" not in output and "10 reused, 4 run now" in shell.ok(*keys, "lr=0.1,0.03")
    names = {run.info.run_name for run in shell.mlflow()[1]}
    assert any("lbfgs" in name for name in names) and not any("None" in name for name in names)
    best = Study.load(shell.folder / "s").best
    assert list(best.method[:3]) == ["L-BFGS", "scikit-learn SAGA", "CG"]


def test_a_count_that_stands_still_is_no_count_and_ends_the_run():
    def once(problem, w, log):
        problem.gradient(w)
        own = Logistic(*problem.data())
        descend(own, w, log)

    def stuck(problem, w, log):
        for _ in range(1000):
            log(w)

    def ends_plainly(problem, w, log):
        log(w + 0.01, grad_evals=60)
        log(w + 0.01)

    result = solve(P, Scripted(once), max_passes=5)
    assert "grad_evals" not in result.history and result.epochs == 5
    assert solve(P, Scripted(stuck), max_passes=5).epochs < 1000
    assert list(solve(P, Scripted(ends_plainly)).history["grad_evals"]) == [0, 60, 60]


def test_log_every_skips_no_more_than_it_says_and_a_long_fit_is_noted():
    epochs = solve(P, "sklearn_saga", epochs=40, log_every=10).history["epoch"]
    assert list(epochs // 10) == [0, 1, 2, 3, 4]
    long = Scripted(lambda problem, w, log: log(P.optimum().weights, grad_evals=60_000))
    note = compare(P, [long], seeds=1, max_passes=20).best.note[0]
    assert note == "ran 1000 passes, against max_passes=20"


def test_scikit_learns_points_are_close_and_end_where_it_stopped():
    result = solve(Logistic(*small_data(n=20), lam=0.3), "sklearn_saga", epochs=500)
    epochs = result.history["epoch"]
    assert (np.diff(epochs) <= np.maximum(1, 0.05 * epochs[:-1])).all()
    assert 40 < result.epochs < 500 and list(result.history["grad_evals"]) == list(20 * epochs)

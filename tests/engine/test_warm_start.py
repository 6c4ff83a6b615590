"""`init` from a file, and what counts as diverged."""

import json

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED

import shufflevr
from shufflevr import InputError, Logistic, Optimum, from_gradients, solve

P = Logistic(*shufflevr.load_data("digits"))


def test_sgd_from_the_optimum_has_not_diverged_unless_it_passes_the_default_start(warned):
    best = P.optimum().weights
    noisy = solve(P, "sgd", lr=0.01, epochs=2, init=best)
    assert noisy.history["loss"][-1] > noisy.history["loss"][0]
    assert noisy.status == "finished" and not warned()
    wild = solve(P, "sgd", lr=30, epochs=2, init=best)
    assert np.log(2) < wild.history["loss"][-1] < np.inf and wild.status == "diverged"


@pytest.mark.parametrize(
    ("lr", "limit", "status"),
    [(30, np.inf, "finished"), (0.01, 0.1, "diverged"), (1e6, np.inf, "diverged")],
)
def test_diverged_above_is_the_limit_for_a_finite_run(lr, limit, status):
    assert solve(P, "sgd", lr=lr, epochs=2, diverged_above=limit).status == status


@pytest.mark.parametrize("limit", [np.nan, "high", True, -np.inf])
def test_diverged_above_must_be_a_loss(limit):
    with pytest.raises(InputError, match="a loss or inf"):
        solve(P, diverged_above=limit)


def test_an_optimum_of_a_problem_without_a_loss_gives_the_distance():
    problem = from_gradients(lambda w, i: w - i, n=3, d=1)
    keys = {"lr": 0.3, "optimum": Optimum(np.ones(1), 0.0, np.zeros(1))}
    run = solve(problem, "rr_svrg", **keys)
    assert run.status == "finished" and run.history["distance_sq"][-1] < 1e-20
    assert "no loss" in run.no_residual
    with pytest.raises(InputError, match="needs the problem's loss"):
        solve(problem, "rr_svrg", stop_residual=1e-3, **keys)


def test_a_run_starts_from_a_folder_or_a_file(shell, no_figures):
    common = "algo=gd", "lr=1", "epochs=2", UNTRACKED
    shell.ok(*common, "hydra.run.dir=first", "diverged_above=inf")
    stored = json.loads((shell.folder / "first/result.json").read_text())
    assert stored["config"]["diverged_above"] == "inf"
    whole = solve(P, "gd", lr=1, epochs=4).weights
    for k, init in enumerate(["first", "first/weights.npy"]):
        shell.ok(*common, f"init={init}", f"hydra.run.dir=next{k}")
        np.testing.assert_allclose(np.load(shell.folder / f"next{k}/weights.npy"), whole)
        again = solve(P, "gd", lr=1, epochs=2, init=shell.folder / init)
        np.testing.assert_allclose(again.weights, whole)


def test_a_diverged_run_is_no_start(shell, no_figures):
    shell.ok("algo=gd", "lr=1000", "epochs=2", "hydra.run.dir=first", UNTRACKED)
    assert "has diverged" in shell.refused("init=first", UNTRACKED)


def test_a_sweep_runs_again_once_its_start_is_edited(shell, no_figures):
    words = "-m", "algo=gd", "lr=1", "epochs=1", "init=w.npy", UNTRACKED, SERIAL
    for value, reused in ((0.1, 0), (0.1, 1), (0.2, 0)):
        np.save(shell.folder / "w.npy", np.full(64, value))
        assert f"{reused} reused" in shell.ok(*words)


def test_a_start_that_is_no_array_of_weights_is_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    np.save(tmp_path / "short.npy", np.zeros(3))
    for name in ("pickled.npy", "absent.npy", "."):
        with pytest.raises(InputError, match="nor the folder of one run"):
            solve(P, init=tmp_path / name)
    with pytest.raises(InputError, match="each of the 64 weights"):
        solve(P, init=tmp_path / "short.npy")

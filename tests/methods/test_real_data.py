"""The published data sets, found through SHUFFLEVR_DATA."""

import gzip
from functools import cache

import numpy as np
import pytest
from helpers import UNTRACKED, arrays, load, relative_error

from shufflevr import InputError, LeastSquares, Logistic, solve
from shufflevr.methods.solvers import logistic_regression
from shufflevr.problems.linear.matrix import to_matrix

pytestmark = pytest.mark.slow

# P* with unit rows, |w*|, and P* unscaled, from an independent Newton solver.
OPTIMA = {
    "w8a": (0.396997010014365, 4.463602374043, 0.261373927956635),
    "ijcnn1": (0.398828843646867, 3.615471162783, 0.370434161290418),
    "fashion_mnist": (0.460624454002811, 4.083068471292, 0.234857893393699),
}
POSITIVE = {"fashion_mnist": [*range(5, 10)], "news20": [*range(11, 21)]}


@cache
def named(name, data_dir, normalize="rows"):
    data = load(
        name=name, data_dir=data_dir, normalize=normalize, positive=POSITIVE.get(name)
    ).train
    return data, Logistic(data.rows, data.y)


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optima_are_the_known_ones(name, data_dir):
    best, unscaled = (named(name, data_dir, scaling)[1].optimum() for scaling in ("rows", "none"))
    found = (best.loss, np.linalg.norm(best.weights), unscaled.loss)
    assert found == pytest.approx(OPTIMA[name], abs=1e-12, rel=0)


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("method", ["adj_sarah", "rr_sarah", "rr_svrg"])
def test_the_papers_problems_are_solved_to_machine_precision(name, method, data_dir):
    history = solve(named(name, data_dir)[1], method, lr=0.1, epochs=25).history
    assert history["grad_norm_sq"][-1] <= 1e-26 and 0 <= history["loss_residual"][-1] < 1e-24


@pytest.mark.parametrize("name", ["w8a", "news20"])
def test_the_optimum_agrees_with_scikit_learn(name, data_dir):
    data, problem = named(name, data_dir)
    peer = logistic_regression(problem.n, 0.01, solver="newton-cg", tol=1e-13)
    best = problem.optimum()
    assert relative_error(best.weights, peer.fit(to_matrix(data.rows), data.y).coef_[0]) < 1e-9
    assert best.gradient @ best.gradient < 1e-30


@pytest.mark.parametrize("method", ["adj_sarah", "rr_svrg"])
@pytest.mark.parametrize("lr", [1.0, 0.01])
def test_a_real_epoch_matches_the_plain_path(method, lr, data_dir):
    problem = named("w8a", data_dir)[1]
    fast, plain = (solve(problem, method, lr=lr, epochs=1, compiled=c) for c in (True, False))
    assert relative_error(fast.weights, plain.weights) < 1e-10


def test_diag_stays_at_the_optimum(data_dir):
    history = solve(named("ijcnn1", data_dir)[1], "diag", lr=30, epochs=100).history
    assert history["grad_norm_sq"][50:].max() < 1e-26


@pytest.mark.parametrize("name", ["a9a", "heart_scale"])
def test_auto_makes_steady_progress_on_unscaled_data(name, data_dir, shell):
    shell.ok("dataset=file", f"dataset.path='{data_dir / name}'", UNTRACKED)
    every_fifth = shell.last_run().history["loss_residual"][::5]
    assert (np.diff(every_fifth) < 0).all() and every_fifth[-1] < 1e-4


def test_regression_keeps_its_labels(data_dir, shell):
    path = data_dir / "housing_scale"
    shell.ok("dataset=file", f"dataset.path='{path}'", "problem=least_squares", UNTRACKED)
    X, y = arrays(load(path, regression=True).train)
    w = np.linalg.solve(X.T @ X / 506 + 0.01 * np.eye(13), X.T @ y / 506)
    assert y.max() == 50
    assert shell.last_run().record.optimal_loss == pytest.approx(
        np.mean((X @ w - y) ** 2) / 2 + 0.005 * w @ w
    )


def test_the_samples_of_the_format(data_dir):
    classes = data_dir / "format/svmlight_classification.txt"
    with pytest.raises(InputError, match="more than two labels: 1, 2, 3, 4"):
        load(classes)
    X, y = arrays(load(classes, positive=[1, 2]).train)
    assert X.shape == (4, 21) and (X[0, 10], X[3, 1]) == (-5.2, 1.234567890123456e10)
    assert list(y) == [1, 1, -1, -1]
    with pytest.raises(InputError, match=r"line 2.*Multi-label"):
        load(data_dir / "format/svmlight_multilabel.txt")


def test_a_named_file_is_known_by_its_content(data_dir, tmp_path):
    published = (data_dir / "w8a").read_bytes()
    (tmp_path / "w8a.gz").write_bytes(gzip.compress(published, 1))
    assert load(name="w8a", data_dir=tmp_path).digest == load(name="w8a", data_dir=data_dir).digest
    (tmp_path / "w8a").write_bytes(published.replace(b"-1", b"+1", 1))
    with pytest.raises(InputError, match="not the published w8a file"):
        load(name="w8a", data_dir=tmp_path)


@pytest.mark.parametrize("name", ["w8a", "a9a"])
def test_grab_ends_below_reshuffled_sgd_at_the_same_step(name, data_dir):
    grab, sgd = (
        solve(named(name, data_dir)[1], method, lr=0.01, epochs=15).history["loss_residual"]
        for method in ("grab", "sgd")
    )
    assert grab[-5:].max() < sgd[-5:].min()


def test_mushrooms_and_a9a_are_the_published_files(data_dir):
    assert len(named("mushrooms", data_dir)[0].y) == 8124
    assert (named("a9a", data_dir)[0].y > 0).sum() == 7841


def test_svrg_bb_stays_at_its_rounding_floor(data_dir):
    data = load(name="mushrooms", data_dir=data_dir, normalize="rows").train
    problem = LeastSquares(data.rows, data.y, 1e-4)
    for seed in range(3):
        errors = solve(problem, "svrg_bb", lr=0.1, epochs=400, seed=seed).history["grad_norm_sq"]
        assert errors[np.argmax(errors < 1e-26) :].max() < 1e-22

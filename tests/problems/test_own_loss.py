"""A loss that the user writes as two functions of a margin."""

import copy
import math
import runpy
from fractions import Fraction

import numpy as np
import pytest
from helpers import ROOT, UNTRACKED, relative_error, small_data
from made_runs import bundle
from sklearn.svm import LinearSVC

from shufflevr import InputError, LinearModel, Logistic, solve

pytestmark = pytest.mark.slow  # it compiles the kernels anew, for other types

SquaredHinge = runpy.run_path(str(ROOT / "examples/squared_hinge.py"))["SquaredHinge"]
Cauchy = runpy.run_path(str(ROOT / "examples/cauchy.py"))["Cauchy"]
X, y = small_data(n=60, density=1)


class MyLogistic(LinearModel):
    convex, curvature = True, 0.25

    def row_loss(self, margin, label):
        return np.logaddexp(0.0, -label * margin)

    @staticmethod
    def row_slope(margin, label):
        return -label / (1 + math.exp(label * margin))


@pytest.mark.parametrize(
    ("method", "keys", "path"),
    [
        ("adj_sarah", {}, "kernel"),
        ("saga", {"l1": 0.01}, "kernel"),
        ("prox_dfinito", {"l1": 0.01}, "kernel"),
        ("page", {}, "as_written"),
    ],
)
def test_an_own_loss_gives_what_the_built_in_loss_gives(method, keys, path):
    mine, built_in = (kind(X, y, "L/n", **keys) for kind in (MyLogistic, Logistic))
    ours, theirs = (solve(p, method, lr="0.1/L", epochs=5) for p in (mine, built_in))
    plain = solve(mine, method, lr="0.1/L", epochs=5, compiled=False)
    assert ours.path == path and (mine.L, mine.mu) == (built_in.L, built_in.mu)
    assert max(relative_error(r.weights, theirs.weights) for r in (ours, plain)) < 1e-12
    assert ours.history["loss_residual"] == pytest.approx(theirs.history["loss_residual"], rel=1e-7)


def test_lanes_give_the_plain_runs():
    problem = SquaredHinge(X, y)
    for result in bundle(problem, "rr_svrg", [0.3, 0.1], epochs=30):
        plain = solve(problem, "rr_svrg", lr=result.lr, epochs=30, init=0.5, compiled=False)
        assert relative_error(result.weights, plain.weights) < 1e-12
        residuals = [run.history["loss_residual"][:15] for run in (result, plain)]
        assert residuals[0] == pytest.approx(residuals[1], rel=1e-5)


def test_the_optimum_is_liblinears_and_auto_reaches_it():
    problem = SquaredHinge(4 * X, y, 0.1)
    peer = LinearSVC(
        C=1 / (2 * 60 * 0.1), fit_intercept=False, dual=True, tol=1e-12, max_iter=10**5
    )
    assert relative_error(problem.optimum().weights, peer.fit(4 * X, y).coef_[0]) < 1e-8
    assert solve(problem, "rr_svrg", epochs=150).history["loss_residual"][-1] < 1e-28
    with pytest.raises(InputError, match="closed form"):
        solve(problem, arithmetic="ideal")


@pytest.mark.parametrize("distance", [10, 1e-2, 1e-4, 1e-7, 1e-11])
def test_the_residual_has_the_stated_precision(distance):
    problem = SquaredHinge(4 * X, y)
    best = problem.optimum()
    w = best.weights + distance * np.random.default_rng(0).normal(size=10)

    def exact(w):
        w = np.array([*map(Fraction, w)])
        margins = np.vectorize(Fraction)(4 * X * y[:, None]) @ w
        return sum(max(0, 1 - m) ** 2 for m in margins) / 120 + Fraction(0.01) / 2 * (w @ w)

    expected = float(exact(w) - exact(best.weights))
    assert abs(problem.residual(w, best) - expected) <= 1e-7 * expected + 1e-15 * distance


def variant(**members):
    return type("Variant", (SquaredHinge,), members)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"row_slope": lambda _, m, y: m - y}, r"not the derivative .* at margin -?1.06"),
        ({"row_slope": lambda _, m, y: -1.001 * y * max(0, 1 - y * m)}, "at margin 0 "),
        ({"curvature": 0.9}, "curvature is 0.9, .* rate of 1"),
        (
            {"row_loss": lambda _, m, y: math.sin(m), "row_slope": lambda _, m, y: math.cos(m)},
            "convex",
        ),
        ({"row_loss": lambda _, m, y: None}, "returns None"),
        ({"loss": lambda _, w: 0}, "defines loss"),
        ({"__init__": lambda *_: None}, r"super\(\)"),
    ],
)
def test_what_does_not_hold_is_refused(members, words):
    with pytest.raises(InputError, match=words):
        variant(**members)(X, y)


def test_a_kink_and_large_labels_raise_no_false_alarm():
    hinge = {"row_loss": lambda _, m, y: max(0, 1 - y * m), "curvature": None}
    hinge["row_slope"] = lambda _, m, y: -y if y * m < 1 else 0
    assert solve(variant(**hinge)(X, y), "sgd", lr=0.1, optimum=False).path == "kernel"
    assert "loss_residual" not in solve(Cauchy(X, 1e6 * X[:, 1]), lr=0.1, epochs=1).history


def test_a_loss_that_cannot_be_compiled_runs_in_numpy_and_says_why(warned):
    odd = variant(row_slope=lambda _, m, y: -y * sorted([0.0, 1 - y * m])[1])(X, y)
    found, expected = (solve(p, "rr_svrg", lr=0.1, epochs=3) for p in (odd, SquaredHinge(X, y)))
    assert found.path == "numpy" and "sorted is not compiled" in warned()
    assert relative_error(found.weights, expected.weights) < 1e-12
    assert found.optimal_loss == pytest.approx(expected.optimal_loss)


def test_a_compiled_function_that_differs_from_the_interpreter_is_not_used(faulty_tanh):
    smooth = {
        "row_loss": lambda _, m, y: np.logaddexp(m, -m),
        "row_slope": lambda _, m, y: np.tanh(m),
    }
    assert "another value at margin" in solve(variant(**smooth)(X, y), lr=0.1, epochs=1).obstacle


def test_an_edit_applies_whole_and_a_copy_is_its_own():
    problem = Cauchy(X, y)
    twin, before = copy.deepcopy(problem), problem.loss(np.ones(10))
    problem.width = 0.5
    ours, theirs = (solve(p, lr=0.1, epochs=2) for p in (problem, Cauchy(X, y, width=0.5)))
    assert np.array_equal(ours.weights, theirs.weights)
    assert twin.loss(np.ones(10)) == before != problem.loss(np.ones(10))


def test_an_edit_to_what_an_interpreted_loss_reads_applies_whole():
    settings = {"scale": 1.0}

    class Scaled(SquaredHinge):
        def row_loss(self, margin, label):
            return settings["scale"] * super().row_loss(margin, label)

        def row_slope(self, margin, label):
            return settings["scale"] * super().row_slope(margin, label)

    problem, w = Scaled(X, y), np.ones(10)
    assert "can read numbers" in solve(problem, "gd", lr=1, epochs=1).obstacle
    problem.loss(w)
    settings["scale"], afresh = 0.5, Scaled(X, y)
    assert problem.scores(w) == afresh.scores(w)
    assert problem.optimum().loss == afresh.optimum().loss
    assert problem.residual(w, afresh.optimum()) == afresh.residual(w, afresh.optimum())


def test_an_overflow_is_divergence_and_another_error_is_raised(warned):
    assert solve(MyLogistic(X, y), "sgd", lr=1e6).status == "diverged"
    assert "row_slope raised OverflowError" in warned()

    def fails_late(_, margin, label):
        assert not 1e20 < abs(margin) < 1e100
        return 0.5 * max(0, 1 - label * margin) ** 2

    with pytest.raises(AssertionError):
        solve(variant(row_loss=fails_late)(X, y), lr=0.1, init=1e30)


def test_on_the_command_line_an_edit_gets_a_new_optimum(shell, no_figures):
    source, found = (ROOT / "examples/squared_hinge.py").read_text(), []
    for name, text in (("first", source), ("second", source.replace("1.0 - label", "2.0 - label"))):
        (shell.folder / "hinge.py").write_text(text)
        keys = ("problem._target_=hinge.SquaredHinge", "lr=0.1", "epochs=1", UNTRACKED)
        assert "compiled kernel" in shell.run(*keys, f"hydra.run.dir={name}")
        found.append(shell.results(name).popitem()[1]["optimal_loss"])
    assert found[1] == pytest.approx(4 * found[0])

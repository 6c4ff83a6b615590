"""What a study needs: batches, schedules, expressions, and more classes or layers."""

import itertools
import math

import literal
import numpy as np
import pytest
from helpers import UNTRACKED, arrays, load, relative_error, small_data
from made_runs import orders
from scipy.special import softmax

import shufflevr
from shufflevr import InputError, Logistic, Multinomial, solve
from shufflevr.methods.solvers import logistic_regression

X, y = small_data(n=23, density=1)
g = literal.logistic_gradient(X, y, 0.01)


def mean_g(w, rows):
    return np.mean([g(w, i) for i in rows], axis=0)


def in_batches(name, w, epochs, eta):
    """Batches stand for components, and means over an epoch stay means over rows."""
    carried, table = 0 * w, np.array([g(w, i) - 0.01 * w for i in range(23)])
    for blocks in epochs:
        rows, k = np.concatenate(blocks), len(blocks)
        anchor, v, seen = w, mean_g(w, rows), []
        if name.endswith("sarah"):
            previous, w = w, w - eta * v
        for t, block in enumerate(blocks, start=1):
            here = mean_g(w, block)
            seen += [g(w, i) for i in block]
            if name.endswith("sarah"):
                weight = (k + 1) / (k + 1 - t) if name == "adj_sarah" else 1
                step = v = v + weight * (here - mean_g(previous, block))
            elif name.endswith("svrg"):
                step = here - mean_g(anchor, block) + (v if name == "rr_svrg" else carried)
            elif name == "saga":
                step = here - table[block].mean(axis=0) + table.mean(axis=0)
                table[block] = [g(w, i) - 0.01 * w for i in block]
            else:
                step = here if name == "sgd" else (here + carried) / 2
            previous, w = w, w - eta * step
        carried = np.mean(seen, axis=0)
    return w


@pytest.mark.parametrize(
    ("name", "m"),
    [
        *itertools.product(("adj_sarah", "rr_sarah", "rr_svrg", "sgd", "smg"), (23, 13)),
        *(("nfg_svrg", 23), ("saga", 23)),
    ],
)
@pytest.mark.slow
def test_batches_with_a_short_last_one(name, m):
    drawn = itertools.islice(orders("rr", 23, m, 0), 3)
    epochs = [np.split(order, range(5, m, 5)) for order in drawn]
    result = solve(Logistic(X, y), name, lr=0.3, epochs=3, m=m, batch=5)
    assert relative_error(result.weights, in_batches(name, np.zeros(10), epochs, 0.3)) < 1e-12
    assert result.path == "as_written"
    assert np.diff(result.history["grad_evals"])[-1] in (m, 2 * m, 3 * m)


@pytest.mark.parametrize(
    ("schedule", "share"),
    [
        ("inverse", lambda t: 1 / (1 + t)),
        ({"name": "inverse", "offset": 3, "power": 0.5}, lambda t: 1 / math.sqrt(1 + t / 3)),
        ({"name": "exponential", "rate": 0.5}, lambda t: 0.5**t),
        ("cosine", lambda t: (1 + math.cos(math.pi * t / 4)) / 2),
    ],
)
@pytest.mark.parametrize("name", ["sgd", "adj_sarah"])
def test_schedules(name, schedule, share):
    w = np.zeros(10)
    for t, order in zip(range(4), orders("rr", 23, 23, 0), strict=False):
        w = getattr(literal, name)(g, 23, w, [order], 0.1 * share(t))
    result = solve(Logistic(X, y), name, lr=0.1, epochs=4, schedule=schedule)
    assert relative_error(result.weights, w) < 1e-12 and result.lr == 0.1


def test_lr_auto_tunes_the_first_step_of_a_schedule():
    problem = Logistic(*small_data(n=300, density=1))
    assert solve(problem, "sgd", schedule="inverse").lr > solve(problem, "sgd").lr


def test_flipflop_runs_every_second_order_backwards():
    first, second, third, fourth = map(list, itertools.islice(orders("flipflop", 30, 30, 0), 4))
    assert second == first[::-1] and fourth == third[::-1] and third not in (first, second)


def test_the_iid_sarah_is_not_called_the_published_one():
    label = solve(Logistic(X, y), "rr_sarah", sampler="iid", lr=0.1, epochs=0).label
    assert label == "SARAH (iid, last iterate)"


def test_expressions(shell):
    bare, problem = Logistic(X, y, 0), Logistic(X, y, "L/n")
    assert problem.lam == bare.L / 23
    expected = 1 / math.sqrt(5 * problem.mu) / problem.L**2
    assert solve(problem, lr="1/sqrt(m*mu)/L^2", m=5, epochs=0).lr == pytest.approx(expected)
    keys = ("lr=1/(2*sqrt(n)*L)", "problem.lam=1/m", "mode=inexact", "mode.m=100", "epochs=1")
    output, run = shell.ok(*keys, UNTRACKED), shell.last_run()
    assert "lam = 1/m = 0.01" in output and "(1/(2*sqrt(n)*L))" in output
    assert (run.config["problem.lam"], run.record.lam) == ("1/m", 0.01)
    assert run.record.lr == pytest.approx(1 / (2 * 1797**0.5 * 0.26))


@pytest.mark.parametrize(
    "text",
    [
        "1/",
        "1/l",
        "__import__('os')",
        "n.real",
        "9**9**9",
        "1/0",
        "sqrt(-1)",
        "-L",
        "(" * 999,
        "'1'",
    ],
)
def test_a_bad_expression_is_refused(text):
    with pytest.raises(InputError, match=r"^lr"):
        solve(Logistic(X, y), lr=text)


def test_distance_sq():
    problem = Logistic(X, y)
    result = solve(problem, lr=0.1, epochs=2)
    gap = result.weights - problem.optimum().weights
    assert result.history["distance_sq"][-1] == pytest.approx(gap @ gap)
    assert "distance_sq" not in solve(problem, lr=0.1, epochs=0, optimum=False).history


def test_a_held_out_fraction_is_stratified_and_scaled_by_the_rest():
    whole, labels = arrays(load(name="digits", multiclass=True).train)
    data = load(name="digits", multiclass=True, test_fraction=0.2)
    (train, _), (test, held) = arrays(data.train), arrays(data.test)
    assert sorted(map(tuple, [*train, *test])) == sorted(map(tuple, whole))
    assert np.abs(np.bincount(held.astype(int)) - 0.2 * np.bincount(labels.astype(int))).max() <= 1
    scaled = load(name="digits", multiclass=True, test_fraction=0.2, normalize="standardize")
    spread = np.where(train.std(axis=0) > 0, train.std(axis=0), 1)
    np.testing.assert_allclose(arrays(scaled.test)[0], (test - train.mean(axis=0)) / spread)


def test_the_multinomial_optimum_is_scikit_learns():
    features, labels = arrays(load(name="digits", multiclass=True, normalize="rows").train)
    best = Multinomial(features, labels).optimum()
    peer = logistic_regression(1797, 0.01, solver="newton-cg", tol=1e-14)
    assert relative_error(best.weights, peer.fit(features, labels).coef_.T.ravel()) < 1e-9


@pytest.mark.parametrize(("d", "density"), [(10, 0.2), (70, 1.0)], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", ["adj_sarah", "rr_svrg"])
@pytest.mark.slow
def test_every_path_of_the_multinomial_matches_the_reference(name, d, density):
    features, labels = small_data(n=23, d=d, density=density)[0], np.arange(23) % 3

    def gradient(w, i):
        slopes = softmax(features[i] @ w.reshape(d, 3)) - np.eye(3)[labels[i]]
        return np.outer(features[i], slopes).ravel() + 0.1 * w

    problem, drawn = Multinomial(features, labels, 0.1), orders("rr", 23, 12, 0)
    expected = getattr(literal, name)(gradient, 23, np.zeros(3 * d), [next(drawn)], 0.05)
    for path, keys in (
        ("kernel", {}),
        ("as_written", {"arithmetic": "literal"}),
        ("numpy", {"compiled": False}),
    ):
        result = solve(problem, name, lr=0.05, epochs=1, m=12, **keys)
        assert result.path == path and relative_error(result.weights, expected) < 1e-12
    history = solve(problem, name, lr=0.05, epochs=600, log_every=600).history
    assert (
        history["loss"][0] == pytest.approx(np.log(3)) and 0 <= history["loss_residual"][-1] < 1e-25
    )
    far = 200 * expected / np.abs(expected).max()
    assert problem.residual(far, best := problem.optimum()) == pytest.approx(
        problem.loss(far) - best.loss
    )


@pytest.mark.slow
def test_the_command_keeps_a_files_classes(shell):
    (shell.folder / "iris.csv").write_text(
        "length,width,species\n"
        + "".join(f"{k % 3}.{k},{k % 3 - 1}.5,{'abc'[k % 3]}\n" for k in range(30))
    )
    keys = ("dataset=file", "dataset.path=iris.csv", "problem=multinomial", "algo=rr_svrg")
    output = shell.ok(*keys, "dataset.test_fraction=0.2", "dataset.intercept=true", UNTRACKED)
    assert "3 classes: 'a', 'b', 'c'" in output and "test_accuracy 1.0000" in output


@pytest.mark.parametrize(("name", "evaluations"), [("sgd", 161), ("rr_svrg", 207), ("saga", 161)])
def test_max_passes_replaces_epochs(name, evaluations):
    result = solve(Logistic(X, y), name, lr=0.1, epochs=1, max_passes=6.5, log_every=100)
    assert list(result.history["grad_evals"]) == [0, evaluations]


def test_with_max_passes_the_cosine_follows_the_evaluations_and_a_method_must_count():
    keys = {"lr": 0.1, "schedule": "cosine"}
    ours, by_epochs = (
        solve(Logistic(X, y), max_passes=12, **keys),
        solve(Logistic(X, y), epochs=4, **keys),
    )
    assert relative_error(ours.weights, by_epochs.weights) < 1e-12
    idle = type("Idle", (shufflevr.Method,), {"epoch": lambda self, problem, w, order, lr: w})
    with pytest.raises(InputError, match="counts no gradient"):
        solve(Logistic(X, y), idle(), lr=1, max_passes=1, compiled=False)


@pytest.mark.slow
def test_a_table_is_filled_by_compiled_code(monkeypatch):
    problem = Logistic(X, y)
    monkeypatch.setattr(
        "shufflevr.problems.linear.matrix.one_row", None
    )  # which NumPy's gradients need
    for name in ("saga", "prox_dfinito"):
        assert solve(problem, name, lr=0.1, batch=4, epochs=1).history["grad_evals"][-1] == 46


def test_an_unsolved_problem_is_a_python_warning_and_a_result_is_one_line():
    with pytest.warns(
        UserWarning, match=r"\d+% of the initial suboptimality is left. .*Try lr=.auto"
    ):
        result = solve(Logistic(X, y), "rr_svrg", lr=1e-3, epochs=2)
    assert repr(result).startswith("<Result RR_SVRG: finished after 2 epochs, lr=0.001, loss_res")

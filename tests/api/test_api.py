"""The Python API, as a user meets it."""

import subprocess
import sys

import literal
import numpy as np
import pytest
from helpers import relative_error, small_data
from scipy import sparse

import shufflevr
from shufflevr import MLP, InputError, Logistic, Method, solve

X, y = small_data(density=1)


def test_solve_needs_neither_hydra_nor_mlflow():
    script = (
        "import sys; from shufflevr import *; solve(from_gradients(lambda w, i: w - i, 3, 1));"
        "print(*{'hydra', 'mlflow', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize(
    "form", [np.asfortranarray, sparse.coo_matrix, sparse.csc_array, np.ndarray.tolist]
)
def test_every_kind_of_matrix_gives_the_same_weights(form):
    expected = solve(Logistic(X, y), lr=0.1, epochs=2).weights
    assert np.array_equal(solve(Logistic(form(X), y), lr=0.1, epochs=2).weights, expected)


def test_a_problem_from_gradients_alone():
    problem = shufflevr.from_gradients(literal.logistic_gradient(X, y, 0.1), 20, 10)
    result = solve(problem, "rr_svrg", epochs=40)
    assert set(result.history) == {"epoch", "grad_evals", "seconds", "grad_norm_sq"}
    assert relative_error(result.weights, Logistic(X, y, 0.1).optimum().weights) < 1e-6


def test_lr_auto_finds_a_step_far_below_its_first_guess():
    steep = shufflevr.from_gradients(lambda w, i: 1e7 * (w - i), 5, 1)
    assert solve(steep, "rr_svrg").weights[0] == pytest.approx(2)


def test_lr_auto_leaves_a_plateau():
    """Near 0 the gradient is tiny and grows for a while, so a small step keeps it lowest."""
    valley = shufflevr.from_gradients(
        lambda w, i: w**3 - w, 5, 1, loss=lambda w: (w[0] ** 2 - 1) ** 2 / 4
    )
    assert solve(valley, "sgd", init=1e-3).history["loss"][-1] < 1e-6


def test_a_subclass_of_a_built_in_method_is_not_sent_to_its_kernel():
    class Frozen(shufflevr.methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return w

    result = solve(Logistic(X, y), Frozen(), lr=0.1, epochs=2)
    assert not result.weights.any() and result.label == "Frozen"


def test_a_method_may_work_in_place():
    class InPlace(Method):
        def epoch(self, problem, w, order, lr):
            step = problem.gradient(w)
            step *= lr
            w -= step
            order[:] = 0
            return w

    ours, built_in = (solve(Logistic(X, y), m, lr=0.5, epochs=3) for m in (InPlace(), "gd"))
    assert np.array_equal(ours.history["grad_norm_sq"], built_in.history["grad_norm_sq"])


def test_divergence_is_a_result():
    overflowing = solve(shufflevr.LeastSquares(X, y), lr=1e6, log_every=10)
    assert overflowing.status == "diverged" and overflowing.epochs < 10
    oscillating = solve(Logistic(10 * X, y), "sgd", lr=10)
    assert oscillating.status == "diverged" and np.isfinite(oscillating.history["loss"]).all()


def test_logging_stopping_and_interrupting():
    problem = Logistic(X, y)
    assert list(solve(problem, lr=0.1, epochs=7, log_every=3).history["epoch"]) == [0, 3, 6, 7]
    residuals = solve(problem, "saga", lr=0.5, epochs=999, stop_residual=1e-6).history[
        "loss_residual"
    ]
    assert residuals[-1] <= 1e-6 < residuals[:-1].min()

    def press_ctrl_c(epoch, w):
        if epoch == 4:
            raise KeyboardInterrupt

    with pytest.raises(shufflevr.Interrupted) as caught:
        solve(problem, lr=0.1, log_every=3, on_epoch=press_ctrl_c)
    assert list(caught.value.result.history["epoch"]) == [0, 3, 4]
    assert np.array_equal(caught.value.result.weights, solve(problem, lr=0.1, epochs=4).weights)


def test_held_out_scores_leave_out_the_penalty():
    test_X, test_y = small_data(density=1, seed=1)
    result = solve(Logistic(X, y, 1), lr=0.01, epochs=3, test=Logistic(test_X, test_y, 1))
    margins = test_X @ result.weights
    assert result.history["test_loss"][-1] == pytest.approx(
        np.logaddexp(0, -test_y * margins).mean()
    )
    assert result.history["test_accuracy"][-1] == np.mean(np.where(margins > 0, 1, -1) == test_y)


def test_plot_draws_every_history(tmp_path):
    results = {"a$b_$": solve(Logistic(X, y), lr=0.1), "_b": solve(Logistic(X, y), "sgd", lr=1e300)}
    figure = shufflevr.plot(results, tmp_path / "new/both.pdf", x="grad_evals")
    assert (tmp_path / "new/both.pdf").read_bytes().startswith(b"%PDF")
    assert np.array_equal(
        figure.axes[0].lines[0].get_ydata(), results["a$b_$"].history["grad_norm_sq"]
    )
    texts = [text.get_text().strip("\u200b") for text in figure.legends[0].texts]
    assert texts[:2] == [r"a\$b_\$", "_b"]


class Forgetful(Method):
    def epoch(self, problem, w, order, lr):
        pass


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Logistic(X, y > 0), "-1 and \\+1"),
        (lambda: Logistic(X, y[1:]), "each of the 20 rows"),
        (lambda: Logistic(X[0], y), "matrix"),
        (lambda: Logistic(np.where(X > 0.5, np.nan, X), y), r"X\[\d+, \d+\] is nan"),
        (lambda: Logistic(X * 1e200, y), "overflow"),
        (lambda: Logistic(X, y, lam=-1), "lam must be"),
        (lambda: Logistic(X, y).gradient(np.zeros(3)), "shape"),
        (lambda: Logistic(X, y).gradient(np.zeros(10), [20]), "from 0 to 19"),
        (lambda: type("Mine", (Logistic,), {"__module__": "mine"}), "FiniteSum"),
        (lambda: solve(Logistic(X, y), "sagga"), "Did you mean 'saga'"),
        (lambda: solve(Logistic(X, y), m=5, sampler="cyclic"), "same m rows"),
        (lambda: solve(Logistic(X, y), m=5, sampler="shuffle_once"), "same m rows"),
        (lambda: solve(Logistic(X, y), m=21), "only 20 rows"),
        (lambda: solve(Logistic(X, y), "saga", m=5), "every row"),
        (lambda: solve(Logistic(X, y), "avrg", sampler="iid"), "not defined for sampler=.iid"),
        (lambda: solve(Logistic(X, y, l1=1)), "no proximal step .* piag, prox_dfinito"),
        (lambda: solve(Logistic(X, y), "rr_sarah", lr="theory", m=5), "no confirmed theorem"),
        (lambda: solve(MLP(X, y), lr="theory"), "no known L"),
        (lambda: solve(Logistic(X, y), lr=0), "above 0"),
        (lambda: solve(Logistic(X, y), init=[1, 2]), "each of the 10 weights"),
        (lambda: solve(Logistic(X, y), Forgetful(), lr=1), "must return"),
        (lambda: solve(Logistic(sparse.eye(10**6), np.ones(10**6)), "diag"), "8,000.0 GB"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_other_correction_weights_are_three_lines():
    class Unit(shufflevr.methods.AdjustedSarah):
        def correction_weight(self, t, m):
            return 1.0

    ours, plain = (solve(Logistic(X, y), m, lr=0.1, epochs=2) for m in (Unit(), "rr_sarah"))
    assert ours.path == "kernel" and relative_error(ours.weights, plain.weights) < 1e-12

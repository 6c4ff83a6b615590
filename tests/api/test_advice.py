"""In Python, advice names the real cause and Python's arguments."""

import re
import warnings

import numpy as np
import pytest

from shufflevr import InputError, LeastSquares, Logistic, compare, load_data, methods, solve

X, y = load_data("digits")
P = Logistic(X, y)


def advice_of(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(*arguments, **keys)
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"lr": 0.3}, 'Try lr="auto", or method="rr_svrg"'),
        ({"method": "rr_svrg", "m": 40, "lr": 1}, "Try m=None."),
        ({"method": "sgd", "lr": 1}, 'falls with the step size. Try lr="auto".'),
    ],
)
def test_the_advice_can_be_typed_as_it_stands(keys, advice):
    message = advice_of(P, **keys)
    assert advice in message
    first = eval(f"dict({re.search(r'Try (.+?)[.,]', message)[1]})")
    assert not advice_of(P, **keys | first)


def test_refusals_and_a_studys_warnings_are_in_python_too(warned):
    with pytest.raises(InputError, match="Use m=None"):
        solve(P, "saga", m=9)
    compare(P, ["sgd"], 1e-6, 1, epochs=1)
    assert 'lr="auto"' in warned()


def test_one_small_column_is_named():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 8))
    labels = np.sign(rows[:, :2].sum(axis=1) + rng.logistic(size=300))
    rows[:, 0] *= 1e-4
    message = advice_of(Logistic(rows, labels, lam=0))
    assert "times smaller than most. Try standardising the columns of X" in message
    assert "scale" not in advice_of(Logistic(rows, labels, lam=0.01), lr=1e-6)


def test_a_run_on_a_vandermonde_matrix_is_known_to_be_unsolved():
    t = np.linspace(0, 1, 300)
    assert "of the initial suboptimality is left" in advice_of(
        LeastSquares(np.vander(t, 8), np.sin(9 * t), 0)
    )


def test_without_an_optimum_it_says_why_and_whether_the_run_is_far_off():
    separable = Logistic(X, np.sign(X[:, 20] - X[:, 43] + 1e-3 * X[:, 3] + 1e-6 * X.sum(1)), lam=0)
    message = advice_of(separable, "rr_svrg", lr=1e-5, epochs=2)
    assert "data is separable" in message and "far from solved" in message
    assert "far from solved" not in advice_of(separable, "rr_svrg", lr=2, epochs=300)
    assert not advice_of(separable, "rr_svrg", lr=1e-5, epochs=2, optimum=False)


def test_a_short_run_that_is_converging_gets_advice_only_if_its_length_was_not_set():
    assert not advice_of(P, "saga", lr=0.1, epochs=2)
    assert "still converging. Try epochs=" in advice_of(P, "gd", lr=1.0)


def test_a_label_that_looks_like_an_override_stays_as_it_is(warned):
    compare(P, {"algo=mine": "sgd"}, [1e-3, 1e-4], 1, epochs=1)
    assert "algo=mine on Logistic" in warned()
    with pytest.raises(InputError, match=r'^fit needs a key to fit against. Add against="epochs"'):
        compare(P, ["sgd"], 0.1, 1, fit=True)


@pytest.mark.parametrize("keys", [{"resample": 0.5}, {"skip_idle": [1]}, {"compiled": None}])
def test_a_switch_takes_only_true_or_false(keys):
    with pytest.raises(InputError, match="must be True or False"):
        solve(P, lr=0.01, **keys)
    assert solve(P, lr=0.01, epochs=1, **dict.fromkeys(keys, 1)).status == "finished"


def test_methods_that_differ_in_a_tuple_are_two_rows():
    class Mine(methods.GradientDescent):
        def __init__(self, betas):
            self.betas = betas

    study = compare(P, [Mine((0.9, 0.99)), Mine((0.5, 0.99))], 0.1, 1, epochs=1, compiled=False)
    assert len(study.best) == 2 and study.runs["algo.betas"][0] == [0.9, 0.99]

"""In Python, advice names the real cause and Python's arguments."""

import re
import warnings

import numpy as np
import pytest

from shufflevr import InputError, LeastSquares, Logistic, compare, load_data, solve

X, y = load_data("digits")
P = Logistic(X, y)


def warned(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(*arguments, **keys)
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"lr": 0.3}, 'Try lr="auto", or method="rr_svrg"'),
        ({"method": "rr_svrg", "m": 40, "lr": 1}, "Try m=None."),
        ({"method": "sgd", "lr": 1}, 'falls with the step. Try lr="auto".'),
    ],
)
def test_the_advice_can_be_typed_as_it_stands(keys, advice):
    message = warned(P, **keys)
    assert advice in message
    first = eval(f"dict({re.search(r'Try (.+?)[.,]', message)[1]})")
    assert not warned(P, **keys | first)


def test_refusals_and_a_studys_warnings_are_in_python_too(capsys):
    with pytest.raises(InputError, match="Use m=None"):
        solve(P, "saga", m=9)
    compare(P, ["sgd"], 1e-6, 1, epochs=1)
    assert 'lr="auto"' in capsys.readouterr().err


def test_one_small_column_is_named():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 8))
    labels = np.sign(rows[:, :2].sum(axis=1) + rng.logistic(size=300))
    rows[:, 0] *= 1e-4
    message = warned(Logistic(rows, labels, lam=0))
    assert "times smaller than most. Try standardising the columns of X" in message
    assert "scale" not in warned(Logistic(rows, labels, lam=0.01), lr=1e-6)


def test_a_run_on_a_vandermonde_matrix_is_known_to_be_unsolved():
    t = np.linspace(0, 1, 300)
    assert "of the starting gap is left" in warned(LeastSquares(np.vander(t, 8), np.sin(9 * t), 0))


def test_without_an_optimum_it_says_why_and_whether_the_run_is_far_off():
    separable = Logistic(X, np.sign(X[:, 20] - X[:, 43] + 1e-3 * X[:, 3] + 1e-6 * X.sum(1)), lam=0)
    message = warned(separable, "rr_svrg", lr=1e-5, epochs=2)
    assert "data is separable" in message and "far from solved" in message
    assert "far from solved" not in warned(separable, "rr_svrg", lr=2, epochs=300)
    assert not warned(separable, "rr_svrg", lr=1e-5, epochs=2, optimum=False)

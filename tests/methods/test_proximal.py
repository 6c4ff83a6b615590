"""The l1 term, and the methods that need more than the conformance suite asks."""

import literal
import numpy as np
import pytest
from helpers import relative_error, small_data
from made_runs import orders

from shufflevr import InputError, Logistic, methods, solve
from shufflevr.methods.solvers import logistic_regression

X, y = small_data(n=200, density=1)
SPARSE = Logistic(X, y, lam=0, l1=0.005)


@pytest.mark.parametrize("name", ["rr_svrg", "rr_sarah", "l_svrg", "saga", "page", "gd"])
def test_proximal_methods_reach_scikit_learns_solution_with_its_zeros(name):
    keys = {"solver": "saga", "tol": 1e-12, "max_iter": 10_000}
    peer = logistic_regression(200, 0.0, 0.005, random_state=0, **keys)
    expected = peer.fit(X, y).coef_[0]
    lr = 20 if name == "gd" else "0.2/L"
    found = solve(SPARSE, name, lr=lr, epochs=300, init=0.3, log_every=300).weights
    assert relative_error(found, expected) < 1e-7
    assert list(found == 0) == list(expected == 0) and 1 < np.count_nonzero(found) < 9


def test_a_subclass_with_its_own_epoch_must_say_that_it_is_proximal():
    class Halved(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr / 2)

    class Declared(Halved):
        parent_takes_prox = True

    with pytest.raises(InputError, match="set parent_takes_prox"):
        solve(SPARSE, Halved())
    keys = {"epochs": 2, "compiled": False}
    expected = solve(SPARSE, "rr_svrg", lr=0.1, **keys).weights
    assert np.array_equal(solve(SPARSE, Declared(), lr=0.2, **keys).weights, expected)


def test_a_subclass_that_applies_the_prox_itself_gets_it_once():
    class ProxRR(methods.Sgd):
        parent_takes_prox = False

        def epoch(self, problem, w, order, lr):
            return problem.prox(super().epoch(problem, w, order, lr), lr * len(order))

    ours, built_in = (solve(SPARSE, m, lr=0.1, epochs=2, compiled=False) for m in (ProxRR(), "sgd"))
    assert np.array_equal(ours.weights, built_in.weights) and ours.weights.any()


def test_grab_gives_an_odd_last_row_the_middle():
    problem, first = Logistic(X[:9], y[:9]), next(orders("rr", 9, 9, 0))
    expected = literal.grab(
        literal.logistic_gradient(X[:9], y[:9], 0.01), 9, np.zeros(10), [first] * 5, 0.5
    )
    assert relative_error(solve(problem, "grab", lr=0.5, epochs=5).weights, expected) < 1e-12


def test_svrg_bb_keeps_its_step_once_it_has_stopped_and_takes_no_schedule():
    result = solve(Logistic(X, y), "svrg_bb", lr=0.1, epochs=200)
    assert result.history["grad_norm_sq"][100:].max() < 1e-28 and np.isfinite(result.method.step)
    with pytest.raises(InputError, match="its own later step sizes"):
        solve(Logistic(X, y), "svrg_bb", schedule="cosine")


def test_the_theory_steps():
    problem = Logistic(X, y)
    found = solve(problem, "page", lr="theory", batch=8, epochs=0).lr
    assert found == pytest.approx(1 / (problem.L * (1 + 200**0.5 / 8)))
    with pytest.raises(InputError, match="no confirmed theorem"):
        solve(SPARSE, "rr_svrg", lr="theory")

"""Gradients, constants, optima and residuals."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from helpers import relative_error, small_data
from sklearn.linear_model import ElasticNet, Ridge

from shufflevr import MLP, LeastSquares, Logistic, NonconvexLogistic, solve, theory
from shufflevr.methods.solvers import logistic_regression


@pytest.mark.parametrize("kind", [Logistic, LeastSquares, NonconvexLogistic, MLP])
@pytest.mark.parametrize("density", [0.2, 1.0])
def test_gradients_match_finite_differences(kind, density):
    X, y = small_data(density=density)
    problem = kind(X, y, lam=0.3)
    w = np.random.default_rng(1).normal(size=problem.d)

    def differences(problem):
        return (
            np.array([problem.loss(w + h) - problem.loss(w - h) for h in 1e-5 * np.eye(len(w))])
            / 2e-5
        )

    assert relative_error(problem.gradient(w), differences(problem)) < 1e-8
    for rows in (3, [2, 5, 5]):
        part = kind(X[np.atleast_1d(rows)], y[np.atleast_1d(rows)], lam=0.3)
        assert relative_error(problem.gradient(w, rows), differences(part)) < 1e-8


def test_unknown_constants_and_optima_are_not_invented():
    X, y = small_data()
    longest = (X**2).sum(axis=1).max()
    known = theory.constants(Logistic(X, y, 0.1))
    assert (known.L, known.mu) == (pytest.approx(longest / 4 + 0.1), 0.1)
    assert known.kappa == known.L / 0.1 and known.sigma_sq == pytest.approx((X**2).sum() / 20)
    assert LeastSquares(X, y).sigma_sq is None and NonconvexLogistic(X, y).mu is None
    assert theory.constants(MLP(X, y)) == theory.Constants(None, None, None, None)
    for problem in (NonconvexLogistic(X, y), MLP(X, y)):
        result = solve(problem, lr=0.01, epochs=1)
        assert "loss_residual" not in result.history and result.optimal_loss is None
        assert "none is known" in result.no_residual


def test_the_networks_start_follows_the_seed():
    problem = MLP(*small_data())
    assert np.array_equal(problem.start(0, 1), problem.start(0, 1))
    assert not np.array_equal(problem.start(0, 1), problem.start(0, 2))
    losses = solve(problem, "rr_svrg", epochs=20).history["loss"]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(("lam", "l1"), [(0.01, 0), (0, 0), (0.01, 0.005), (0, 0.005)])
def test_optima_agree_with_scikit_learn(lam, l1):
    X, y = small_data(n=200, density=1)
    strength, share = lam + l1, l1 / (lam + l1 or 1)
    accurate = {"tol": 1e-13, "max_iter": 100_000}
    classifier = logistic_regression(200, lam, l1, solver="saga", random_state=0, **accurate)
    common = accurate | {"fit_intercept": False}
    regressor = (
        ElasticNet(strength, l1_ratio=share, **common)
        if l1
        else Ridge(200 * lam, solver="svd", **common)
    )
    for kind, peer in ((Logistic, classifier), (LeastSquares, regressor)):
        found, expected = kind(X, y, lam, l1).optimum().weights, peer.fit(X, y).coef_.ravel()
        assert relative_error(found, expected) < 1e-8
        assert not l1 or 1 < np.count_nonzero(found) == np.count_nonzero(expected) < 9


def test_separable_data_without_a_penalty_has_no_optimum():
    X, _ = small_data(density=1)
    result = solve(Logistic(X[1:], np.sign(X[1:, 1]), lam=0), lr=0.01, epochs=2)
    assert "separable" in result.no_residual and "loss_residual" not in result.history
    # With an empty row the loss cannot reach zero, and still no minimiser exists.
    partly = solve(Logistic(X, np.where(X[:, 1] > 0, 1, -1), lam=0), lr=0.01, epochs=2)
    assert partly.optimal_loss is None and "separable" in partly.no_residual


@pytest.mark.parametrize("distance", [30, 1, 0.03, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_the_residual_matches_fifty_digit_arithmetic(distance, l1):
    X, y = small_data(density=1)
    problem = Logistic(X, y, 0.01, l1)
    best = problem.optimum()
    w = best.weights + distance * np.random.default_rng(0).normal(size=10)

    def exact_loss(w):
        w = [Decimal(value) for value in w]
        margins = [
            sum(Decimal(a) * b for a, b in zip(row, w, strict=True)) for row in X * y[:, None]
        ]
        penalty = Decimal(0.01) / 2 * sum(v * v for v in w) + Decimal(l1) * sum(map(abs, w))  # noqa: RUF032
        return sum((1 + (-margin).exp()).ln() for margin in margins) / 20 + penalty

    with localcontext(prec=50):
        expected = float(exact_loss(w) - exact_loss(best.weights))
    assert problem.residual(w, best) == pytest.approx(
        expected, rel=max(1e-11, 1e-14 / distance), abs=0
    )


def test_the_residual_keeps_falling_between_its_bounds():
    problem = Logistic(*small_data(n=200, density=1))
    history = solve(problem, "rr_svrg", lr=0.1, epochs=60).history
    above_floor = history["grad_norm_sq"] > 1e-28
    gradient, residual = (history[name][above_floor] for name in ("grad_norm_sq", "loss_residual"))
    assert residual.min() < 1e-24
    assert (gradient / (2 * problem.L) <= residual).all() and (residual <= gradient / 0.02).all()


def test_with_l1_stationarity_is_the_gradient_mapping():
    problem = Logistic(*small_data(density=1), l1=0.02)
    w = np.random.default_rng(0).normal(size=10) * np.arange(10) / 50
    gradient, step = problem.gradient(w), 1 / problem.L
    mapping = (w - problem.prox(w - step * gradient, step)) / step
    assert problem.stationarity(w, gradient) == pytest.approx(mapping @ mapping)
    best = problem.optimum()
    assert problem.stationarity(best.weights, best.gradient) < 1e-30 < best.gradient @ best.gradient

"""What a method may ask of single rows."""

import numpy as np
import pytest
from helpers import relative_error, small_data

from shufflevr import (
    MLP,
    FiniteSum,
    InputError,
    LeastSquares,
    Logistic,
    Method,
    Multinomial,
    NonconvexLogistic,
    solve,
)


@pytest.mark.parametrize("kind", [Logistic, LeastSquares, NonconvexLogistic, Multinomial, MLP])
def test_the_loss_of_some_rows_is_that_of_a_problem_with_only_them(kind):
    X, y = small_data(density=1)
    y, keys = (np.arange(20) % 3, {"classes": 3}) if kind is Multinomial else (y, {})
    problem = kind(X, y, 0.3, **keys)
    w = np.random.default_rng(1).normal(size=problem.d)
    for rows in (3, [2, 5, 5], [np.array([1, 2]), np.array([4])]):
        flat = np.hstack([rows] if rows == 3 else rows)
        expected = kind(X[flat], y[flat], 0.3, **keys).loss(w)
        assert problem.loss(w, rows) == pytest.approx(expected, rel=1e-13)


def test_rows_and_their_constants():
    X, y = small_data()
    problem = Logistic(X, y, 0.1, l1=0.5)
    assert np.array_equal(problem.row(4)[0], X[4]) and problem.row(-1)[1] == y[-1]
    assert problem.loss(np.ones(10)) - problem.loss(np.ones(10), range(20)) == pytest.approx(5)
    for lam in (0.1, 0.2):
        problem.lam = lam
        assert problem.row_L == pytest.approx((X**2).sum(axis=1) / 4 + lam)


class ByHand(Method):
    """Least squares, with a step per row that a line search shortens."""

    def epoch(self, problem, w, order, lr):
        for i in order:
            x, label = problem.row(i)
            gradient, step = (x @ w - label) * x + problem.lam * w, lr / problem.row_L[i]
            problem.count(1)
            while problem.loss(w - step * gradient, i) > problem.loss(w, order[:1] * 0 + i):
                step /= 2
            w = w - step * gradient
        return w


def test_methods_that_read_rows_compile():
    problem = LeastSquares(*small_data(), lam=0.5)
    ours, plain = (solve(problem, ByHand(), lr=3, epochs=2, init=1, compiled=c) for c in (1, 0))
    assert ours.path == "as_written", ours.obstacle
    assert relative_error(ours.weights, plain.weights) < 1e-12
    assert list(ours.history["grad_evals"]) == list(plain.history["grad_evals"]) == [0, 20, 40]


def test_a_loss_that_takes_no_rows_is_named_when_a_method_asks_for_some():
    class Mine(FiniteSum):
        n, d = 3, 1

        def component_gradient(self, w, i):
            return w

        def loss(self, w):
            return 0.0

    class Reads(Method):
        def epoch(self, problem, w, order, lr):
            return w + problem.loss(w, 0)

    with pytest.raises(InputError, match="takes no rows"):
        solve(Mine(), Reads(), lr=2)

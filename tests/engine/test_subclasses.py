"""What a user's subclass defines is used or refused, and runs do not disturb each other."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from helpers import relative_error, small_data

from shufflevr import FiniteSum, InputError, LinearModel, Logistic, Optimum, compare, methods, solve
from shufflevr.engine.clock import Stopwatch

X, y = small_data(n=100, density=1)
P, SPARSE = Logistic(X, y), Logistic(X, y, l1=0.01)
PATHS = [False, pytest.param(True, marks=pytest.mark.slow)]


@pytest.mark.parametrize("compiled", PATHS)
@pytest.mark.parametrize("rows", [50, 200])
def test_in_exact_mode_an_order_of_any_length_gets_the_full_gradient(rows, compiled):
    class Classical(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, self.rng.integers(0, problem.n, rows), lr)

    result = solve(P, Classical(), lr=0.5, epochs=70, compiled=compiled)
    assert result.history["grad_norm_sq"][-1] < 1e-18 and result.obstacle is None
    assert result.history["grad_evals"][1] == 100 + 2 * rows


class Square(LinearModel):
    convex, curvature, regression = True, 1.0, True

    def row_loss(self, margin, label):
        return (margin - label) ** 2 / 2

    def row_slope(self, margin, label):
        return margin - label


def test_a_linear_models_own_constants_stand():
    class Stated(Square):
        L, curvature = 7.0, None
        sigma_sq = property(lambda self: 3.0)

        def __init__(self, X, y):
            self.mu = 0.5
            super().__init__(X, y)

    problem = Stated(X, y)
    assert (problem.L, problem.mu, problem.sigma_sq) == (7, 0.5, 3)
    assert solve(problem, "gd", lr="theory", epochs=0).lr == 1 / 7
    problem.lam = 0.2
    assert (problem.L, problem.mu) == (7, 0.2)
    for name in ("lam", "l1", "n", "multiclass"):
        with pytest.raises(InputError, match=f"sets {name}"):
            type("Fixed", (Square,), {name: 1})


def test_a_linear_models_own_optimum_and_measures_are_used_in_a_study_too():
    class Solved(Square):
        convex = False

        def optimum(self):
            w = np.linalg.solve(X.T @ X / 100 + self.lam * np.eye(10), X.T @ y / 100)
            return Optimum(w, self.loss(w), self.gradient(w))

        def stationarity(self, w, gradient):
            return np.abs(gradient).max()

    problem = Solved(X, y)
    start = compare(problem, ["rr_svrg"], [0.1, 0.2], 1, epochs=1).runs.iloc[0]
    assert start.loss_residual == pytest.approx(0.5 - problem.optimum().loss)
    assert start.grad_norm_sq == pytest.approx(np.abs(X.T @ y).max() / 100)


def test_a_finite_sums_own_gradients_are_used_and_counted():
    class Centre(FiniteSum):
        n, d = X.shape

        def component_gradient(self, w, i):
            pytest.fail("its gradient was passed over")

        def gradient(self, w, rows=None):
            return w - np.atleast_2d(X if rows is None else X[rows]).mean(axis=0)

        def batch_gradient(self, w, order):
            return self.gradient(w, order) + 1

    class Short(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order[:50], lr)

    result = solve(Centre(), Short(), lr=0.5, epochs=1)
    assert result.weights == pytest.approx(X.mean(axis=0) - 1)
    assert result.history["grad_evals"][-1] == 200


def shrink(problem, w, lr):
    return problem.prox(w, lr)


@pytest.mark.parametrize("compiled", PATHS)
def test_an_epoch_that_never_takes_the_prox_is_told(compiled, warned):
    class Forgets(methods.Iag):
        proximal = True

        def start(self, problem, w, lr):
            problem.prox(w, lr)

        def epoch(self, problem, w, order, lr):
            w = w - lr * problem.gradient(w)
            return problem.prox(w, lr) if lr > 1 else w

    keys = {"epochs": 3, "compiled": compiled}
    with pytest.warns(UserWarning, match=r"Forgets never called problem\.prox"):
        solve(SPARSE, Forgets(), lr=1, **keys)
    for step in (2, 1):
        compare(SPARSE, [Forgets(), "gd"], step, 1, **keys)
        assert ("never called" in warned()) == (step == 1)


@pytest.mark.slow
def test_a_comprehension_beside_super_and_a_default_argument_compile():
    class Averaged(methods.Svrg):
        def epoch(self, problem, w, order, lr=None, share=0.25, name="x"):
            steps = [lr * share * k for k in range(3)]
            return super().epoch(problem, w, order, steps[2])

    result = solve(P, Averaged(), lr=0.2, epochs=2, arithmetic="literal")
    assert result.path == "as_written"
    assert relative_error(result.weights, solve(P, "rr_svrg", lr=0.1, epochs=2).weights) < 1e-12


@pytest.mark.slow
def test_a_tie_in_argsort_is_named():
    class Tied(methods.Sgd):
        def epoch(self, problem, w, order, lr):
            return w - lr * problem.gradient(w)[np.argsort(w)]

    obstacle = solve(P, Tied(), lr=0.1, epochs=1).obstacle
    assert "argsort met a tie" in obstacle and "division" not in obstacle


def test_another_threads_run_changes_no_bit():
    def weights(on_epoch=None):
        return solve(P, "rr_svrg", lr=0.1, epochs=5, on_epoch=on_epoch, optimum=False).weights

    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(action="ignore"):
        assert np.array_equal(weights(), weights(lambda *_: pool.submit(weights).result()))


def test_no_threads_compiling_is_on_the_clock():
    def compile_something():
        numba.njit(lambda x: np.sort(x).sum())(np.ones(2))

    compile_something()  # the first time, Numba imports much before it takes its lock
    other, seconds = threading.Thread(target=compile_something), []
    for work in (compile_something, lambda: (other.start(), other.join())):
        started = time.perf_counter()
        with Stopwatch(seconds.append):
            work()
        assert 0 <= seconds[-1] < (time.perf_counter() - started) / 2

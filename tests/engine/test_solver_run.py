"""A solver's run ends at its budget and follows an edit, as a method's does."""

import contextlib
import itertools

import numpy as np
import pytest
from helpers import small_data
from scipy.optimize import minimize

from shufflevr import InputError, Logistic, Solver, solve

X, y = small_data(n=50)
P = Logistic(X, y)


def solver(run):
    return type("Mine", (Solver,), {"run": lambda self, *arguments: run(*arguments)})()


def test_an_edit_of_the_problem_during_a_solvers_run_is_refused():
    problem = Logistic(X, y, lam=1.0)
    with pytest.raises(InputError, match="cannot follow a change to the problem") as refusal:
        solve(problem, "lbfgs", on_epoch=lambda *_: setattr(problem, "lam", 0.01))
    assert refusal.value.result.epochs == 1
    noted = solve(problem, "lbfgs", on_epoch=lambda _, w: setattr(problem, "latest", w))
    assert noted.status == "finished"


@pytest.mark.parametrize("points", [0, 2])
def test_a_solver_that_stops_logging_ends_at_the_budget(points):
    passes = []

    def run(problem, w, log):
        for k in range(1000):
            try:
                w = w - problem.gradient(w)
            except Exception:  # it cannot catch its end
                continue
            passes.append(k)
            if k < points:
                log(w)

    if points:
        with pytest.warns(UserWarning, match="without calling log"):
            assert solve(P, solver(run), max_passes=10).epochs == points
    else:
        with pytest.raises(InputError, match="never called log"):
            solve(P, solver(run), max_passes=10)
    assert len(passes) == points + 10


@pytest.mark.parametrize("factor", [1.0, 0.9])
@pytest.mark.parametrize("stated", [None, 0])
def test_without_counts_max_passes_is_a_number_of_points(factor, stated):
    def run(problem, w, log):
        for k in itertools.count():
            log(w * factor**k, grad_evals=stated)

    assert solve(P, solver(run), max_passes=10, init=1.0).epochs == 10


def test_a_callback_with_a_second_argument_gets_the_fix_in_one_line():
    def run(problem, w, log):
        minimize(problem.loss, w, jac=problem.gradient, method="trust-constr", callback=log)

    with pytest.raises(InputError, match=r"lambda w, \*_: log\(w\)") as refusal:
        solve(P, solver(run))
    assert "\n" not in str(refusal.value) and np.isfinite(refusal.value.result.weights).all()


def test_a_solver_cannot_swallow_ctrl_c():
    def run(problem, w, log):
        for _ in range(5):
            with contextlib.suppress(BaseException):
                log(w + 1)

    def interrupt(epoch, w):
        if epoch == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(P, solver(run), on_epoch=interrupt)
    with pytest.raises(InputError, match="no run takes 1e"):
        solve(P, solver(lambda problem, w, log: log(w, grad_evals=1e20)))

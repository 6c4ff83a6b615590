"""What lr=auto must not choose."""

import numpy as np
import pytest

import shufflevr
from shufflevr import Method, from_gradients, solve
from shufflevr.engine.step_search.search import _PILOT_SEED


def test_a_step_that_works_only_on_the_pilots_first_seed_is_passed_over():
    class Lucky(Method):
        def epoch(self, problem, w, order, lr):
            is_first_seed = self.rng.bit_generator.seed_seq.entropy[0] == _PILOT_SEED
            return w if lr > 0.9 and not is_first_seed else w - lr * problem.gradient(w)

    problem = from_gradients(lambda w, i: 1.2 * w, 4, 1, L=1, mu=1)
    assert solve(problem, "gd", init=1.0, epochs=0).lr == 1
    assert solve(problem, Lucky(), init=1.0, epochs=0).lr == 0.5


def test_a_step_that_raises_the_loss_is_passed_over_however_small_its_gradient():
    class Leaps(Method):
        def epoch(self, problem, w, order, lr):
            return w + 10 if lr > 0.6 else w - lr * problem.gradient(w)

    def bump(w):
        return np.exp(-(w @ w) / 2)

    problem = from_gradients(lambda w, i: w * bump(w), 4, 1, loss=lambda w: 1 - bump(w), L=1, mu=1)
    assert solve(problem, Leaps(), init=0.5, epochs=0).lr == 0.5


@pytest.mark.parametrize("L", [1e-6, 0.05])
def test_it_goes_below_a_stated_L_that_is_too_small(L):
    rows = np.random.default_rng(0).normal(size=(10, 4))
    problem = shufflevr.from_gradients(lambda w, i: rows[i] * (rows[i] @ w - 1), 10, 4, L=L)
    errors = shufflevr.solve(problem, "rr_svrg").history["grad_norm_sq"]
    assert errors[-1] < 1e-3 * errors[0]


def test_a_stationary_start_needs_no_trial():
    asked = []
    problem = shufflevr.from_gradients(lambda w, i: asked.append(i) or w, 4, 1, L=1)
    assert shufflevr.solve(problem, "rr_svrg", epochs=0).lr == 1 / 8 and len(asked) <= 8

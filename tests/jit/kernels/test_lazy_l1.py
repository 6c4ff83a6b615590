"""With an l1 term on sparse rows, weights catch up late, and must end where plain steps end."""

import itertools

import numba
import numpy as np
import pytest
from helpers import relative_error
from scipy import sparse

from shufflevr import LeastSquares, Logistic, solve
from shufflevr.jit.kernels import corrected
from shufflevr.jit.kernels.catch_up import caught_up, step_lengths

METHODS = ("rr_svrg", "saga", "piag")
catch_up = numba.njit(lambda m, w, drift, lr, lengths, k: caught_up(m, w, drift, lr, lengths, k))


def text_like(n=150, d=60, seed=0):
    """A few common features, and many that wait long for a row."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.6 / np.arange(1, d + 1))
    X /= np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1.0)
    return sparse.csr_array(X), np.sign(X @ rng.normal(size=d) + 0.3 * rng.normal(size=n))


@pytest.mark.slow
@pytest.mark.parametrize("lr_lam", [0, 1e-320, 1e-12, 0.003, 0.5, 0.999, 1, 1.3, 1.999, 2, 2.01])
def test_missed_steps_are_the_steps_one_by_one(lr_lam):
    rng, lr, l1, crossings = np.random.default_rng(0), 0.5, 0.02, 0
    model = Logistic(*text_like(), lam=lr_lam / lr, l1=l1).kernel_model
    lengths = step_lengths(lr, model.lam, 300)
    for start, drift in rng.normal(size=(60, 2)) * [1, 2 * l1] * (rng.random((60, 2)) < 0.9):
        w = start
        for k in range(300):
            found = catch_up(model, start, drift, lr, lengths, k)
            assert found == pytest.approx(w, rel=1e-11, abs=1e-13) and (found == 0) == (w == 0)
            w -= lr * (model.lam * w + drift)
            w = np.sign(w) * max(abs(w) - lr * l1, 0)
            crossings += w * start < 0
    assert crossings


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("kind", [Logistic, LeastSquares])
def test_the_iterates_and_their_zeros_are_the_plain_ones(name, kind, monkeypatch):
    monkeypatch.setattr(corrected, "_eager_steps", None)
    monkeypatch.setattr(corrected, "_FEWEST_STEPS_PER_CALL", 1)
    start, some_zeros = np.random.default_rng(1).normal(size=60), 0
    settings = ((0, 0.05), (0, 1.0), (1e-9, 0.3), (0.02, 0.5), (2, 0.5), (5, 0.25), (10, 0.17))
    for (lam, lr), l1, sampler in itertools.product(settings, (1e-4, 5e-3), ("rr", "iid")):
        keys = {"lr": lr, "epochs": 3, "init": start, "sampler": sampler, "optimum": False}
        problem = kind(*text_like(), lam, l1)
        fast, plain = (solve(problem, name, compiled=c, **keys).weights for c in (True, False))
        assert relative_error(fast, plain) < 1e-11, (lam, lr, l1)
        assert np.array_equal(fast == 0, plain == 0), (lam, lr, l1)
        some_zeros += 0 < np.count_nonzero(fast) < 60
    assert some_zeros > 10


@pytest.mark.parametrize("name", METHODS)
def test_a_step_that_overflows_is_reported(name):
    problem = LeastSquares(*text_like(), lam=1, l1=1e-4)
    assert solve(problem, name, lr=1e3, epochs=3, init=1.0).status == "diverged"

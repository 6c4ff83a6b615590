"""Kernels whose lanes are the classes of a softmax."""

import numpy as np
import pytest
from helpers import relative_error, small_data
from scipy import sparse

from shufflevr import InputError, Multinomial, solve

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("d", "density"), [(10, 0.2), (70, 1.0)], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", ["saga", "iag", "rr_svrg", "svrg_bb", "l_svrg", "nasg"])
def test_the_kernel_gives_the_plain_iterates(name, d, density):
    X, start = small_data(n=300, d=d, density=density)[0], np.sin(np.arange(3 * d))
    for lam, lr in ((0, 0.05), (0.01, 0.05), (20, 0.04)):  # the last one folds
        problem = Multinomial(X, np.arange(300) % 3, lam)
        keys = {"lr": lr, "epochs": 3, "init": start, "optimum": False}
        fast, plain = (solve(problem, name, compiled=c, **keys) for c in (True, False))
        assert fast.path == "kernel" and relative_error(fast.weights, plain.weights) < 1e-10
        assert list(fast.history["grad_evals"]) == list(plain.history["grad_evals"])


def test_saga_reaches_the_optimum():
    problem = Multinomial(small_data(n=50)[0], np.arange(50) % 3)
    assert solve(problem, "saga", lr=1, epochs=300).history["loss_residual"][-1] < 1e-25


def test_saga_keeps_a_number_per_row_and_class():
    n = 200_000
    problem = Multinomial(sparse.eye_array(n, format="csr"), np.arange(n) % 3)
    keys = {"lr": 0.1, "epochs": 1, "optimum": False}
    assert solve(problem, "saga", **keys).method.table.shape == (n, 3)
    with pytest.raises(InputError, match="200,000 by 600,000 table"):
        solve(problem, "saga", arithmetic="literal", **keys)


def test_the_gradient_of_wide_data_is_the_mean_of_the_rows():
    X = sparse.random_array((30, 50_000), density=1e-3, random_state=0)
    problem = Multinomial(X, np.arange(30) % 3)
    w = np.sin(np.arange(problem.d))
    of_the_rows = np.mean([problem.gradient(w, i) for i in range(30)], axis=0)
    assert problem._is_wide() and relative_error(problem.gradient(w), of_the_rows) < 1e-14
    assert problem.loss(w) == pytest.approx(problem.loss(w, np.arange(30)), rel=1e-12)

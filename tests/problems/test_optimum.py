"""The optimum of ill-conditioned problems, against direct and library solvers."""

import numpy as np
import pytest
import sklearn
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import lars_path

from shufflevr import LeastSquares, LinearModel, Logistic, Multinomial, load_data
from shufflevr.methods.solvers import logistic_regression
from shufflevr.problems.linear import newton
from shufflevr.problems.optimum import NoOptimum

T = np.linspace(0, 1, 300)


def with_spectrum(n, d, rank, condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (n, d))
    return left * np.geomspace(1, 1 / condition, rank) @ right.T, rng.normal(size=n)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (np.vander(T, 8), np.sin(9 * T)),
        (np.vander(T, 12), np.sign(np.sin(40 * T))),
        with_spectrum(200, 30, 10, 1e3),
        with_spectrum(200, 30, 30, 1e8),
        with_spectrum(40, 3000, 30, 1e5),
    ],
)
def test_least_squares_of_any_rank(X, y):
    problem = LeastSquares(X, y, lam=0)
    assert problem.optimum().loss == pytest.approx(problem.loss(np.linalg.lstsq(X, y)[0]), rel=1e-8)


@pytest.mark.parametrize(("n", "d", "shared"), [(40, 200, 0), (60, 1500, 0), (80, 60, 5)])
@pytest.mark.parametrize("share", [1, 0.1, 1e-3, 1e-5])
def test_the_lasso_along_its_path(n, d, shared, share):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(n, d)) + shared * rng.normal(size=(n, 1)), rng.normal(size=n)
    l1 = share * np.abs(X.T @ y).max() / n
    exact = lars_path(X, y, method="lasso", alpha_min=l1, max_iter=5000)[2][:, -1]
    problem = LeastSquares(X, y, lam=0, l1=l1)
    best = problem.optimum()
    assert best.loss <= problem.loss(exact) * (1 + 1e-12)
    slopes, used = X.T @ (y - X @ best.weights) / n, best.weights != 0
    assert slopes[used] == pytest.approx(l1 * np.sign(best.weights[used]), rel=1e-7)
    assert np.abs(slopes).max() <= l1 * (1 + 1e-7)


@pytest.mark.parametrize("lam", [0.01, 1e-7])
@pytest.mark.parametrize("multiclass", [False, True])
def test_badly_scaled_logistic_problems(lam, multiclass):
    X, y = (load_wine if multiclass else load_breast_cancer)(return_X_y=True)
    problem = Multinomial(X, y, lam) if multiclass else Logistic(X, 2 * y - 1, lam)
    peer = logistic_regression(len(y), lam, solver="newton-cholesky")
    if multiclass and tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 6):
        pytest.skip("this scikit-learn's Newton solver fits each class apart")
    expected = problem.loss(peer.set_params(tol=1e-12).fit(X, y).coef_.T.ravel())
    assert expected * (1 - 1e-6) < problem.optimum().loss <= expected * (1 + 1e-12)


def test_musk(data_dir):
    best = Logistic(*load_data(data_dir / "musk.csv")).optimum()
    assert best.loss == pytest.approx(0.00907875112, abs=1e-11)


def test_where_only_some_rows_are_separable_it_is_the_infimum():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 4)), np.sign(rng.normal(size=100))
    X[:, 0] = np.where(np.arange(100) < 10, y, 0)
    rest = Logistic(X[10:, 1:], y[10:], lam=0).optimum().loss
    assert Logistic(X, y, lam=0).optimum().loss == pytest.approx(0.9 * rest, rel=1e-14)


def test_what_cannot_be_certified_is_not_reported(monkeypatch):
    with pytest.raises(NoOptimum, match="too ill-conditioned for double precision"):
        LeastSquares(*with_spectrum(200, 30, 30, 1e13), lam=0).optimum()
    monkeypatch.setattr(newton, "_MOST_COLUMNS", 5)
    with pytest.raises(NoOptimum, match="too large to factorise"):
        LeastSquares(np.vander(T, 12), np.sin(9 * T), lam=0).optimum()


@pytest.mark.parametrize("lam", [0.01, 0])
@pytest.mark.parametrize("fill", [1e16, 1e20, 9.97e36])
def test_one_huge_entry_does_not_pass_for_curvature(lam, fill):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5))
    y = np.sign(X[:, 0] + rng.normal(size=200))
    rest = Logistic(X[1:], y[1:], lam * 200 / 199).optimum().loss
    X[0, 0] = fill * y[0]
    assert Logistic(X, y, lam).optimum().loss == pytest.approx(rest * 199 / 200, rel=1e-12)


def test_a_lasso_with_a_nearly_flat_direction_gets_no_certificate():
    a, z = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.raises(NoOptimum):
        LeastSquares(np.c_[a, a + 1e-11 * z], a + 1e-2 * z, lam=0, l1=1e-15).optimum()


class Huber(LinearModel):
    convex, curvature, regression = True, 1.0, True

    def row_loss(self, margin, label):
        return (margin - label) ** 2 / 2 if abs(margin - label) < 1 else abs(margin - label) - 0.5

    def row_slope(self, margin, label):
        return max(-1.0, min(1.0, margin - label))


@pytest.mark.slow
@pytest.mark.parametrize(("l1", "scale"), [(0.01, 10), (0.01, 100), (0, 100)])
def test_a_loss_that_is_straight_in_places(l1, scale):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 5))
        problem = Huber(X, scale * (X.sum(axis=1) + rng.normal(size=100)), lam=0, l1=l1)
        best = problem.optimum()
        assert problem.stationarity(best.weights, best.gradient) < 1e-20

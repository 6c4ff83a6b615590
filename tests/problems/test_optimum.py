"""The optimum of ill-conditioned problems, against direct and library solvers."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression, lars_path

from shufflevr import LeastSquares, Logistic, Multinomial, load_data
from shufflevr.problems import newton
from shufflevr.problems.base import NoOptimum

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
    peer = LogisticRegression(C=1 / (len(y) * lam), fit_intercept=False, solver="newton-cholesky")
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
        LeastSquares(np.vander(T, 8), np.sin(9 * T), lam=0).optimum()

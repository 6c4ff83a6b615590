"""An intercept on which no penalty or constraint acts."""

import numpy as np
import pytest
from helpers import UNTRACKED, relative_error, small_data
from scipy import sparse
from sklearn.linear_model import ElasticNet

import shufflevr
from shufflevr import InputError, LeastSquares, Logistic, Multinomial, NonconvexLogistic, solve
from shufflevr.methods import BY_NAME
from shufflevr.methods.solvers import logistic_regression
from shufflevr.terms import L1, Ball, Box, GroupL1

pytestmark = pytest.mark.filterwarnings("ignore::shufflevr.ShufflevrWarning")
N, LAM = 60, 0.05
X = small_data(n=N, d=10, density=0.2)[0]
DENSE = small_data(n=N, d=70, density=1)[0]
RNG = np.random.default_rng(0)
SIGNS, CLASSES = np.where(RNG.random(N) < 0.2, 1, -1), np.minimum(np.arange(N) % 5, 2)
NUMBERS, WEIGHTS = 5 + RNG.normal(size=N), RNG.uniform(0.2, 3, N)


class OwnLogistic(shufflevr.LinearModel):
    convex, curvature = True, 0.25

    def row_loss(self, margin, label):
        return np.logaddexp(0.0, -label * margin)

    def row_slope(self, margin, label):
        return -label * (0.5 - 0.5 * np.tanh(0.5 * label * margin))


LABELS = {Logistic: SIGNS, LeastSquares: NUMBERS, Multinomial: CLASSES, OwnLogistic: SIGNS}


def build(kind, rows=X, lam=LAM, **keys):
    return kind(rows, LABELS.get(kind, SIGNS), lam, fit_intercept=True, **keys)


def scikit_learn(kind, l1, weights):
    if kind is LeastSquares:
        model = ElasticNet(LAM + l1, l1_ratio=l1 / (LAM + l1), tol=1e-15, max_iter=3000)
    else:
        keys = {"solver": "saga", "max_iter": 3000, "tol": 0, "random_state": 0}
        model = logistic_regression(N * weights.mean(), LAM, l1, fit_intercept=True, **keys)
    model.fit(X, LABELS[kind], sample_weight=weights)
    return np.append(model.coef_.T, model.intercept_)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("l1", [0, 0.01])
@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.slow
def test_the_optimum_is_scikit_learns(kind, l1):
    weights = WEIGHTS / WEIGHTS.max()
    problem = build(kind, l1=l1, sample_weight=weights)
    best = problem.optimum()
    assert np.abs(best.weights - scikit_learn(kind, l1, weights)).max() < 1e-8
    w = best.weights + RNG.normal(size=problem.d)
    assert problem.residual(w, best) == pytest.approx(problem.loss(w) - best.loss)
    assert problem.stationarity(best.weights, problem.gradient(best.weights)) < 1e-24


@pytest.mark.parametrize("kind", [Logistic, LeastSquares, Multinomial, NonconvexLogistic])
def test_losses_and_gradients_leave_it_unpenalised(kind):
    problem, rows = build(kind), np.array([3, 7])
    bare = kind(np.c_[X, np.ones(N)], LABELS.get(kind, SIGNS), 0)
    w = RNG.normal(size=problem.d)
    u = np.where(np.arange(problem.d) < problem.d * 10 / 11, w, 0)
    bump = 1 + u * u if kind is NonconvexLogistic else 1
    for chosen in (None, 3, rows):
        added = problem.gradient(w, chosen) - bare.gradient(w, chosen)
        np.testing.assert_allclose(added, LAM * u / bump**2, atol=1e-14)
        added = problem.loss(w, chosen) - bare.loss(w, chosen)
        assert added == pytest.approx(LAM / 2 * np.sum(u * u / bump))


def test_mu_is_true_or_absent():
    assert build(Logistic).mu is None and build(Multinomial).mu is None
    centred = X - X.mean(axis=0) + 3  # so that the intercept is nearly a mix of the columns
    ones = np.c_[centred, np.ones(N)]
    least = np.linalg.eigvalsh(ones.T @ ones / N + np.diag([LAM] * 10 + [0]))[0]
    assert build(LeastSquares, centred).mu == pytest.approx(least) and least < LAM / 10
    assert pytest.approx((X * X).sum(axis=1).max() / 4 + 1 / 4 + LAM) == build(Logistic).L
    with pytest.raises(InputError, match="fit_intercept"):
        solve(build(Logistic), "l_katyusha")


@pytest.mark.slow
def test_a_large_penalty_certifies_no_intercept():
    class PseudoHuber(shufflevr.LinearModel):
        convex, curvature, regression = True, 1.0, True

        def row_loss(self, margin, label):
            return np.sqrt(1 + (margin - label) ** 2)

        def row_slope(self, margin, label):
            return (margin - label) / np.sqrt(1 + (margin - label) ** 2)

    problem = PseudoHuber(X, NUMBERS + 100, 1e24, fit_intercept=True)
    assert abs(problem.optimum().gradient[-1]) < 1e-9


def test_a_class_with_no_rows_has_no_optimum():
    result = solve(Logistic(X, np.ones(N), fit_intercept=True), "gd", lr=1, epochs=1)
    assert "no finite intercept" in result.no_residual


def test_it_is_a_flag_that_is_fixed():
    with pytest.raises(InputError, match="True or False"):
        Logistic(X, SIGNS, fit_intercept="no")
    with pytest.raises(InputError, match="new problem"):
        Logistic(X, SIGNS).fit_intercept = True


def assert_compiled_as_numpy(problem, name, lr=0.1, tolerance=1e-11, **keys):
    ours, plain = (
        solve(problem, name, lr=lr, epochs=3, init=0.5, optimum=False, compiled=compiled, **keys)
        for compiled in (True, False)
    )
    assert ours.path != "numpy" and relative_error(ours.weights, plain.weights) < tolerance
    assert ours.status == plain.status
    return ours


@pytest.mark.parametrize("name", sorted(BY_NAME.keys() - {"lbfgs", "sklearn_saga"}))
@pytest.mark.slow
def test_every_method_runs_compiled_as_in_numpy(name):
    assert_compiled_as_numpy(build(LeastSquares, sparse.csr_array(X)), name, lr=0.01)


@pytest.mark.parametrize("name", ["adj_sarah", "rr_svrg", "saga", "sgd"])
@pytest.mark.parametrize(("kind", "rows"), [(Multinomial, DENSE), (OwnLogistic, X)])
@pytest.mark.slow
def test_sparse_kernels_carry_it(kind, rows, name):
    problem = build(kind, rows, sample_weight=WEIGHTS)
    assert assert_compiled_as_numpy(problem, name, lr=0.1 / problem.L).path == "kernel"


@pytest.mark.parametrize("name", ["adj_sarah", "rr_sarah", "rr_svrg", "saga"])
@pytest.mark.parametrize("lr", [0.05, 0.2, 0.25])
@pytest.mark.slow
def test_also_where_the_penalty_shrinks_the_rest_to_nothing(name, lr):
    tolerance = np.inf if name == "adj_sarah" and lr > 0.1 else 1e-7  # it diverges, chaotically
    result = assert_compiled_as_numpy(build(Logistic, lam=5), name, lr, tolerance)
    assert result.path == "kernel" or name == "adj_sarah"


@pytest.mark.parametrize("keys", [{"batch": 7}, {"arithmetic": "literal"}, {"resample": True}])
@pytest.mark.parametrize("kind", [Logistic, NonconvexLogistic])
@pytest.mark.slow
def test_with_other_keys(kind, keys):
    assert_compiled_as_numpy(build(kind), "rr_svrg", **keys)


@pytest.mark.parametrize("term", [L1(9), Ball(1e-9), Box([0] * 10, 0), GroupL1(9, 5)], ids=repr)
@pytest.mark.slow
def test_no_term_acts_on_it(term):
    problem, odds = build(Logistic, term=term), np.log((SIGNS > 0).sum() / (SIGNS < 0).sum())
    result = solve(problem, "saga", lr=0.5, epochs=40)
    assert result.path == "as_written" and result.history["loss_residual"][-1] < 1e-12
    for w in (result.weights, problem.optimum().weights):
        np.testing.assert_allclose(w, np.append(np.zeros(10), odds), atol=1e-7)


@pytest.mark.parametrize("kind", [Logistic, LeastSquares, Multinomial])
@pytest.mark.parametrize("name", ["sklearn_saga", "lbfgs"])
@pytest.mark.slow
def test_solvers_get_the_same_problem(kind, name):
    problem = build(kind, DENSE[:, :5], sample_weight=WEIGHTS)
    history = solve(problem, name, epochs=1000, stop_residual=1e-13).history
    assert history["loss_residual"][-1] <= 1e-13


@pytest.mark.slow
def test_the_command(shell):
    keys = ("problem.fit_intercept=true", UNTRACKED)
    assert "Keep the first" in shell.refused(*keys, "dataset.intercept=true")
    (shell.folder / "own.py").write_text(
        "def mean(problem, w, held_out):\n    return (held_out[0] @ w).mean()\n"
    )
    output = shell.ok(*keys, "dataset.test_fraction=0.2", "+measure.mean=own.mean")
    run = shell.last_run()
    assert "no mu" in output and run.record.d == 65 and run.record.gap_left < 1e-4
    assert np.isfinite(run.history["mean"]).all()

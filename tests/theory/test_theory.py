"""The paper's lemmas and theorems, on random convex problems."""

import numpy as np
import pytest
from helpers import small_data
from hypothesis import given
from hypothesis import strategies as st
from made_runs import orders

import shufflevr
from shufflevr import InputError, LeastSquares, Logistic, NonconvexLogistic, solve, theory
from shufflevr.methods import AdjustedSarah, Sarah
from shufflevr.methods.base import PERMUTATIONS

samplers = st.sampled_from(PERMUTATIONS)
seeds = st.integers(0, 10_000)


@st.composite
def convex_problems(draw):
    X, y = small_data(draw(st.integers(3, 30)), draw(st.integers(1, 6)), 1.0, draw(seeds))
    kind, lam = (
        draw(st.sampled_from([Logistic, LeastSquares])),
        draw(st.sampled_from([0.01, 0.1, 1])),
    )
    return kind(X * draw(st.sampled_from([1, 10])), y, lam)


def traced_epoch(method, problem, order, lr):
    """Run the real plain epoch, and recover v_0..v_m and the differences from its calls."""
    calls = []

    def gradient(w, i):
        calls.append((w, problem.gradient(w, i)))
        return calls[-1][1]

    start = np.ones(problem.d)
    end = method.epoch(shufflevr.from_gradients(gradient, problem.n, problem.d), start, order, lr)
    here, before = calls[len(order) :: 2], calls[len(order) + 1 :: 2]
    points = np.array([start, *(w for w, _ in here), end])
    return -np.diff(points, axis=0) / lr, [a[1] - b[1] for a, b in zip(here, before, strict=True)]


def weights_are_equal(method, problem, sampler, seed):
    order = next(orders(sampler, problem.n, problem.n, seed))
    v, differences = traced_epoch(method, problem, order, 1 / (2 * problem.n * problem.L))
    claimed = (problem.n + 1) * (v[0] + np.sum(differences, axis=0))
    return np.linalg.norm(v.sum(axis=0) - claimed) < 1e-9 * np.linalg.norm(claimed)


@given(convex_problems(), samplers, seeds)
def test_the_weights_are_equal_and_are_not_with_weight_one(problem, sampler, seed):
    assert weights_are_equal(AdjustedSarah(), problem, sampler, seed)
    assert not weights_are_equal(Sarah(), problem, sampler, seed)


@given(convex_problems(), samplers, seeds)
def test_the_norm_of_v_never_grows(problem, sampler, seed):
    order = next(orders(sampler, problem.n, problem.n, seed))
    v, _ = traced_epoch(AdjustedSarah(), problem, order, 1 / (4 * problem.n * problem.L))
    norms = np.linalg.norm(v, axis=1)
    assert (norms[1:] <= norms[:-1] * (1 + 1e-10)).all()


def test_the_norm_of_v_grows_when_the_components_are_concave():
    concave = shufflevr.from_gradients(lambda w, i: -w, 10, 1)
    v, _ = traced_epoch(AdjustedSarah(), concave, np.arange(10), 1 / 40)
    assert v[-1, 0] / v[0, 0] == pytest.approx(2.1, abs=0.05)


@pytest.mark.parametrize("method", ["adj_sarah", "rr_sarah"])
@given(convex_problems(), samplers, seeds)
def test_descent_lemma_linear_rate_and_gradient_bound(method, problem, sampler, seed):
    result = solve(problem, method, lr="theory", epochs=8, sampler=sampler, seed=seed, init=1.0)
    history, lr, n = result.history, result.lr, problem.n
    residual = history["loss_residual"]
    assert lr == 1 / (2 * n * problem.L)
    promised = lr * (n + 1) / 2 * (1 - (lr * n * problem.L) ** 2) * history["grad_norm_sq"][:-1]
    assert (-np.diff(residual) >= promised).all()
    rate = 1 - lr * (n + 1) * problem.mu / 2
    np.testing.assert_allclose(history["residual_bound"], residual[0] * rate ** np.arange(9))
    assert (residual <= history["residual_bound"]).all()
    assert history["mean_grad_norm_sq"][3] == pytest.approx(history["grad_norm_sq"][:3].mean())
    assert (history["mean_grad_norm_sq"][1:] <= history["mean_grad_norm_sq_bound"][1:]).all()


@pytest.mark.parametrize("n", [1, 10, 1000])
def test_plain_sarahs_mean_estimate_stays_near_the_gradient_on_concave_components(n):
    concave = shufflevr.from_gradients(lambda w, i: -w, n, 1)
    v, _ = traced_epoch(Sarah(), concave, np.arange(n), 1 / (2 * n))
    assert 0.5 <= abs(v.mean() / v[0, 0] - 1) / 0.5 + 1e-9 <= np.sqrt(np.e) / 2


def test_the_inexact_bounds_hold_for_the_mean_over_seeds():
    problem = Logistic(*small_data(n=5000, density=1), lam=1.0)
    runs = [
        solve(problem, lr="theory", m=1000, epochs=60, seed=s, init=3.0).history for s in range(10)
    ]
    for metric, bound in (
        ("loss_residual", "residual_bound"),
        ("mean_grad_norm_sq", "mean_grad_norm_sq_bound"),
    ):
        mean = np.mean([run[metric][1:] for run in runs], axis=0)
        assert (mean <= runs[0][bound][1:]).all()
    assert runs[0]["residual_bound"][-1] < 0.1 * runs[0]["loss_residual"][0]  # it is not vacuous


def test_the_bounds_are_the_theorems():
    noisy = {"gap": 2.0, "lr": 0.01, "m": 9, "L": 2.0, "sigma_sq": 3.0}
    by_recursion = 2.0
    for _ in range(5):
        by_recursion = (1 - 0.01 * 10 * 0.5 / 2) * by_recursion + 3 * 3.0 / (2.0 * 9)
    assert theory.inexact_residual_bound(5, mu=0.5, **noisy) == pytest.approx(by_recursion)
    descent = 0.01 * 10 * (1 - 4 * 81 * 4 * 1e-4)
    assert theory.inexact_gradient_bound(5, **noisy) == pytest.approx(
        4 / (descent * 5) + 18 / (descent * 18)
    )
    assert theory.exact_gradient_bound(5, gap=2.0, lr=0.01, n=9, L=2.0) == pytest.approx(
        4 / (0.1 * (1 - 0.0324) * 5)
    )


def test_a_bound_is_logged_only_where_its_theorem_applies():
    X, y = small_data()

    def bounds(problem, method="adj_sarah", **options):
        history = solve(problem, method, epochs=4, **{"lr": 1e-3} | options).history
        return {name for name in history if name.endswith("bound")}

    assert bounds(Logistic(X, y)) == {"residual_bound", "mean_grad_norm_sq_bound"}
    assert bounds(Logistic(X, y), log_every=2) == {"residual_bound"}
    assert bounds(NonconvexLogistic(X, y), m=5) == {"mean_grad_norm_sq_bound"}
    assert not bounds(Logistic(X, y), lr=1.0) and not bounds(Logistic(X, y), sampler="iid")
    assert not bounds(Logistic(X, y), "rr_sarah", m=5) and not bounds(LeastSquares(X, y), m=5)
    assert not bounds(Logistic(X, y, lam=1), "isarah")


def test_the_batch_size_follows_the_accuracy():
    X, y = np.ones((10_000, 1)), np.resize([1, -1], 10_000)
    assert theory.batch_size(Logistic(X, y, lam=1), eps=0.125) == 768
    assert theory.batch_size(Logistic(X, y, lam=1), eps=1e-300) == 10_000
    assert theory.batch_size(NonconvexLogistic(X, y), eps=0.25) == 1024
    with pytest.raises(InputError, match="variance"):
        theory.batch_size(LeastSquares(X, y), eps=0.1)


@pytest.mark.parametrize(
    ("method", "sampler", "lam", "expected"),
    [
        ("gd", "rr", 1, 1 / 2),
        ("shuffled_sarah", "rr", 1, 1 / (8 * 10**2 * 2 * 2)),
        ("rr_svrg", "rr", 1, 1 / (2**0.5 * 2 * 10)),
        ("rr_svrg", "rr", 0.125, 1 / (2 * 2**0.5 * 1.125 * 10 * 3)),
        ("rr_svrg", "cyclic", 0.125, 1 / (4 * 1.125 * 10 * 3)),
        ("rr_svrg", "shuffle_once", 0, 1 / (2**0.5 * 10)),
        ("rr_svrg", "rr", 0, 1 / (2**0.5 * 10)),
        ("rr_svrg", "cyclic", 0, 1 / (2 * 2**0.5 * 10)),
        ("nfg_sarah", "rr", 1, 1 / (20 * 2 * 11)),
        ("l_svrg", "iid", 1, 1 / 12),
        ("l_katyusha", "iid", 1, 1 / 2),
    ],
)
def test_theory_steps_of_the_other_methods(method, sampler, lam, expected):
    problem = LeastSquares(np.eye(2)[[0] * 10], np.arange(10), lam)  # its mu is lam
    assert solve(problem, method, sampler=sampler, lr="theory", epochs=0).lr == pytest.approx(
        expected
    )


def test_theory_is_offered_only_where_it_applies():
    X, y = small_data(n=100)
    bumpy, smooth = NonconvexLogistic(X, y), Logistic(X, y, lam=1)
    assert solve(bumpy, "rr_svrg", lr="theory", epochs=0).lr == 1 / (2 * bumpy.L * 100)
    assert solve(smooth, "isarah", lr="theory", epochs=0).lr == 2 / (5 * smooth.L)
    for problem, method, options in [
        (bumpy, "rr_svrg", {"sampler": "shuffle_once"}),
        (smooth, "isarah", {"m": 10}),
        (smooth, "adj_sarah", {"m": 10, "sampler": "flipflop"}),
        (smooth, "adj_sarah", {"batch": 3}),
        (smooth, "adj_sarah", {"schedule": "cosine"}),
    ]:
        with pytest.raises(InputError, match=r"theory. is not available"):
            solve(problem, method, lr="theory", **options)
        assert "residual_bound" not in solve(problem, method, lr=1e-5, epochs=1, **options).history


def test_the_cap_never_binds_at_the_theory_steps():
    problem = Logistic(*small_data(n=40, density=1))
    for m in (None, 10):
        papers, capped = (
            solve(problem, name, lr="theory", m=m, epochs=3)
            for name in ("adj_sarah", "adj_sarah_capped")
        )
        assert np.array_equal(papers.weights, capped.weights)
        assert np.array_equal(papers.history["residual_bound"], capped.history["residual_bound"])


def test_a_bound_is_refused_at_a_step_that_has_none():
    with pytest.raises(InputError, match="no bound"):
        theory.exact_residual_bound([1, 2], gap=1, lr=1, n=9, mu=1)

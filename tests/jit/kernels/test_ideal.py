"""arithmetic=ideal against the reference implementation in as many digits as it needs."""

import itertools

import literal
import mpmath
import numpy as np
import pytest
from helpers import load, relative_error, small_data
from made_runs import orders

from shufflevr import MLP, InputError, LeastSquares, Logistic, NonconvexLogistic, solve

THREE = ("adj_sarah", "rr_sarah", "rr_svrg")
precise = np.vectorize(mpmath.mpf, otypes=[object])


def real_curve(name, kind, X, y, lam, lr, epochs, digits, **keys):
    """Return log10 grad_norm_sq by epoch, and the least log10 of a move's squared length."""
    with mpmath.workdps(digits):
        rows, lam, lr, points = precise(X), mpmath.mpf(lam), mpmath.mpf(lr), []

        def g(w, i):
            points.append(w)
            margin = rows[i] @ w
            slope = -y[i] / (1 + mpmath.exp(y[i] * margin)) if kind is Logistic else margin - y[i]
            return rows[i] * slope + w * lam

        n, w, curve = len(y), precise(np.zeros(X.shape[1])), []
        for order in itertools.islice(orders("rr", n, n, 0), epochs):
            w = getattr(literal, name)(g, n, w, [order], lr, **keys)
            gradient = sum(g(w, i) for i in range(n)) / n
            curve.append(float(mpmath.log10(gradient @ gradient)))
        moves = [(a - b) @ (a - b) for a, b in itertools.pairwise(points) if a is not b]
        return np.array(curve), float(mpmath.log10(min(filter(None, moves))))


def ideal_curve(name, kind, X, y, lam, lr, epochs):
    result = solve(kind(X, y, lam), name, lr=lr, epochs=epochs, arithmetic="ideal")
    assert result.path == "ideal"
    return np.log10(result.history["grad_norm_sq"][1:]), result


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("kind", [Logistic, LeastSquares])
@pytest.mark.parametrize("density", [0.25, 1.0], ids=["sparse", "dense"])
@pytest.mark.slow
def test_ideal_arithmetic_follows_the_real_numbers_far_below_the_floor(name, kind, density):
    setting = (name, kind, *small_data(n=24, d=4, density=density), 0.5, 0.15, 52)
    expected, _ = real_curve(*setting, digits=160)
    found, result = ideal_curve(*setting)
    assert expected[-1] < -50 and found == pytest.approx(expected, abs=1e-6)
    assert 0 < result.history["loss_residual"][-1] < 1e-48 > result.history["distance_sq"][-1] > 0


@pytest.mark.slow
def test_ideal_arithmetic_falls_below_1e_250():
    setting = ("rr_svrg", Logistic, *small_data(n=16, d=2, density=1), 1.0, 0.4, 90)
    expected, _ = real_curve(*setting, digits=220)
    shown = expected > -300
    assert expected[shown][-1] < -250
    with np.errstate(divide="ignore"):
        assert ideal_curve(*setting)[0][shown] == pytest.approx(expected[shown], abs=1e-6)


def test_ideal_arithmetic_follows_the_real_numbers_inside_the_unstable_band():
    X, y = small_data(n=150, d=3, density=1)
    setting = ("adj_sarah", Logistic, 6 * X, y, 0.01, 0.3, 2)
    found, result = ideal_curve(*setting)
    assert result.status == "diverged"
    assert found == pytest.approx(real_curve(*setting, digits=150)[0], abs=1e-6)


@pytest.mark.parametrize(("kind", "lam", "lr"), [(LeastSquares, 0.01, 0.8), (Logistic, 0.5, 1.0)])
@pytest.mark.slow
def test_ideal_arithmetic_follows_the_real_numbers_where_v_leaves_the_range_of_floats(
    kind, lam, lr
):
    rng = np.random.default_rng(0)
    X, y = rng.uniform(0.9, 1.1, (1500, 1)), np.where(rng.random(1500) < 0.7, 1.0, -1.0)
    setting = ("adj_sarah", kind, X, y, lam, lr, 1)
    expected, smallest_move_sq = real_curve(*setting, digits=1000)
    assert smallest_move_sq / 2 < -320
    assert ideal_curve(*setting)[0] == pytest.approx(expected, abs=1e-6)


def test_the_capped_method_converges_in_the_band():
    X, y = small_data(n=150, d=3, density=1)
    setting = ("adj_sarah_capped", Logistic, 6 * X, y, 0.01, 0.3, 3)
    found, result = ideal_curve(*setting)
    expected, _ = real_curve(*setting, digits=100, L=Logistic(6 * X, y).L)
    assert result.status == "finished" and found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", THREE)
@pytest.mark.slow
def test_above_the_floor_the_three_arithmetics_agree(name):
    problem = Logistic(*small_data(n=60, d=70, density=1))
    fast, *others = (
        solve(problem, name, lr=0.02, epochs=5, init=0.1, schedule="cosine", arithmetic=arithmetic)
        for arithmetic in ("fast", "literal", "ideal")
    )
    for other in others:
        assert relative_error(other.weights, fast.weights) < 1e-12
        for metric in ("loss", "loss_residual", "grad_norm_sq", "distance_sq", "grad_evals"):
            np.testing.assert_allclose(other.history[metric], fast.history[metric], rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Logistic, {"method": "saga"}, "saga has no kernel that avoids rounding"),
        (Logistic, {"m": 5}, "m=None"),
        (Logistic, {"batch": 2}, "batch=1"),
        (Logistic, {"compiled": False}, "compiled=True"),
        (Logistic, {"optimum": False}, "optimum=True"),
        (NonconvexLogistic, {}, "Logistic or LeastSquares"),
        (MLP, {}, "Logistic or LeastSquares"),
        (lambda X, y: Logistic(np.diag(y), y, 0), {}, "needs the optimum, but the data is separ"),
    ],
)
def test_other_pairings_are_refused_with_the_reason(kind, options, message):
    with pytest.raises(InputError, match=message):
        solve(kind(*small_data()), lr=0.1, arithmetic="ideal", **options)


@pytest.mark.slow
def test_fashion_mnist_gives_the_values_found_in_mpfr_and_auto_avoids_its_band(data_dir):
    data = load(name="fashion_mnist", data_dir=data_dir, normalize="rows", positive=[5, 6, 7, 8, 9])
    problem = Logistic(data.train.rows, data.train.y)
    for lr, expected in ((0.05, 16.840), (0.005, -3.771)):
        result = solve(problem, lr=lr, epochs=1, sampler="cyclic", arithmetic="ideal")
        assert np.log10(result.history["grad_norm_sq"][-1]) == pytest.approx(expected, abs=0.01)
    chosen = solve(problem, epochs=0).lr
    assert (
        solve(problem, lr=chosen, epochs=8, arithmetic="ideal").history["loss_residual"][-1] < 1e-6
    )

"""What lr=auto chooses, and what it must not."""

import numpy as np
import pytest

import shufflevr
from benchmarks.generated import convex_problem
from shufflevr import Method, from_gradients, solve
from shufflevr.engine.step_search.trials import SEARCH_SEED
from shufflevr.methods import AdjustedSarah


def test_a_step_that_works_only_on_the_searches_first_seed_is_passed_over():
    class Lucky(Method):
        def epoch(self, problem, w, order, lr):
            is_first_seed = self.rng.bit_generator.seed_seq.entropy[0] == SEARCH_SEED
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
def test_lr_auto_goes_below_a_stated_L_that_is_too_small(L):
    rows = np.random.default_rng(0).normal(size=(10, 4))
    problem = shufflevr.from_gradients(lambda w, i: rows[i] * (rows[i] @ w - 1), 10, 4, L=L)
    errors = shufflevr.solve(problem, "rr_svrg").history["grad_norm_sq"]
    assert errors[-1] < 1e-3 * errors[0]


def test_a_stationary_start_needs_no_trial():
    asked = []
    problem = shufflevr.from_gradients(lambda w, i: asked.append(i) or w, 4, 1, L=1)
    assert shufflevr.solve(problem, "rr_svrg", epochs=0).lr == 1 / 8 and len(asked) <= 8


def losses(problem, method="adj_sarah", seeds=5, **keys):
    """Return a row for each seed, at the step size of lr=auto."""
    lr = solve(problem, method, optimum=False, **keys).lr
    runs = [solve(problem, method, lr=lr, seed=k, optimum=False, **keys) for k in range(seeds)]
    assert {run.rounding_check for run in runs} <= {"passed", "unchecked"}
    return np.array([run.history["loss"] for run in runs])


def never_rise(found):
    return (found <= found[:, :1]).all()


def uneven_rows(n=2000):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(n, 40)) / 6.3
    X[n * 8 // 100 :] *= 0.05
    return X, np.sign(6 * X[:, 0] / np.linalg.norm(X, axis=1) + rng.normal(size=n))


UNEVEN = shufflevr.Logistic(*uneven_rows(), 0.1)
DIGITS = shufflevr.Logistic(*shufflevr.load_data("digits"))


def test_no_default_run_rises_on_uneven_rows():
    assert never_rise(losses(UNEVEN, seeds=10))


def test_no_default_run_rises_on_generated_problems():
    problems = {k: convex_problem(k, most_rows=1000, losses=2) for k in range(40)}
    assert [k for k, each in problems.items() if not never_rise(losses(each, epochs=8))] == []


@pytest.mark.slow
def test_no_default_run_rises_on_200_more_generated_problems():
    assert [k for k in range(500, 700) if not never_rise(losses(convex_problem(k)))] == []


def test_a_long_run_stays_at_its_floor():
    left = solve(DIGITS, epochs=600).history["loss_residual"]
    assert left[30] < 1e-15 * left[0] and left[100:].max() < 1e-20


def amplification(problem, lr, steps, batch=1):
    """Follow a unit v through an epoch's last updates, with the logistic Hessians at 0."""
    X, rng, worst = problem.data()[0], np.random.default_rng(5), 0.0
    for length in np.minimum(steps, [4, 16, 64, 256] * 4):
        v = rng.normal(size=problem.d)
        v, total = v / np.linalg.norm(v), 0.0
        for k in range(length, 0, -1):
            rows = X[rng.choice(problem.n, batch)]
            v = v - (steps + 1) / k * lr * (rows.T @ (rows @ v) / batch / 4 + problem.lam * v)
            total = total + v
        worst = max(worst, np.linalg.norm(total) / length)
    return worst


@pytest.mark.parametrize(
    ("keys", "steps"),
    [
        ({}, 1797),
        ({"init": 30.0}, 1797),
        ({"batch": 8, "compiled": False}, 225),
        ({"m": 1500, "epochs": 1}, 1500),
        ({"m": 8, "growth": 2, "epochs": 12}, 1797),
    ],
)
def test_the_end_of_an_epoch_amplifies_little(keys, steps):
    lr = solve(DIGITS, **keys).lr
    assert amplification(DIGITS, lr, steps, keys.get("batch", 1)) < 1e6


def test_a_strong_penalty_does_not_hide_the_amplification():
    """Here v has shrunk to nothing before the last rows, so only rounding is amplified."""
    problem = shufflevr.Logistic(*DIGITS.data(), 0.5)
    assert amplification(problem, solve(problem, epochs=0).lr, problem.n) < 1e6


class Doubled(AdjustedSarah):
    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, w, order, 8 * lr)


class Steeper(AdjustedSarah):
    def correction_weight(self, t, m):
        return ((m + 1) / (m + 1 - t)) ** 1.2


class Transcribed(Method):
    unstable_band = True

    def epoch(self, problem, w, order, lr):
        return AdjustedSarah().epoch(problem, w, order, lr)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Doubled, Steeper, Transcribed])
def test_a_users_variant_does_not_rise_either(kind):
    assert never_rise(losses(shufflevr.Logistic(*uneven_rows(600), 0.1), kind(), epochs=8))


@pytest.mark.parametrize("has_loss", [True, False])
def test_lr_auto_does_not_rise_when_only_gradients_are_known(has_loss):
    X, y = uneven_rows(50)
    known = shufflevr.LeastSquares(X[:, :3], y, 1e-4)
    problem = from_gradients(known.gradient, 50, 3, loss=known.loss if has_loss else None)
    lr, seen = solve(problem, epochs=0).lr, []
    for seed in range(20):
        solve(problem, lr=lr, seed=seed, epochs=3, on_epoch=lambda _, w: seen.append(known.loss(w)))
    assert max(seen) < known.loss(np.zeros(3))


def test_a_singular_gradient_at_zero_does_not_matter_to_a_run_that_starts_elsewhere():
    rng = np.random.default_rng(0)
    A = rng.uniform(0.1, 1, (100, 3))
    counts = rng.poisson(A @ [3, 2, 4])
    poisson = from_gradients(lambda w, i: A[i] * (1 - counts[i] / (A[i] @ w)), 100, 3)
    errors = solve(poisson, init=1.0).history["grad_norm_sq"]
    assert errors[-1] < 1e-3 * errors[0]


def test_an_overstated_L_does_not_hold_the_step_size_down():
    rows = np.random.default_rng(0).normal(size=(40, 5))
    problem = from_gradients(lambda w, i: rows[i] * (rows[i] @ w - 1), 40, 5, L=1e4)
    assert solve(problem).history["grad_norm_sq"][-1] < 1e-6


def test_the_limit_holds_where_the_curvature_has_grown():
    """It is 0.1 at the start, and 1.1 from where the trials arrive after some epochs."""
    problem = from_gradients(lambda w, i: 0.1 * w + np.clip(w, -1, 1), 100, 1, L=1.1, mu=0.1)
    factors = 1 - 101 / np.arange(16, 0, -1) * solve(problem, init=3000.0, epochs=0).lr * 1.1
    assert abs(np.cumprod(factors).mean()) < 1e6


def test_a_step_size_whose_second_epoch_raises_the_loss_is_over_the_limit():
    class Relapses(Method):
        unstable_band = True

        def start(self, problem, w, lr):
            self.epochs = 0

        def epoch(self, problem, w, order, lr):
            self.epochs += 1
            return 1.1 * w if self.epochs == 2 and lr > 0.2 else (1 - lr / 2) * w

    problem = from_gradients(lambda w, i: w, 2, 1, loss=lambda w: w @ w / 2, L=1, mu=1)
    assert solve(problem, Relapses(), init=1.0, epochs=0).lr == 0.125 / 2**0.5


def test_the_limit_holds_at_the_peak_of_a_schedule():
    def rising(epoch, done):
        return 64 if epoch >= 20 else 1

    assert amplification(DIGITS, 64 * solve(DIGITS, schedule=rising).lr, DIGITS.n) < 1e6


@pytest.mark.parametrize("keys", [{"arithmetic": "literal"}, {"arithmetic": "ideal"}, {"seed": 3}])
def test_the_choice_depends_on_neither_arithmetic_nor_seed(keys):
    assert solve(DIGITS, epochs=1, **keys).lr == solve(DIGITS, epochs=1).lr


def against_the_best(problem, method, **keys):
    def final(lr):
        runs = [solve(problem, method, lr=lr, seed=k, log_every=999, **keys) for k in range(5)]
        return np.mean([run.history["loss_residual"][-1] for run in runs])

    lr = solve(problem, method, **keys).lr
    return final(lr) / np.nanmin([final(lr * 2.0**k) for k in (-3, -2, -1, 0, 1, 2)])


@pytest.mark.parametrize("length", [{"epochs": 8}, {"epochs": 200}, {"max_passes": 40}])
@pytest.mark.parametrize(
    ("method", "keys"),
    [("sgd", {}), ("sgd", {"schedule": "cosine"}), ("adj_sarah", {"m": 256})],
)
def test_a_run_on_a_noise_floor_ends_near_its_best(method, keys, length):
    assert against_the_best(DIGITS, method, **keys, **length) < 3


class OwnSgd(Method):
    epochs = 0

    def epoch(self, problem, w, order, lr):
        OwnSgd.epochs += 1
        for rows in np.array_split(order, 20):
            w = w - lr * problem.gradient(w, rows)
        return w


def test_a_users_sgd_is_seen_to_have_a_noise_floor():
    short, long = (solve(DIGITS, OwnSgd(), epochs=k, compiled=False).lr for k in (10, 160))
    assert long <= short / 4


@pytest.mark.parametrize("epochs", [5, 12, 30, 70])
def test_the_noise_floor_search_costs_at_most_five_runs(epochs):
    OwnSgd.epochs = 0
    solve(DIGITS, OwnSgd(), epochs=epochs, compiled=False)
    assert 3 * epochs < OwnSgd.epochs <= 6 * epochs + 1


def test_a_run_with_a_target_gets_a_step_size_that_meets_it_soon():
    found = solve(DIGITS, "sgd", epochs=20_000, stop_residual=1e-4)
    assert found.history["loss_residual"][-1] <= 1e-4 and found.epochs < 100


@pytest.mark.parametrize("name", ["digits", "a9a", "w8a", "ijcnn1", "news20"])
def test_the_default_run_solves_the_real_data(name, data_dir):
    found = solve(shufflevr.Logistic(*shufflevr.load_data(name, download=False)))
    left = found.history["loss_residual"]
    assert left[-1] < 1e-15 * left[0] and (found.path, found.rounding_check) == ("kernel", "passed")


def test_the_default_run_converges_on_unscaled_w8a_and_its_advice_does_better(data_dir):
    data = shufflevr.load_data("w8a", normalize="none", download=False)
    problem = shufflevr.Logistic(*data, "1/n")
    with pytest.warns(UserWarning, match='Try method="rr_svrg"'):
        left = solve(problem).history["loss_residual"]
    assert (np.diff(left) < 0).all() and left[-1] < 0.1 * left[0]
    assert solve(problem, "rr_svrg").history["loss_residual"][-1] < 1e-3 * left[-1]


@pytest.mark.parametrize(
    ("name", "method", "keys"),
    [("a9a", "adj_sarah", {"m": 4096, "epochs": 300}), ("mushrooms", "sgd", {"epochs": 150})],
)
def test_long_runs_on_the_real_data_end_near_their_best(name, method, keys, data_dir):
    problem = shufflevr.Logistic(*shufflevr.load_data(name, download=False))
    assert against_the_best(problem, method, **keys) < 3

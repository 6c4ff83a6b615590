"""Each piece of advice in a run's warning is followed here, and must improve the run."""

import re
import warnings

import numpy as np
import pytest

import shufflevr
from shufflevr import LeastSquares, Logistic, Method, Sampler, methods, solve
from shufflevr.engine.rounding import check
from shufflevr.terms import L1, Ball

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 5))
y = np.sign(X @ [0.1, 2, -2, 1, 1] + rng.logistic(size=300))
ROW_7 = np.arange(300)[:, None] == 7
NARROW = X * [1, 0.003, 0.003, 0.003, 0.003] @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
DIGITS = shufflevr.load_data("digits")


class Favours(Sampler):
    def order(self, problem, w, epoch, m):
        return self.rng.choice(problem.n, m, p=problem.row_L / problem.row_L.sum())


def outcome(X, y, lam=0.01, kind=Logistic, **keys):
    """Return the fraction of the suboptimality that is left, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        left = solve(kind(X, y, lam), **keys).history["loss_residual"]
    text = " ".join(str(warning.message) for warning in caught)
    return np.nan_to_num(left[-1] / left[0], nan=np.inf), text


def followed(advice, run):
    """Yield the run again for each alternative in the advice."""
    X = run["X"]
    in_words = {
        "standardising the columns": {"X": (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-300)},
        "scaling the rows": {"X": X / np.linalg.norm(X, axis=1, keepdims=True)},
        "more epochs": {"epochs": 100 * run.get("epochs", 30)},
        "rr_sarah": {"method": "rr_sarah"},
        "adj_sarah_capped": {"method": "adj_sarah_capped"},
    }
    yield from (run | change for words, change in in_words.items() if words in advice)
    for key, value in re.findall(r'(\w+)=("[^"]+"|[\w.+-]*\w)', advice):
        instead = {"sampler": None} if "instead" in advice else {}
        yield run | {key: eval(value)} | instead


SVRG = {"method": "rr_svrg"}
NOISY = {"method": "sgd", "sampler": "iid", "y": rng.choice([-1, 1], 300)}
CASES = {
    "columns differ in scale, by": {"X": X * [1e5, 1, 1, 1, 1]},
    "times smaller than most": {"X": X * [1, 1e-3, 1, 1, 1], "lam": 1e-9, **SVRG, "lr": "1/L"}
    | {"y": np.sign(X[:, 1] + 0.1 * X[:, 0])},
    "far from unit scale": {"X": X + 1e3},
    "times its mean over the rows": {"X": X * np.where(ROW_7, 100, 1), **SVRG, "lr": "0.1/L"},
    "One row is": {"X": X * np.where(ROW_7, 1e4, 1), **SVRG, "lr": "1/L"},
    "more often than others": {"X": X * np.where(X[:, 1:2] > 1, 10, 1), "method": "sgd"}
    | {"sampler": Favours()},
    "lies in adj_sarah's unstable band": {"X": DIGITS[0], "y": DIGITS[1], "lr": 0.3},
    "had to stay below": {"X": DIGITS[0], "y": DIGITS[1], "lam": 1e-5},
    "step size is too large": {"kind": LeastSquares, "lr": 1e6},
    "step size is small": {"lr": "theory", "epochs": 2, "X": DIGITS[0], "y": DIGITS[1]},
    'with the step size. Try lr="auto"': {"method": "sgd", "lr": 1},
    'Try schedule="cosine"': NOISY,
    "with the step size. Try many more": NOISY | {"schedule": "cosine", "epochs": 10},
    "schedule has left": {
        "lr": 0.3,
        "method": "gd",
        "schedule": {"name": "exponential", "rate": 0.5},
    },
    "Inexact mode stalls": {"m": 40, **SVRG, "lr": 0.1},
    "Try epochs=": {"method": "gd", "lr": 0.3},
    "Try max_passes=": {"method": "gd", "lr": 0.3, "max_passes": 20},
    "converging. Try max_passes": {"method": "gd", "lr": 0.3, "max_passes": 0.01},
    "converging. Try epochs": {"X": DIGITS[0], "y": DIGITS[1], "epochs": 1},
    "may not suit": {"X": NARROW, "lam": 1e-5, **SVRG, "lr": 0.02},
    "ill-conditioned": {"X": NARROW, "lam": 1e-9, **SVRG},
    "Give it more epochs": {"method": "lbfgs", "epochs": 1},
}


@pytest.mark.parametrize("cause", CASES)
def test_every_alternative_that_is_advised_improves_the_run(cause, monkeypatch):
    run = {"X": X, "y": y} | CASES[cause]
    with monkeypatch.context() as patch:  # the command advises also a run whose length was set
        patch.setattr("shufflevr.api.solving.STILL_CONVERGING", "nothing says this")
        left, warning = outcome(**run)
    assert cause in warning
    advice = re.split(r" Try | Give it |, use ", warning)[-1]
    after = [outcome(**each)[0] for each in followed(advice, run)]
    assert after and max(after) < 0.8 * left, warning


class Stuck(Method):
    """Whatever the step size, each epoch takes it a little nearer."""

    def epoch(self, problem, w, order, lr):
        return w - 1e-4 * problem.gradient(w)


def test_a_slow_method_gains_from_many_more_epochs():
    left, warning = outcome(X, y, lam=1, method=Stuck(), compiled=False)
    assert "slow on this problem. Try many more epochs" in warning
    assert outcome(X, y, lam=1, method=Stuck(), compiled=False, lr=1, epochs=6000)[0] < left / 2


class Wild(Method):
    """Its step size grows eightfold once the trials of lr=auto would be over."""

    def start(self, problem, w, lr):
        self.done = 0

    def epoch(self, problem, w, order, lr):
        self.done += 1
        return w - (8 if self.done > 10 else 1) * lr * problem.gradient(w)


def test_a_run_that_diverges_at_the_automatic_step_size_converges_at_the_advised_one():
    keys = {"kind": LeastSquares, "method": Wild(), "compiled": False}
    left, warning = outcome(X, y, **keys)
    lr = float(re.search(r"Try lr=(.+)\.", warning)[1])
    assert left > 1 and outcome(X, y, lr=lr, **keys)[0] < 1e-3


class Descent(Method):
    proximal = True

    def __init__(self, takes_prox):
        self.takes_prox = takes_prox

    def epoch(self, problem, w, order, lr):
        w = w - lr * problem.gradient(w)
        return problem.prox(w, lr) if self.takes_prox else w


@pytest.mark.parametrize("term", [Ball(0.1), L1(0.2)])
def test_a_method_that_forgot_the_prox_converges_with_it(term):
    keys = {"kind": lambda *data: Logistic(*data, term=term), "lr": 1, "compiled": False}
    assert "problem.prox" in outcome(X, y, method=Descent(False), **keys)[1]
    left, warning = outcome(X, y, method=Descent(True), **keys)
    assert left < 1e-6 and not warning


def test_a_smaller_step_size_needs_no_check_that_would_take_too_long(monkeypatch):
    monkeypatch.setattr(check, "MOST_WORK", 10)
    assert "Try a smaller step" in outcome(*DIGITS, lr=0.4)[1]
    left, warning = outcome(*DIGITS, lr=0.04)
    assert left < 1e-12 and not warning


def test_a_subclass_with_stable_updates_of_its_own_can_say_so():
    class Own(methods.AdjustedSarah):
        def epoch(self, problem, w, order, lr):
            return w - 30 * lr * problem.gradient(w)

    keys = {"lr": 0.3, "compiled": False, "epochs": 20}
    assert "set unstable_band = False" in outcome(*DIGITS, method=Own(), **keys)[1]
    Own.unstable_band = False
    assert outcome(*DIGITS, method=Own(), **keys)[1] == ""

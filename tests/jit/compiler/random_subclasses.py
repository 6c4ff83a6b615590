"""Write random subclasses of the four methods that lend their kernels, and run each both ways.

    python tests/jit/compiler/random_subclasses.py FIRST LAST

prints how many of those seeds took each code path, and which gave a wrong answer.
"""

import random
import sys
from collections import Counter

import numpy as np
from random_epochs import gap, outcome

from shufflevr import LeastSquares, Logistic, Multinomial, NonconvexLogistic

ROWS, FEATURES = 600, 12
TEMPLATE = """
import copy
import numpy as np
from shufflevr import methods

class Clipped:
    def __init__(self, problem):
        self.problem = problem

    def __getattr__(self, name):
        return getattr(self.problem, name)

    def gradient(self, w, rows=None):
        return np.clip(self.problem.gradient(w, rows), -0.05, 0.05)

class Mine(methods.{parent}):
    proximal = True

    def start(self, problem, w, lr):
        self.previous, self.epochs, self.power, self.calls = w, 0, 0.5, 0
        self.scales = np.linspace(0.5, 1.0, problem.d)

    def epoch(self, problem, w, order, lr):
        self.epochs += 1
        {before}
        {call}
        {after}
        return w

    {member}
"""
BEFORE = (
    *["pass"] * 3,
    "w, self.previous = w + 0.3 * (w - self.previous), w",
    "lr = lr / self.epochs",
    "self.power = 1 / (1 + self.epochs)",
    "self.scales *= 0.9",
    "order = order[::-1]",
    "order = self.rng.integers(problem.n, size=700)",
    "order = list(order[:50])",
    "order = range(0, problem.n, 3)",
    "order = order - problem.n",
    "order = np.array_split(order, 60)",
    "order = order[:500].reshape(-1, 10)",
    "lr = lr * self.scales",
    "lr = -0.01 * lr",
    "problem = Clipped(problem)",
    "problem = copy.copy(problem); problem.prox = lambda w, lr: 0.999 * w",
    "problem.batch_gradient = lambda w, order: problem.gradient(w, order[:20])",
    "problem.l1 = 0.0",
    "w = w.astype(np.float32)",
    "for i in order[: 200 * (self.epochs - 2)]: w = w - lr * problem.gradient(w, i)",
)
CALLS = (
    *["w = super().epoch(problem, w, order, lr)"] * 3,
    "w = methods.{parent}.epoch(self, problem, w, order=order, lr=lr)",
    "w = methods.Sgd().epoch(problem, super().epoch(problem, w, order, lr), order[:30], lr)",
    "a = super().epoch(problem, w, order[::2], lr); "
    "w = (a + super().epoch(problem, a, order, lr)) / 2",
    "for k in range(0, len(order), 9): w = super().epoch(problem, w, order[k : k + 9], lr)",
    "for k in range(0, 24, 3): w = super().epoch(problem, w, order[k : k + 3], lr)",
)
AFTER = (
    *["pass"] * 3,
    "w *= 0.99",
    "w = problem.prox(w, lr)",
    "w = w - lr * problem.gradient(w)",
    "w = w + 1e-3 * self.rng.normal(size=problem.d) + 1e-6 * self.calls",
    "w = w * (1 - 0.01 * problem.loss(w))",
)
WEIGHTS = (
    "return ((m + 1) / (m + 1 - t)) ** self.power",
    "return min(super().correction_weight(t, m), 5)",
    "return 0 if t % 3 == 0 else -0.5",
    "return self.scales[t % 5]",
    "return self.rng.uniform(0.5, 1.5)",
    "self.calls += 1; return 1 + self.calls % 2",
    "return self.scales if t > 4 else 1.0",
)
MEMBERS = (
    "pass",
    "def diagnostics(self, problem, w): return {'size': problem.gradient(w) @ w}",
    "def first_estimate(self, problem, w, order): return 0.5 * problem.gradient(w, order[:9])",
    "def first_estimate(self, problem, w, order): self.calls += 1; return 0.01",
)


def write(seed):
    pick = random.Random(seed).choice
    parent, member = pick(("Sgd", "Svrg", "Sarah", "AdjustedSarah")), pick(MEMBERS)
    if parent == "AdjustedSarah" and member != "pass":
        member = f"def correction_weight(self, t, m): {pick(WEIGHTS)}"
    lines = {
        "before": pick(BEFORE),
        "call": pick(CALLS).format(parent=parent),
        "after": pick(AFTER),
    }
    return TEMPLATE.format(parent=parent, member=member, **lines)


def setting(seed):
    rng, pick = np.random.default_rng(seed), random.Random(-seed).choice
    X = 0.3 * rng.normal(size=(ROWS, FEATURES)) * (rng.random((ROWS, FEATURES)) < pick((0.2, 1)))
    y = np.sign(X @ rng.normal(size=FEATURES) + 0.1 * rng.normal(size=ROWS))
    problems = [Logistic(X, y), Logistic(X, y, l1=1e-3), LeastSquares(X, y, 0, 1e-3)]
    problems += [NonconvexLogistic(X, y), Multinomial(X, np.arange(ROWS) % 3)]
    return pick(problems), pick(({}, {}, {"m": 540}, {"sampler": "iid"}, {"schedule": "cosine"}))


def judge(seed):
    """Return the path that the subclass took, "raised both ways" or "wrong"."""
    (problem, keys), scope = setting(seed), {}
    exec(compile(write(seed), f"<subclass {seed}>", "exec"), scope)
    found, expected = (
        outcome(scope["Mine"], problem, 0.003, compiled=c, **keys) for c in (True, False)
    )
    if gap(found, expected) > 1e-11:
        return "wrong"
    return "raised both ways" if isinstance(found, type) else found.path


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        counts[verdict := judge(seed)] += 1
        if verdict == "wrong":
            print(seed, verdict, flush=True)
    print(dict(counts))

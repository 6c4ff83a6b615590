"""Run every method and problem briefly. As a script it first breaks Numba."""

import json
import math
import sys
import warnings

import numpy as np
from scipy import sparse


def runs(**keys):
    """Yield each result with its name."""
    import shufflevr
    from shufflevr import LeastSquares, Logistic, Multinomial, NonconvexLogistic, methods

    class MyLogistic(shufflevr.LinearModel):
        convex, curvature = True, 0.25

        def row_loss(self, margin, label):
            return math.log1p(math.exp(-label * margin))

        def row_slope(self, margin, label):
            return -label / (1 + math.exp(label * margin))

    class Mine(shufflevr.Method):
        def epoch(self, problem, w, order, lr):
            for i in order:
                w = w - lr * problem.gradient(w, i) / (1 + problem.loss(w, i))
            return w

    class Weighted(methods.AdjustedSarah):
        def correction_weight(self, t, m):
            return math.sqrt(m / (m + 1 - t))

    class Chatty(methods.Sgd):
        def epoch(self, problem, w, order, lr):
            for k in range(len(order)):
                w = super().epoch(problem, w, order[k : k + 1], lr)
            return w

    rng = np.random.default_rng(0)
    X = 0.3 * rng.normal(size=(600, 6))
    few, y = sparse.csr_array(X * (rng.random(X.shape) < 0.25)), np.sign(X[:, 0] + X[:, 1] ** 3)
    problems = {
        "logistic": Logistic(X, y),
        "lasso": LeastSquares(few, 100 + y, l1=0.01),
        "nonconvex": NonconvexLogistic(few, y),
        "multinomial": Multinomial(few, rng.integers(3, size=600)),
        "own": MyLogistic(few, y),
    }
    keys |= {"lr": 0.01, "epochs": 2}
    for method in [*methods.BY_NAME, Weighted(), Chatty()]:
        name = method if isinstance(method, str) else type(method).__name__
        yield name, shufflevr.solve(Logistic(X[:60], y[:60]), method, **keys)
    for name, problem in problems.items():
        yield name, shufflevr.solve(problem, "rr_svrg", **keys)
        yield f"{name}, inexact", shufflevr.solve(problem, "rr_svrg", m=50, batch=7, **keys)
        if not problem.l1:
            yield f"{name}, Mine", shufflevr.solve(problem, Mine(), m=20, **keys)
    for method in (Weighted(), Chatty()):
        yield f"long {type(method).__name__}", shufflevr.solve(problems["own"], method, **keys)


def numbers(**keys):
    with warnings.catch_warnings(action="ignore"):
        return {
            name: {
                "path": run.path,
                "values": [
                    *run.weights,
                    *run.history["loss"],
                    *run.history.get("loss_residual", []),
                ],
            }
            for name, run in runs(**keys)
        }


if __name__ == "__main__":
    exec(sys.argv[1])
    json.dump(numbers(), sys.stdout)

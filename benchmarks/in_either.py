"""Work that runs in a process of either checkout, and so uses only the public names of both."""

import time
import warnings
from functools import cache
from typing import Any

import numpy as np

warnings.simplefilter("ignore")
_MOST_PASSES = 150


def tiny_run() -> float:
    import shufflevr

    rng = np.random.default_rng(0)
    problem = shufflevr.LeastSquares(rng.normal(size=(16, 2)), rng.normal(size=16))
    started = time.perf_counter()
    shufflevr.compare(problem, ["sgd"], 0.01, 300, epochs=20, progress=False)
    return (time.perf_counter() - started) / 300


@cache
def problem(name: str) -> Any:
    """Take a data set, and after it any of: weak, squares, nonconvex, interpreter."""
    import shufflevr

    data, *words = name.split()
    X, y = shufflevr.load_data(data, download=False)
    lam = "1/n" if "weak" in words else 0.01
    if "interpreter" in words:
        return _interpreted(X[:500], y[:500], 1 / 500 if "weak" in words else lam)
    if "nonconvex" in words:
        return shufflevr.NonconvexLogistic(X, y, lam)
    return (shufflevr.LeastSquares if "squares" in words else shufflevr.Logistic)(X, y, lam)


def _interpreted(X: Any, y: Any, lam: float) -> Any:
    import shufflevr

    rows = X.toarray() if hasattr(X, "toarray") else X

    class Own(shufflevr.FiniteSum):
        n, d = rows.shape
        L, mu = float((rows**2).sum(axis=1).max() / 4 + lam), lam

        def component_gradient(self, w: Any, i: int) -> Any:
            return lam * w - y[i] * rows[i] / (1 + np.exp(y[i] * (rows[i] @ w)))

    return Own()


def pilot_seconds(name: str, method: str) -> float:
    import shufflevr

    own, started = problem(name), time.perf_counter()
    shufflevr.solve(own, method, lr="auto", epochs=0, optimum=False)
    return time.perf_counter() - started


def pilots_run(name: str, method: str) -> dict[str, Any]:
    """Return the step that lr=auto chooses, and how the run at that step goes."""
    import shufflevr

    own, keys = problem(name), {"optimum": False}
    lr = shufflevr.solve(own, method, lr="auto", epochs=0, **keys).lr
    result = shufflevr.solve(own, method, lr=lr, max_passes=_MOST_PASSES, **keys)
    errors = result.history["grad_norm_sq"]
    passes = result.history["grad_evals"] / own.n
    return {"lr": lr, "status": result.status, "errors": errors / errors[0], "passes": passes}


def epoch_on_w8a(method: str, runs: int) -> float:
    import shufflevr

    own, keys = problem("w8a"), {"epochs": 12, "optimum": False}
    if runs == 1:
        seconds = shufflevr.solve(own, method, lr=0.002, **keys).history["seconds"]
    else:
        steps = list(np.geomspace(1e-4, 2e-3, runs))
        table = shufflevr.compare(own, [method], steps, 1, progress=False, **keys).runs
        seconds = table[table.run == table.run[table.bundle == runs].iloc[0]].seconds
    return float(np.median(np.diff(seconds)))

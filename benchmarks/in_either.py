"""Work that runs in a process of either checkout, and so uses only the public names of both."""

import time
import warnings
from functools import cache
from typing import Any

import numpy as np

warnings.simplefilter("ignore")


def tiny_run() -> float:
    import shufflevr

    rng = np.random.default_rng(0)
    problem = shufflevr.LeastSquares(rng.normal(size=(16, 2)), rng.normal(size=16))
    started = time.perf_counter()
    shufflevr.compare(problem, ["sgd"], 0.01, 300, epochs=20, progress=False)
    return (time.perf_counter() - started) / 300


@cache
def problem(name: str) -> Any:
    import shufflevr

    return shufflevr.Logistic(*shufflevr.load_data(name, download=False))


def default_run_seconds(name: str, method: str) -> float:
    import shufflevr

    own, started = problem(name), time.perf_counter()
    shufflevr.solve(own, method)
    return time.perf_counter() - started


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

"""What lr=auto chooses."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.common import show
from benchmarks.generated import convex_problem

_PROBLEMS, _SEEDS = 400, range(5)
_NOISY: dict[str, dict[str, Any]] = {
    "`sgd`": {"method": "sgd"},
    "`sgd`, iid": {"method": "sgd", "sampler": "iid"},
    "`sgd`, cosine": {"method": "sgd", "schedule": "cosine"},
    "`sgd`, inverse": {"method": "sgd", "schedule": "inverse"},
    "`adam`": {"method": "adam"},
    "`adj_sarah`, m = 2048": {"method": "adj_sarah", "m": 2048},
    "`rr_svrg`, m = 256": {"method": "rr_svrg", "m": 256},
}
_LENGTHS = (5, 30, 150)


def stable(rounds: int) -> None:
    """Count the default runs of the paper's method whose loss is ever above its start."""
    warnings.simplefilter("ignore")
    rises = 0
    for problem in map(convex_problem, range(_PROBLEMS)):
        lr = shufflevr.solve(problem, epochs=0, optimum=False).lr
        for seed in _SEEDS:
            losses = shufflevr.solve(problem, lr=lr, seed=seed, optimum=False).history["loss"]
            rises += not (losses <= losses[0]).all()
    print(f"\n{rises} of {_PROBLEMS * len(_SEEDS):,} runs rose above their starting loss.")
    rows = []
    for name in ("digits", "a9a", "w8a", "ijcnn1", "news20"):
        runs = [shufflevr.solve(peers.our_problem(name), seed=seed) for seed in _SEEDS]
        curves = [run.history["loss_residual"] for run in runs]
        left = max(curve[-1] / curve[0] for curve in curves)
        rows.append([name, f"{runs[0].lr:.2g}", f"{left:.0e}"])
    show("The default run", ["Data", "Step size", "Suboptimality left, worst seed"], rows)


def _against_the_best_power_of_two(problem: Any, **keys: Any) -> float:
    """Compare mean final suboptimalities, over the powers of two within 16 times of lr=auto."""
    solve = partial(shufflevr.solve, problem, log_every=keys["epochs"], **keys)

    @cache
    def final(lr: float) -> float:
        ends = [solve(lr=lr, seed=seed).history["loss_residual"][-1] for seed in _SEEDS]
        return float(np.nan_to_num(np.mean(ends), nan=np.inf))

    lr = solve().lr
    return final(lr) / min(final(lr * 2.0**k) for k in range(-4, 5))


def noise_floor(rounds: int) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name in ("mushrooms", "w8a"):
        ratio = partial(_against_the_best_power_of_two, peers.our_problem(name))
        rows += [
            [name, label, *(f"{ratio(epochs=epochs, **keys):.1f}" for epochs in _LENGTHS)]
            for label, keys in _NOISY.items()
        ]
    header = ["Data", "Run", *(f"{epochs} epochs" for epochs in _LENGTHS)]
    show("The final suboptimality with lr=auto, over that at the best power of two", header, rows)

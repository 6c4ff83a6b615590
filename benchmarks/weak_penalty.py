"""The time to a given accuracy at lambda = 1/n, where variance reduction is meant to win."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.common import medians, seconds, show_columns
from benchmarks.solvers import TARGET

_PEERS = (
    *("scikit-learn L-BFGS", "scikit-learn liblinear"),
    *("cyanure catalyst-MISO", "cyanure qning-MISO", "cyanure acc-SVRG"),
)
_TUNED = list(itertools.product(("adj_sarah", "rr_sarah", "rr_svrg", "saga"), (4, 2, 1, 0.5, 0.25)))
_MOST_EPOCHS, _MOST_PEER_ITERATIONS = 100, 256

Attempt = tuple[Callable[[], object], str]  # the shortest call that gets there, and a remark


def _ours(problem: shufflevr.Logistic, method: str, lr: Any) -> tuple[float, Attempt]:
    """Also return the seconds on the run's own clock."""
    call = partial(shufflevr.solve, problem, method, lr=lr, optimum=False)
    result = call(epochs=_MOST_EPOCHS)
    errors = result.history["grad_norm_sq"]
    reached = np.flatnonzero(errors <= TARGET)
    count = int(reached[0]) if len(reached) else result.epochs
    remark = f"{method}, lr={result.lr:.2g}, {count} epochs"
    shortest = partial(call, epochs=count, log_every=count)
    if not len(reached):
        return math.inf, (shortest, f"{remark}, stops at {errors[-1]:.0e}")
    return result.history["seconds"][count], (shortest, remark)


def _theirs(problem: shufflevr.Logistic, fit: Callable[[int], Any]) -> Attempt:
    @cache
    def error(iterations: int) -> float:
        gradient = problem.gradient(fit(iterations))
        return float(gradient @ gradient)

    enough = 8
    while error(enough) > TARGET and enough < _MOST_PEER_ITERATIONS:
        enough *= 2
    goal = max(TARGET, error(enough))
    fewest = bisect_left(range(enough), True, 1, key=lambda k: error(k) <= goal)
    return partial(fit, fewest), "" if goal == TARGET else f"stops at {goal:.0e}"


def weak_penalty(rounds: int) -> None:
    columns = {}
    for name in ("w8a", "ijcnn1", "news20"):
        data = peers.load(name)
        problem = shufflevr.Logistic(data.rows, data.y, "1/n")
        X, y = peers.for_peers(name, data), np.array(data.y)
        tuned = min((_ours(problem, *setting) for setting in _TUNED), key=lambda found: found[0])
        attempts = {
            "shufflevr, tuned beforehand": tuned[1],
            "shufflevr, lr=auto included": _ours(problem, "rr_svrg", "auto")[1],
            "shufflevr svrg_bb": _ours(problem, "svrg_bb", "0.1/L")[1],
        }
        for peer in _PEERS:
            attempts[peer] = _theirs(problem, partial(peers.fit, peer, X, y, lam=problem.lam))
        times = medians({k: partial(seconds, call) for k, (call, _) in attempts.items()}, rounds)
        columns[name] = {}
        for key, (_, remark) in attempts.items():
            ratio = times[key] / times[_PEERS[0]]
            columns[name][key] = f"{1000 * times[key]:.0f} ({ratio:.2f}x) {remark}".strip()
    title = f"Milliseconds to grad_norm_sq <= {TARGET:g} at lambda = 1/n (relative to L-BFGS)"
    show_columns(title, columns)

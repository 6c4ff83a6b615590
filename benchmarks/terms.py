"""What a term or row weights add to an epoch."""

import itertools
from functools import partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.checkouts import Checkout
from benchmarks.common import medians, release_and_ours, show
from shufflevr.support.arrays import Vector


class _NonNegativeBall(shufflevr.ProximalTerm):
    def value(self, w: Vector) -> float:
        return 0.0 if w.min() >= 0 and w @ w <= 1 else np.inf

    def prox(self, w: Vector, lr: float) -> Vector:
        w = np.maximum(w, 0.0)
        return w / max(1.0, np.linalg.norm(w))


def _epoch(problem: Any, method: str, **keys: Any) -> float:
    result = shufflevr.solve(problem, method, lr=0.01, epochs=5, optimum=False, **keys)
    assert result.path != "numpy"
    return float(np.median(np.diff(result.history["seconds"])))


def terms(rounds: int) -> None:
    data, ours = peers.load("w8a"), shufflevr.terms
    every = {
        "l1": ours.L1(1e-4),
        "Ball": ours.Ball(1.0),
        "Box": ours.Box(0.0, np.inf),
        "GroupL1, in groups of 10": ours.GroupL1(1e-4, 10),
        "A user's non-negative ball": _NonNegativeBall(),
    }
    problems = {name: shufflevr.Logistic(data.rows, data.y, term=t) for name, t in every.items()}
    measures = {k: partial(_epoch, p, "rr_svrg", arithmetic="literal") for k, p in problems.items()}
    medians(measures, 1)
    times = medians(measures, rounds)
    rows = [[name, f"{1000 * t:.1f}", f"{t / times['l1']:.2f}"] for name, t in times.items()]
    show("An epoch of rr_svrg on w8a, compiled as written", ["Term", "ms", "Relative to l1"], rows)


def _unweighted(data: str, method: str, checkout: Checkout) -> float:
    return float(np.median(np.diff(checkout.solve(data, method, lr=0.01, epochs=8)["seconds"])))


def weights(rounds: int) -> None:
    rows = []
    for name, method in itertools.product(("w8a", "ijcnn1"), ("adj_sarah", "rr_svrg", "saga")):
        before, now = release_and_ours(partial(_unweighted, name, method), 3 * rounds)
        data = peers.load(name)
        problems = [
            shufflevr.Logistic(data.rows, data.y, class_weight=w) for w in (None, "balanced")
        ]
        measures = {k: partial(_epoch, problem, method) for k, problem in enumerate(problems)}
        medians(measures, 1)
        without, weighted = medians(measures, 3 * rounds).values()
        rows.append([name, method, f"{now / before:.2f}", f"{weighted / without:.2f}"])
    header = ["Data", "Method", "No weights, relative to the release", "Weights, relative to none"]
    show("An epoch with row weights", header, rows)


def intercept(rounds: int) -> None:
    data, rows = peers.load("w8a"), []
    bare, free = (shufflevr.Logistic(data.rows, data.y, fit_intercept=k) for k in (False, True))
    for method in ("adj_sarah", "rr_svrg", "saga", "nfg_svrg"):
        measures = {
            "literal": partial(_epoch, bare, method, arithmetic="literal"),
            "fast": partial(_epoch, bare, method),
            "intercept": partial(_epoch, free, method),
        }
        medians(measures, 1)
        literal, fast, ours = medians(measures, rounds).values()
        rows.append([method, f"{ours / literal:.2f}", f"{ours / fast:.2f}"])
    show("An epoch on w8a with an intercept", ["Method", "To literal", "To fast"], rows)

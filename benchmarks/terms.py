"""What a term or row weights add to an epoch."""

from functools import partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.common import medians, show
from shufflevr.arrays import Vector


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

"""What `problem.watch` costs a method that is compiled as written."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.checkouts import Checkout, both
from benchmarks.common import medians, release_and_ours, show


def _epoch(method: str, checkout: Checkout, **keys: Any) -> float:
    history = checkout.solve("w8a", method, lr=0.001, epochs=5, arithmetic="literal", **keys)
    return float(np.median(np.diff(history["seconds"])))


def inside(rounds: int) -> None:
    rows = []
    for method in ("rr_svrg", "saga", "adam"):
        before, now = release_and_ours(partial(_epoch, method), 3 * rounds)
        measures = {s: partial(_epoch, method, both()["ours"], inner_every=s) for s in (0, 500)}
        without, watched = medians(measures, 3 * rounds).values()
        rows.append([method, f"{now / before:.2f}", f"{watched / without:.2f}"])
    header = ["Method", "inner_every=0, relative to the release", "500, relative to 0"]
    show("The seconds of an epoch on w8a, compiled as written", header, rows)

"""The time to a given residual, for our methods and for other solvers, all through `solve`."""

import math
from functools import partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.common import best_times, seconds, show_columns

TARGET = 1e-12
_METHODS = ["adj_sarah", "rr_sarah", "rr_svrg", "saga"]
_STEPS = [4, 2, 1, 0.5, 0.25, 0.1, 0.03, 0.01]
_MOST_EPOCHS = 100
_YARDSTICK = "SciPy L-BFGS"


def _to_target(problem: shufflevr.Logistic, method: Any, **keys: Any) -> float:
    result = shufflevr.solve(problem, method, epochs=_MOST_EPOCHS, stop_residual=TARGET, **keys)
    history = result.history
    return history["seconds"][-1] if history["loss_residual"][-1] <= TARGET else math.inf


def _column(name: str, lam: Any, others: tuple[str, ...], rounds: int) -> dict[str, str]:
    data = peers.load(name)
    problem = shufflevr.Logistic(data.rows, data.y, lam)
    keys = {"max_passes": _MOST_EPOCHS, "stop_residual": TARGET, "progress": False}
    tuned = shufflevr.compare(problem, _METHODS, _STEPS, 1, **keys).best.dropna(subset="passes")
    timed = [partial(_to_target, problem, row.algo, lr=row.lr) for row in tuned.itertuples()]
    best_times(dict(enumerate(timed)), 1)  # loads their kernels
    best = min(timed, key=lambda measure: measure())
    untuned = partial(shufflevr.solve, problem, "rr_svrg", epochs=_MOST_EPOCHS)
    count = untuned(stop_residual=TARGET).epochs
    measures = {
        "shufflevr, tuned beforehand": best,
        "shufflevr rr_svrg, lr=auto included": partial(
            seconds, partial(untuned, epochs=count, log_every=count)
        ),
    }
    X, y = peers.for_peers(name, data), np.array(data.y)
    for peer in (_YARDSTICK, *others):
        measures[peer] = partial(_to_target, problem, peers.solver(peer, X, y))
    times = best_times(measures, rounds)
    column = {
        key: "missed" if math.isinf(t) else f"{1000 * t:.0f} ({t / times[_YARDSTICK]:.2f}x)"
        for key, t in times.items()
    }
    return column | {"tuned method and step": f"{best.args[1]}, {best.keywords['lr']:g}"}


def _table(names: tuple[str, ...], lam: Any, others: tuple[str, ...], rounds: int) -> None:
    columns = {name: _column(name, lam, others, rounds) for name in names}
    title = f"Milliseconds to a residual of {TARGET:g} at lambda = {lam} (relative to L-BFGS)"
    show_columns(title, columns)


def accuracy(rounds: int) -> None:
    _table(("w8a", "ijcnn1", "news20"), peers.LAM, ("cyanure SVRG",), rounds)
    others = ("scikit-learn liblinear", "cyanure qning-MISO")
    _table(("w8a", "ijcnn1", "news20"), "1/n", others, rounds)

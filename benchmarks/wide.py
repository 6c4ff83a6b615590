"""Every convex problem against scikit-learn's SAGA, and what is built on our loops on wide data."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

# The estimators call this function, but offer it neither least squares with l1 nor a softmax of
# two classes.
from sklearn.linear_model._sag import sag_solver

import shufflevr
from benchmarks import peers, subclasses
from benchmarks.common import medians, seconds, show_columns
from shufflevr.support.arrays import Matrix, Vector

L1 = 1e-4
_FEW, _MANY = 1, 4
_LOSSES = {"logistic": "log", "least_squares": "squared", "multinomial": "multinomial"}


def _our_epoch(problem: Any, method: Any, share: float = 1 / 3) -> float:
    """The first epoch is left out, as it is for the peers. It fills SAGA's table."""
    result = shufflevr.solve(problem, method, lr=share / problem.L, epochs=_MANY, optimum=False)
    return float(np.diff(result.history["seconds"][_FEW:]).mean())


def _between_fits(fit: Callable[[int], object]) -> float:
    few, many = (seconds(partial(fit, epochs)) for epochs in (_FEW, _MANY))
    return (many - few) / (_MANY - _FEW)


def _sklearn_epoch(kind: str, X: Matrix, y: Vector, l1: float) -> float:
    """Its penalties are ours times n, and lam is 1/n."""
    labels = (y > 0).astype(float) if kind == "logistic" else y
    keys = {"loss": _LOSSES[kind], "alpha": 1.0, "beta": l1 * len(y), "tol": 0.0, "is_saga": True}
    with warnings.catch_warnings(action="ignore"):
        return _between_fits(lambda k: sag_solver(X, labels, max_iter=k, random_state=0, **keys))


def _problem(kind: str, name: str, l1: float) -> tuple[Any, Matrix, Vector]:
    data = peers.load(name, multiclass=kind == "multinomial")
    if kind == "multinomial":
        problem: Any = shufflevr.Multinomial(data.rows, data.y, "1/n")
    else:
        build = shufflevr.Logistic if kind == "logistic" else shufflevr.LeastSquares
        problem = build(data.rows, data.y, "1/n", l1)
    return problem, peers.for_peers(name, data), np.array(data.y)


def problems(rounds: int) -> None:
    columns: dict[str, dict[str, str]] = {"w8a": {}, "news20": {}, "fashion_mnist": {}}
    cases = [*itertools.product(("logistic", "least_squares"), (0.0, L1)), ("multinomial", 0.0)]
    for (name, column), (kind, l1) in itertools.product(columns.items(), cases):
        problem, X, y = _problem(kind, name, l1)
        measures: dict[str, Callable[[], float]] = {
            method: partial(_our_epoch, problem, method) for method in ("rr_svrg", "saga")
        }
        measures["peer"] = partial(_sklearn_epoch, kind, X, y, l1)
        medians(measures, 1)
        times = medians(measures, rounds)
        peer = times.pop("peer")
        ratios = ", ".join(f"{time / peer:.2f}" for time in times.values())
        column[f"{kind}, l1" if l1 else kind] = f"{ratios} ({1000 * peer:,.0f})"
    title = "An epoch of rr_svrg and of saga, relative to scikit-learn's SAGA (its milliseconds)"
    show_columns(title, columns)


def _show_relative(title: str, measures: dict[str, Any], rounds: int) -> None:
    medians(measures, 1)
    times = medians(measures, 3 * rounds)
    first = next(iter(times.values()))
    column = {key: f"{1000 * time:.1f} ({time / first:.2f}x)" for key, time in times.items()}
    show_columns(title, {"news20": column})


def l1_term(rounds: int) -> None:
    problem, X, y = _problem("logistic", "news20", L1)
    measures = {"scikit-learn SAGA": partial(_sklearn_epoch, "logistic", X, y, L1)}
    fit = partial(peers.fit, peers.NEAREST, X, y, lam=problem.lam, l1=L1)
    measures[peers.NEAREST] = partial(_between_fits, fit)
    measures |= {method: partial(_our_epoch, problem, method) for method in ("saga", "rr_svrg")}
    measures["piag"] = partial(_our_epoch, problem, "piag", 1 / problem.n)
    _show_relative("Milliseconds per epoch with an l1 term", measures, rounds)


def built_on_ours(rounds: int) -> None:
    problem = _problem("logistic", "news20", 0.0)[0]
    names = ("rr_svrg", "svrg_bb", "nasg", "l_svrg", "adj_sarah", "sgd")
    methods = {name: name for name in names} | subclasses.by_name()
    measures = {name: partial(_our_epoch, problem, each, 0.001) for name, each in methods.items()}
    _show_relative(
        "Milliseconds per epoch of methods that are built on our loops", measures, rounds
    )

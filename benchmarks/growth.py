"""How time grows with rows and features, and what inexact mode costs at scale."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import shufflevr
from benchmarks.common import medians, seconds, show
from shufflevr.problems.linear.base import compiled_model


def _dense(n: int) -> shufflevr.Logistic:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 20), dtype=np.float32)
    X /= np.sqrt(np.einsum("ij,ij->i", X, X))[:, None]
    return shufflevr.Logistic(X, np.where(X[:, 0] + rng.normal(size=n) > 0, 1, -1))


def _sparse(d: int, n: int = 200_000, per_row: int = 20) -> shufflevr.Logistic:
    """The columns are uniform, which is harder on the cache than the skewed ones of real text."""
    rng = np.random.default_rng(0)
    columns = rng.integers(d, size=n * per_row)
    values = np.full(len(columns), per_row**-0.5, dtype=np.float32)
    X = sparse.csr_array((values, columns, np.arange(n + 1) * per_row), shape=(n, d))
    return shufflevr.Logistic(X, np.where(X @ rng.normal(size=d) > 0, 1, -1))


def _epoch(problem: shufflevr.Logistic, method: str, **options: Any) -> float:
    lr, epochs = (0.001, 200) if "m" in options else (0.1, 1)
    result = shufflevr.solve(
        problem, method, lr=lr, epochs=epochs, log_every=epochs, optimum=False, **options
    )
    return result.history["seconds"][-1] / result.epochs


def _bare_reads(problem: shufflevr.Logistic) -> float:
    """Read one number of each row in a random order, and compute nothing."""
    values = compiled_model(problem).rows.values
    places = problem.d * np.random.default_rng(0).permutation(problem.n)
    return seconds(lambda: values.take(places))


def growth(rounds: int) -> None:
    rows = []

    def compare(title: str, pair: list[shufflevr.Logistic], measures: dict[str, Any]) -> None:
        for name, measure in measures.items():
            timed = medians(
                {k: partial(measure, problem) for k, problem in enumerate(pair)}, rounds
            )
            before, after = (1000 * time for time in timed.values())
            rows.append([title, name, f"{before:,.2f}", f"{after:,.2f}", f"{after / before:.1f}x"])

    exact = {method: partial(_epoch, method=method) for method in ("adj_sarah", "rr_svrg")}
    inexact = {method: partial(epoch, m=4000) for method, epoch in exact.items()}
    limits = {
        "adj_sarah in file order": partial(exact["adj_sarah"], sampler="cyclic"),
        "one bare read per row": _bare_reads,
    }
    largest = _dense(10**7)
    compare("rows 1e6 to 1e7 (d = 20)", [_dense(10**6), largest], exact | limits)
    compare("rows 4e6 to 4e7 (d = 20)", [_dense(4 * 10**6), _dense(4 * 10**7)], exact | limits)
    compare("inexact, m = 4,000: rows 1e5 to 1e7", [_dense(10**5), largest], inexact)
    for power in (3, 4, 5):
        title = f"features 1e{power} to 1e{power + 1} (4e6 non-zeros)"
        compare(title, [_sparse(10**power), _sparse(10 ** (power + 1))], exact)
    show(
        "Milliseconds per epoch as the data grows",
        ["Change", "Method", "Before", "After", "Ratio"],
        rows,
    )

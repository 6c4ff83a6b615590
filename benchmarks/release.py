"""The kernels against the last release's."""

from functools import partial
from typing import Any

from benchmarks import subclasses
from benchmarks.checkouts import Checkout
from benchmarks.common import release_and_ours, show_columns
from benchmarks.solvers import DATA_SETS

_METHODS = ("adj_sarah", "rr_svrg")


def _epochs(data: str, method: str, arithmetic: str, checkout: Checkout) -> float:
    return checkout.solve(data, method, lr=0.1, epochs=8, arithmetic=arithmetic)["wall"]


def kernels(rounds: int) -> None:
    columns: dict[str, dict[str, str]] = {name: {} for name in DATA_SETS}
    for name, column in columns.items():
        for method in _METHODS:
            before, now = release_and_ours(partial(_epochs, name, method, "fast"), 3 * rounds)
            column[method] = f"{now / before:.2f}"
        if name != "news20":  # where a step as written touches 62,061 weights
            before, now = release_and_ours(partial(_epochs, name, "adj_sarah", "literal"), rounds)
        column["adj_sarah, as written"] = "-" if name == "news20" else f"{now / before:.2f}"
    show_columns("A single run's time, monitoring included, relative to the release's", columns)


def _twenty_epochs(data: str, method: Any, checkout: Checkout) -> float:
    return checkout.solve(data, method, lr=0.001, epochs=20, log_every=20)["wall"]


def built_on_ours(rounds: int) -> None:
    methods = {name: name for name in ("svrg_bb", "nasg", "l_svrg")} | subclasses.by_name()
    methods |= {f"SGD in calls of {k} rows": subclasses.Blocks(k) for k in (1, 30, 1000, 3000)}
    columns: dict[str, dict[str, str]] = {"w8a": {}, "ijcnn1": {}, "fashion_mnist": {}}
    for name, column in columns.items():
        for label, method in methods.items():
            before, now = release_and_ours(partial(_twenty_epochs, name, method), rounds)
            column[label] = f"{now / before:.2f}"
    show_columns("Twenty epochs, once compiled, relative to the release's time", columns)

"""`compare` on one core and on two."""

import time
from typing import Any

from benchmarks.common import in_new_process, show

_METHODS = ["adj_sarah", "rr_sarah", "rr_svrg", "saga", "sgd"]
_STEPS = [1, 0.5, 0.1, 0.05, 0.01, 0.005, 0.001]


def _study(n_jobs: int, epochs: int) -> tuple[float, Any]:
    import shufflevr

    problem = shufflevr.Logistic(*shufflevr.load_data("w8a", download=False))
    started = time.perf_counter()
    study = shufflevr.compare(problem, _METHODS, _STEPS, 10, epochs=epochs, n_jobs=n_jobs)
    return time.perf_counter() - started, study.runs.drop(columns="seconds")


def cores(rounds: int) -> None:
    in_new_process(_study, 2, 1)  # fills the cache of kernels
    (one, alone), (two, shared) = (in_new_process(_study, n_jobs, 120) for n_jobs in (1, 2))
    show(
        f"compare on w8a: {alone.run.nunique()} runs",
        ["n_jobs=1, s", "n_jobs=2, s", "Ratio", "Same numbers"],
        [[f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}", alone.equals(shared)]],
    )

"""What a sampler, a schedule and a measure of the user's add to an epoch."""

from functools import partial
from typing import Any

import shufflevr
from benchmarks import peers
from benchmarks.common import medians, show
from benchmarks.solvers import epoch_seconds


class _Shuffled(shufflevr.Sampler):
    reads_w = False

    def order(self, problem: Any, w: Any, epoch: int, m: int) -> Any:
        return self.rng.permutation(problem.n)


class _Reading(_Shuffled):
    reads_w = True


def own_parts(rounds: int) -> None:
    problem, rows = peers.our_problem("w8a"), []
    own = {"schedule": lambda epoch, done: 1.0, "measure": {"first": lambda _, w, test: w[0]}}
    variants = [{}, own | {"sampler": _Shuffled()}, own | {"sampler": _Reading()}]
    for method in ("adj_sarah", "rr_svrg", "saga", "avrg"):
        epoch = partial(epoch_seconds, problem, method, lr=0.01, optimum=False)
        epoch()
        found = medians({k: partial(epoch, **keys) for k, keys in enumerate(variants)}, rounds)
        rows.append(
            [method, f"{1000 * found[0]:.2f}", *(f"{found[k] / found[0]:.2f}" for k in (1, 2))]
        )
    header = ["Method", "Built in, ms", "Own, relative", "Own that reads w, relative"]
    show("An epoch on w8a with a trivial sampler, schedule and measure", header, rows)

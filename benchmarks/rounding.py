"""Where the three arithmetics agree on the paper's data, and what checking that costs."""

from functools import partial

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.commands import in_a_new_folder
from benchmarks.common import release_and_ours, show

_STEPS = (1.0, 0.1, 0.05, 0.01, 0.005)


def rounding(rounds: int) -> None:
    rows = []
    for name in ("w8a", "ijcnn1", "fashion_mnist"):
        problem = peers.our_problem(name)
        optimum = problem.optimum()
        for arithmetic in ("fast", "literal", "ideal"):
            keys = {"epochs": 4, "optimum": optimum, "arithmetic": arithmetic}
            ends = [
                shufflevr.solve(problem, lr=lr, **keys).history["grad_norm_sq"] for lr in _STEPS
            ]
            rows.append([name, arithmetic, *(f"{np.log10(end[-1]):.2f}" for end in ends)])
    show(
        "log10 grad_norm_sq of adj_sarah after 4 epochs",
        ["Data", "Arithmetic", *(f"lr={lr:g}" for lr in _STEPS)],
        rows,
    )


def checks(rounds: int) -> None:
    steps = "-m dataset=w8a lr=1,0.5,0.1,0.05,0.01,0.005,0.001 epochs=40 force=true"
    three = "algo=adj_sarah,rr_sarah,rr_svrg"
    commands = {
        "The default command": "algo=adj_sarah mode=exact",
        "The paper's steps on w8a: its three methods, 10 seeds": f"{steps} {three} seed=range(10)",
        "`adj_sarah` alone, 10 seeds": f"{steps} seed=range(10)",
        "`adj_sarah` alone, 1 seed": steps,
    }
    rows = []
    for name, words in commands.items():
        before, now = release_and_ours(partial(in_a_new_folder, words.split()), rounds)
        rows.append([name, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}"])
    show("Seconds with the checks of rounding", ["", "Release", "Ours", "Ratio"], rows)

"""Where the three arithmetics agree on the paper's data, and where rounding decides."""

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.common import show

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

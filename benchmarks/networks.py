"""An epoch on a network, as a multiple of a plain PyTorch loop that does the same work."""

import copy
import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import shufflevr
from benchmarks.common import best_times, seconds, show

_EXAMPLE = Path(__file__).parents[1] / "examples" / "convnet.py"
_LR, _EPOCHS, _ROWS_AT_ONCE = 0.01, 3, 1024


def _plain_svrg(module: Any, X: Any, y: Any, batch: int, device: str) -> float:
    """Keep every vector as tensors on the device, and return the seconds of an epoch."""
    import torch

    current = copy.deepcopy(module).to(device)
    X, y = torch.tensor(X, dtype=torch.float32, device=device), torch.tensor(y, device=device)

    def gradient(model: Any, rows: Any) -> Any:
        loss = torch.nn.functional.cross_entropy(model(X[rows]), y[rows])
        return torch.autograd.grad(loss, list(model.parameters()))

    def epochs() -> None:
        for _ in range(_EPOCHS):
            anchor, order = copy.deepcopy(current), torch.randperm(len(y)).to(device)
            full = [torch.zeros_like(p) for p in anchor.parameters()]
            for rows in order.split(_ROWS_AT_ONCE):
                for total, part in zip(full, gradient(anchor, rows), strict=True):
                    total.add_(part, alpha=len(rows) / len(y))
            for rows in order.split(batch):
                here, there = gradient(current, rows), gradient(anchor, rows)
                with torch.no_grad():
                    for p, g, h, mean in zip(current.parameters(), here, there, full, strict=True):
                        p.sub_(g - h + mean, alpha=_LR)
        next(current.parameters()).cpu()  # waits for the device

    return seconds(epochs) / _EPOCHS


def _our_svrg(problem: shufflevr.FiniteSum, batch: int) -> float:
    result = shufflevr.solve(problem, "rr_svrg", lr=_LR, batch=batch, epochs=_EPOCHS)
    return result.history["seconds"][-1] / _EPOCHS


def networks(rounds: int) -> None:
    import torch
    from torch import nn

    torch.backends.cudnn.conv.fp32_precision = "ieee"  # so the plain loop is in float32 too
    small, rng = runpy.run_path(str(_EXAMPLE))["small"], np.random.default_rng(0)
    digits, labels = shufflevr.load_data("digits", multiclass=True)
    images = rng.random((4096, 784)), rng.integers(10, size=4096)
    cases = [
        ("convnet.py, 8 by 8 pixels", small(64, 10), (digits, labels.astype(int)), 64, "cpu"),
        ("convnet.py, 28 by 28 pixels", small(784, 10), images, 64, "cpu"),
    ]
    if torch.cuda.is_available():
        large = nn.Sequential(
            *(nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, 64, 3, padding=1), nn.Tanh()),
            *(nn.Conv2d(64, 128, 3, padding=1), nn.Tanh(), nn.AvgPool2d(4)),
            *(nn.Conv2d(128, 96, 3), nn.Flatten(), nn.Linear(2400, 10)),
        )
        cases.append(("Three convolutions, 28 by 28 pixels", large, images, 128, "cuda"))
    rows = []
    for name, module, data, batch, device in cases:
        loss = nn.functional.cross_entropy
        problem = shufflevr.from_torch(module, loss, *data, dtype="float32", device=device)
        measures = {
            "ours": partial(_our_svrg, problem, batch),
            "plain": partial(_plain_svrg, module, *data, batch, device),
        }
        ours, plain = best_times(measures, rounds).values()
        rows.append([name, f"{problem.d:,}", device, f"{1000 * ours:.0f}", f"{ours / plain:.2f}"])
    header = ["Network", "Weights", "Device", "Milliseconds", "Ratio to a plain loop"]
    show("An epoch of rr_svrg in float32", header, rows)

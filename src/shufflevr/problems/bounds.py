"""The paper's constants, step sizes and bounds for Adjusted Shuffling SARAH.

`gap` is P(w_0) - P*, or anything above it. `epochs` is a number or an array of numbers.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from shufflevr.errors import InputError, require_number
from shufflevr.problems import FiniteSum
from shufflevr.problems.with_term import has_term


@dataclass(frozen=True)
class Constants:
    """Each is None where the problem has none that is known."""

    L: float | None
    mu: float | None
    kappa: float | None
    sigma_sq: float | None


def constants(problem: FiniteSum) -> Constants:
    L, mu = problem.L, problem.mu
    return Constants(L, mu, L / mu if L and mu else None, problem.sigma_sq)


def step_size(n: int, m: int, L: float) -> float:
    """Return the largest step that the theorems allow, in exact (m = n) or inexact mode."""
    return 1 / (2 * n * L) if m == n else 1 / (4 * m * L)


def batch_size(problem: FiniteSum, eps: float) -> int:
    """Return the m whose noise floor allows a residual of eps.

    Without strong convexity the aim is a mean squared gradient of eps^2. The paper gives only
    the order there; 64 makes the noise term of its theorem eps^2 / 2.
    """
    eps = require_number("eps", eps, positive=True)
    if problem.sigma_sq is None:
        raise InputError(
            "mode.m=theory needs a bound on the gradients' variance, and this problem has none "
            "that is known. Give mode.m as a count."
        )
    per_variance = 96 / problem.mu / eps if problem.mu else 64 / eps / eps
    return max(1, math.ceil(min(problem.n, problem.sigma_sq * per_variance)))


def exact_residual_bound(epochs: Any, *, gap: float, lr: float, n: int, mu: float) -> Any:
    """Bound P - P* for a strongly convex P and lr <= 1/(2nL)."""
    return gap * (1 - lr * (n + 1) * mu / 2) ** np.asarray(epochs)


def exact_gradient_bound(epochs: Any, *, gap: float, lr: float, n: int, L: float) -> Any:
    """Bound the mean of |grad P|^2 over epochs 0 to `epochs` - 1, for lr <= 1/(2nL)."""
    return 2 * gap / (lr * (n + 1) * (1 - (lr * n * L) ** 2) * np.asarray(epochs))


def inexact_residual_bound(
    epochs: Any, *, gap: float, lr: float, m: int, L: float, mu: float, sigma_sq: float
) -> Any:
    """Bound the expected P - P* for a strongly convex P and lr <= 1/(4mL)."""
    shrink = lr * (m + 1) * mu / 2
    forgotten = -np.expm1(np.asarray(epochs) * math.log1p(-shrink))
    return gap * (1 - forgotten) + 3 * sigma_sq / (L * m) * forgotten / shrink


def inexact_gradient_bound(
    epochs: Any, *, gap: float, lr: float, m: int, L: float, sigma_sq: float
) -> Any:
    """Bound the expected mean of |grad P|^2 over epochs 0 to `epochs` - 1, for lr <= 1/(4mL)."""
    descent = lr * (m + 1) * (1 - (2 * m * L * lr) ** 2)
    return (2 * gap / np.asarray(epochs) + 6 * sigma_sq / (L * m)) / descent


def bounds_for_run(
    problem: FiniteSum, history: dict[str, Any], lr: float, m: int
) -> dict[str, Any]:
    """Return the history's extra columns, for each theorem whose conditions a run meets."""
    L, mu, sigma_sq, n = problem.L, problem.mu, problem.sigma_sq, problem.n
    if not L or has_term(problem) or lr > step_size(n, m, L) * (1 + 1e-12):
        return {}
    if "loss_residual" in history:
        gap = history["loss_residual"][0]
    elif "loss" in history and problem.lower_bound is not None:
        gap = history["loss"][0] - problem.lower_bound
    else:
        return {}
    epochs, columns = history["epoch"], {}
    counts = np.where(epochs > 0, epochs, np.nan)
    if m == n:
        gradient = exact_gradient_bound(counts, gap=gap, lr=lr, n=n, L=L)
        if mu:
            columns["residual_bound"] = exact_residual_bound(epochs, gap=gap, lr=lr, n=n, mu=mu)
    elif sigma_sq is not None:
        noisy: dict[str, Any] = {"gap": gap, "lr": lr, "m": m, "L": L, "sigma_sq": sigma_sq}
        gradient = inexact_gradient_bound(counts, **noisy)
        if mu:
            columns["residual_bound"] = inexact_residual_bound(epochs, mu=mu, **noisy)
    else:
        return {}
    if epochs[-1] == len(epochs) - 1:  # the mean needs every epoch
        earlier = np.concatenate([[0.0], np.cumsum(history["grad_norm_sq"])[:-1]])
        columns["mean_grad_norm_sq"] = earlier / counts
        columns["mean_grad_norm_sq_bound"] = gradient
    return columns

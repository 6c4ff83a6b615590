"""The paper's constants, step sizes and bounds for Adjusted Shuffling SARAH."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from shufflevr.problems import FiniteSum
from shufflevr.support.errors import InputError, require_number
from shufflevr.support.terminal.messages import key_name


@dataclass(frozen=True)
class Constants:
    """The constants in the paper's theorems. Each is None where the problem has none that is known.

    Args:
        L: Every f_i is L-smooth.
        mu: P is mu-strongly convex.
        kappa: The condition number, L / mu.
        sigma_sq: A bound on the variance of the rows' gradients.

    Examples:
        >>> round(shufflevr.theory.constants(problem).kappa)
        26
    """

    L: float | None
    mu: float | None
    kappa: float | None
    sigma_sq: float | None


def constants(problem: FiniteSum) -> Constants:
    """Return a problem's L, mu, kappa and sigma_sq. What it does not state is None.

    Examples:
        >>> shufflevr.theory.constants(problem).mu
        0.01
    """
    L, mu = problem.L, problem.mu
    return Constants(L, mu, L / mu if L and mu else None, problem.sigma_sq)


def step_size(n: int, m: int, L: float) -> float:
    """Return the largest step size that the paper's theorems allow for `AdjustedSarah`.

    With n rows that are L-smooth, and m of them in an epoch, it is 1/(2nL) in exact mode, where m =
    n, and otherwise 1/(4mL).

    Examples:
        >>> shufflevr.theory.step_size(n=100, m=100, L=1.0)
        0.005
    """
    return 1 / (2 * n * L) if m == n else 1 / (4 * m * L)


def batch_size(problem: FiniteSum, eps: float) -> int:
    """Return the rows m in an inexact epoch whose noise floor allows the suboptimality eps.

        m = 96 sigma_sq / (mu eps), or without mu 64 sigma_sq / eps^2

    This is `mode.m=theory`. It is rounded up, and is at most n. Without mu, the aim is a mean
    squared gradient of eps^2. The paper gives only the order of that form, and the 64 makes the
    noise term of its theorem eps^2 / 2.

    Examples:
        >>> shufflevr.theory.batch_size(problem, eps=7)
        1372
    """
    eps = require_number("eps", eps, positive=True)
    if problem.sigma_sq is None:
        raise InputError(
            f"{key_name('mode.m')}=theory needs a bound on the gradients' variance, and this "
            f"problem has none that is known. Give {key_name('mode.m')} as a count."
        )
    per_variance = 96 / problem.mu / eps if problem.mu else 64 / eps / eps
    return max(1, math.ceil(min(problem.n, problem.sigma_sq * per_variance)))


def _positive(factor: float) -> float:
    if np.any(np.less_equal(factor, 0)):
        raise InputError("This lr is far above the theorem's, and has no bound. See step_size.")
    return factor


def exact_residual_bound(epochs: Any, *, gap: float, lr: float, n: int, mu: float) -> Any:
    """Bound P - P* in exact mode, for a mu-strongly convex P on n rows and lr <= 1/(2nL).

        gap (1 - lr (n + 1) mu / 2)^epochs

    `epochs` is a number or an array, and `gap` is P - P* at the start, or anything above it.

    Examples:
        >>> shufflevr.theory.exact_residual_bound([0, 1], gap=1, lr=0.05, n=9, mu=1)
        array([1.  , 0.75])
    """
    return gap * _positive(1 - lr * (n + 1) * mu / 2) ** np.asarray(epochs)


def exact_gradient_bound(epochs: Any, *, gap: float, lr: float, n: int, L: float) -> Any:
    """Bound the mean of |grad P|^2 over the epochs so far, in exact mode with lr <= 1/(2nL).

        2 gap / (lr (n + 1) (1 - (lr n L)^2) epochs)

    `epochs` is a number or an array, and `gap` is P - P* at the start, or anything above it. Each
    of the n rows is L-smooth.

    Examples:
        >>> shufflevr.theory.exact_gradient_bound([1, 2], gap=1, lr=0.05, n=9, L=1).round(2)
        array([5.02, 2.51])
    """
    return 2 * gap / (lr * (n + 1) * _positive(1 - (lr * n * L) ** 2) * np.asarray(epochs))


def inexact_residual_bound(
    epochs: Any, *, gap: float, lr: float, m: int, L: float, mu: float, sigma_sq: float
) -> Any:
    """Bound the expected P - P* in inexact mode, for a mu-strongly convex P and lr <= 1/(4mL).

    Each epoch multiplies the bound by 1 - lr (m + 1) mu / 2, and adds 3 sigma_sq / (L m). `epochs`
    is a number or an array, and `gap` is P - P* at the start, or anything above it. An epoch has m
    rows, each L-smooth, and sigma_sq bounds the variance of their gradients.

    Examples:
        >>> keys = {"gap": 1, "lr": 0.02, "m": 9, "L": 1, "mu": 1, "sigma_sq": 0.03}
        >>> shufflevr.theory.inexact_residual_bound([0, 1], **keys)
        array([1.  , 0.91])
    """
    shrink = lr * (m + 1) * mu / 2
    _positive(1 - shrink)
    forgotten = -np.expm1(np.asarray(epochs) * math.log1p(-shrink))
    return gap * (1 - forgotten) + 3 * sigma_sq / (L * m) * forgotten / shrink


def inexact_gradient_bound(
    epochs: Any, *, gap: float, lr: float, m: int, L: float, sigma_sq: float
) -> Any:
    """Bound the expected mean of |grad P|^2 over the epochs so far, for lr <= 1/(4mL).

        (2 gap / epochs + 6 sigma_sq / (L m)) / (lr (m + 1) (1 - (2 m L lr)^2))

    `epochs` is a number or an array, and `gap` is P - P* at the start, or anything above it. An
    epoch has m rows, each L-smooth, and sigma_sq bounds the variance of their gradients.

    Examples:
        >>> keys = {"gap": 1, "lr": 0.02, "m": 9, "L": 1, "sigma_sq": 0.03}
        >>> shufflevr.theory.inexact_gradient_bound([1, 100], **keys).round(2)
        array([11.6 ,  0.23])
    """
    descent = lr * (m + 1) * _positive(1 - (2 * m * L * lr) ** 2)
    return (2 * gap / np.asarray(epochs) + 6 * sigma_sq / (L * m)) / descent


def bounds_for_run(
    problem: FiniteSum, history: dict[str, Any], lr: float, m: int
) -> dict[str, Any]:
    """Return the history's extra columns, for each theorem whose conditions a run meets."""
    L, mu, sigma_sq, n = problem.L, problem.mu, problem.sigma_sq, problem.n
    if not L or problem.has_term or lr > step_size(n, m, L) * (1 + 1e-12):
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

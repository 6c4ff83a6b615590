"""What every problem offers to a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.errors import InputError, require_count, require_number
from shufflevr.problems.optimum import NoOptimum, Optimum

START_STREAM = 2  # keeps a random start independent of the row order that the same seed gives


def flattened(rows: Any) -> Indices:
    """Return a row, some rows or a list of batches as one array."""
    in_batches = isinstance(rows, list) and len(rows) > 0 and np.ndim(rows[0]) == 1
    return np.concatenate(rows) if in_batches else np.atleast_1d(rows)


class FiniteSum(ABC):
    """P(w) = mean of f_i(w) over n rows, plus l1 |w|_1.

    A subclass sets `n` and `d` and writes `component_gradient`. A constant that is not known
    stays None, and whatever needs it is then left out.
    """

    n: int
    d: int
    L: float | None = None  # every f_i is L-smooth
    mu: float | None = None  # P is mu-strongly convex
    sigma_sq: float | None = None  # bounds the variance of the component gradients at every w
    lower_bound: float | None = None  # P is never below this
    convex: bool = False  # every f_i is known to be convex
    l1: float = 0.0
    regression: bool = False  # read a data set's labels as numbers, not as two classes
    multiclass: bool = False  # or as all their classes, numbered from 0

    @abstractmethod
    def component_gradient(self, w: Vector, i: int) -> Vector:
        """Return the gradient of f_i at w, as a new array."""

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        """Return the mean gradient over `rows`, or over all rows. Override it for speed."""
        chosen = range(self.n) if rows is None else rows
        total = np.zeros(self.d)
        for i in chosen:
            total += self.component_gradient(w, i)
        return total / len(chosen)

    def gradient(self, w: Vector, rows: int | Indices | None = None) -> Vector:
        """Return the gradient of one row, or the mean over several rows or all of them."""
        if isinstance(rows, int | np.integer):
            return self.component_gradient(w, int(rows))
        return self.mean_gradient(w, None if rows is None else flattened(rows))

    def batch_gradient(self, w: Vector, order: Indices) -> Vector:
        """Return an epoch's v_0: the full gradient in exact mode, else the mean over `order`."""
        rows = flattened(order)
        return self.gradient(w, None if len(rows) == self.n else rows)

    def _gradient_table(self, w: Vector) -> Vector:
        """Return the gradient of every f_i, one in each row."""
        table = np.empty((self.n, self.d))
        for i in range(self.n):
            table[i] = self.gradient(w, i)
        return table

    def penalty_gradient(self, w: Vector) -> Vector:
        """Return the part of the gradient that all f_i share, which tables need not store."""
        return np.zeros(self.d)

    def prox(self, w: Vector, lr: float) -> Vector:
        """Return the proximal point of lr * l1 |.|_1."""
        return np.sign(w) * np.maximum(np.abs(w) - lr * self.l1, 0.0)

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        """Return P(w), or the mean of the f_i over `rows`. Or None, if it is not known."""
        return None

    def scores(self, w: Vector) -> dict[str, float]:
        """Return what to log when these rows are held out: `loss`, and perhaps `accuracy`."""
        loss = self.loss(w)
        return {} if loss is None else {"loss": loss}

    def start(self, init: float, seed: int) -> Vector:
        return np.full(self.d, init, dtype=np.float64)

    def optimum(self) -> Optimum:
        raise NoOptimum("none is known for this problem")

    def residual(self, w: Vector, optimum: Optimum) -> float:
        """Return P(w) - P*. Override it to avoid the cancellation."""
        loss = self.loss(w)
        return np.nan if loss is None else loss - optimum.loss

    def stationarity(self, w: Vector, gradient: Vector) -> float:
        """Return the squared norm of the gradient, or with l1 of the gradient mapping at 1/L."""
        if self.l1 > 0:
            # L (w - prox(w - gradient / L)), arranged so that w is not subtracted from itself.
            gradient = np.clip((self.L or 1.0) * w, gradient - self.l1, gradient + self.l1)
        return float(gradient @ gradient)


@dataclass(eq=False)
class _FromGradients(FiniteSum):
    component: Callable[[Vector, int], Vector]
    value: Callable[[Vector], float] | None
    n: int
    d: int
    L: float | None = None
    mu: float | None = None

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return np.array(self.component(w, i), dtype=np.float64)

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        if rows is not None:
            raise InputError("from_gradients knows no row's loss. Write a FiniteSum instead.")
        return None if self.value is None else float(self.value(w))


def from_gradients(
    gradient: Callable[[Vector, int], Vector],
    n: int,
    d: int,
    *,
    loss: Callable[[Vector], float] | None = None,
    L: float | None = None,
    mu: float | None = None,
) -> FiniteSum:
    """Make a problem from `gradient(w, i)`, the gradient of f_i, and optionally `loss(w)`."""
    return _FromGradients(
        gradient,
        loss,
        require_count("n", n, 1),
        require_count("d", d, 1),
        None if L is None else require_number("L", L, positive=True),
        None if mu is None else require_number("mu", mu, positive=True),
    )


def lam_of(problem: FiniteSum) -> float | None:
    lam = getattr(problem, "lam", None)
    return float(lam) if isinstance(lam, int | float) else None

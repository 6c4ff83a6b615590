"""What every problem offers to a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import shufflevr.problems.with_term as with_term
from shufflevr.arrays import Indices, Vector
from shufflevr.errors import InputError, require_count, require_number
from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.proximal_optimum import minimise_with_term
from shufflevr.problems.term_checks import check_term
from shufflevr.terms import ProximalTerm

_MOST_ROWS_FOR_AN_OPTIMUM = 2 * 10**6  # whose gradients the interpreter may take
START_STREAM = 2  # keeps a random start independent of the row order that the same seed gives


def flattened(rows: Any) -> Indices:
    """Return a row, some rows or a list of batches as one array."""
    in_batches = isinstance(rows, list) and len(rows) > 0 and np.ndim(rows[0]) == 1
    return np.concatenate(rows) if in_batches else np.atleast_1d(rows)


class FiniteSum(ABC):
    """P(w) = mean of f_i(w) over n rows, plus a non-smooth `term`.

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
    term: ProximalTerm | None = None
    l1: float = 0.0  # short for term=L1(l1), but `loss` must then include it
    regression: bool = False  # read a data set's labels as numbers, not as two classes
    multiclass: bool = False  # or as all their classes, numbered from 0
    _loss_has_the_term = False
    _term_is_convex = True  # as far as trying it has shown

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
        """Return the proximal point of lr times the term. Overriding this states a term too."""
        term = with_term.stated_term(self)
        return np.array(w, float) if term is None else with_term.prox_of(term, w, lr)

    @property
    def _has_other_term(self) -> bool:
        """Than the one that `l1` states."""
        return not self.l1 > 0 and with_term.term_of(self) is not None

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        """Return P(w), or the mean of the f_i over `rows`. Or None, if it is not known."""
        return None

    def watch(self, w: Vector, v: Vector) -> None:  # noqa: B027
        """Say that a method stands at w, and is about to move along -v. See `inner_every`."""

    def scores(self, w: Vector) -> dict[str, float]:
        """Return what to log when these rows are held out: `loss`, and perhaps `accuracy`."""
        loss = self.loss(w)
        return {} if loss is None else {"loss": loss}

    def start(self, init: float, seed: int) -> Vector:
        return np.full(self.d, init, dtype=np.float64)

    def optimum(self) -> Optimum:
        term = with_term.term_of(self)
        is_convex = bool(self.convex or self.mu)
        if is_convex and term is self.term and term and self.loss(np.zeros(self.d)) is not None:
            steps = min(20_000, _MOST_ROWS_FOR_AN_OPTIMUM // (2 * self.n))
            return minimise_with_term(self, term, steps)
        raise NoOptimum("none is known for this problem")

    def variance_at_optimum(self) -> float:
        """Return the mean squared distance of the rows' gradients from their mean, at w*."""
        try:
            w = self.optimum().weights
        except NoOptimum as reason:
            raise InputError(f"variance_at_optimum needs the optimum, but {reason}.") from None
        mean = self.gradient(w)
        return float(np.mean([np.sum((self.gradient(w, i) - mean) ** 2) for i in range(self.n)]))

    def residual(self, w: Vector, optimum: Optimum) -> float:
        """Return P(w) - P*. Override it to avoid the cancellation."""
        loss = with_term.objective(self, w)
        return np.nan if loss is None else loss - optimum.loss

    def stationarity(self, w: Vector, gradient: Vector) -> float:
        """Return the squared norm of the gradient, or with a term of the gradient mapping."""
        mapping = with_term.gradient_mapping(self, w, gradient)
        return float(mapping @ mapping)


@dataclass(eq=False)
class _FromGradients(FiniteSum):
    component: Callable[[Vector, int], Vector]
    value: Callable[[Vector], float] | None
    n: int
    d: int
    L: float | None = None
    mu: float | None = None
    term: ProximalTerm | None = None
    _loss_has_the_term = True

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return np.array(self.component(w, i), dtype=np.float64)

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        if rows is not None:
            raise InputError("from_gradients knows no row's loss. Write a FiniteSum instead.")
        return None if self.value is None else float(self.value(w)) + with_term.term_value(self, w)

    def scores(self, w: Vector) -> dict[str, float]:
        return {} if self.value is None else {"loss": float(self.value(w))}


def from_gradients(
    gradient: Callable[[Vector, int], Vector],
    n: int,
    d: int,
    *,
    loss: Callable[[Vector], float] | None = None,
    L: float | None = None,
    mu: float | None = None,
    term: ProximalTerm | None = None,
) -> FiniteSum:
    """Make a problem from `gradient(w, i)`, the gradient of f_i, and optionally `loss(w)`."""
    problem = _FromGradients(
        gradient,
        loss,
        require_count("n", n, 1),
        require_count("d", d, 1),
        None if L is None else require_number("L", L, positive=True),
        None if mu is None else require_number("mu", mu, positive=True),
    )
    set_term(problem, term)
    return problem


def set_term(problem: FiniteSum, term: ProximalTerm | None) -> None:
    problem.term = with_term.either_term(0.0, term, problem.n)
    check_term(problem)


def lam_of(problem: FiniteSum) -> float | None:
    lam = getattr(problem, "lam", None)
    return float(lam) if isinstance(lam, int | float) else None


def mean_L(problem: FiniteSum) -> float | None:
    """Return the mean of the f_i's smoothness constants, if each is known."""
    each = getattr(problem, "row_L", None)
    return float(each.mean()) if isinstance(each, np.ndarray) else None

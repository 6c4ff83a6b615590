"""The base class of every problem: what a method may call."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import shufflevr.problems.with_term as with_term
from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.optimum.proximal import minimise_with_term
from shufflevr.problems.term_checks import check_term
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError, require_count, require_number
from shufflevr.support.overrides import reserved_name, takes, user_members
from shufflevr.terms import ProximalTerm

_MOST_ROWS_FOR_AN_OPTIMUM = 2 * 10**6  # whose gradients the interpreter may take
START_STREAM = 2  # keeps a random start independent of the row order that the same seed gives


def flattened(rows: Any) -> Indices:
    """Return a row, some rows or a list of batches as one array."""
    in_batches = isinstance(rows, list) and len(rows) > 0 and np.ndim(rows[0]) == 1
    return np.concatenate(rows) if in_batches else np.atleast_1d(rows)


class FiniteSum(ABC):
    """Any problem of this form. Subclass it, set `n` and `d`, and write `component_gradient`.

        P(w) = (f_1(w) + ... + f_n(w)) / n + h(w)

    h is a regulariser or a constraint, or 0. Each w below is an array of d weights. A constant that
    is not known stays None, and whatever needs it is then left out. Such a problem runs in the
    interpreter.

    Attributes:
        n: The number of functions f_i, which are called rows.
        d: The number of weights.
        L: Every f_i is L-smooth. Default None.
        mu: P is mu-strongly convex. Default None.
        sigma_sq: Bounds the variance of the rows' gradients at every w. Default None.
        lower_bound: P is never below this. Default None.
        convex: Whether every f_i is convex. Default False.
        term: h, as a `ProximalTerm`. Leave its value out of `loss`, as it is added for you. With
            `convex` or `mu`, the problem then gets an optimum. Default None.
        l1: Short for `term=L1(l1)`, but `loss` must then include it. Default 0.
        regression: On the command line, read the labels as numbers. Default False.
        multiclass: On the command line, number all classes from 0. Default False.

    Examples:
        >>> class Centre(shufflevr.FiniteSum):
        ...     n, d, L, mu = 3, 1, 1.0, 1.0
        ...
        ...     def component_gradient(self, w, i):
        ...         return w - i
        >>> shufflevr.solve(Centre(), "rr_svrg", lr=0.3).weights.round(6)
        array([1.])
    """

    n: int
    d: int
    L: float | None = None
    mu: float | None = None
    sigma_sq: float | None = None
    lower_bound: float | None = None
    convex: bool = False
    term: ProximalTerm | None = None
    l1: float = 0.0
    regression: bool = False
    multiclass: bool = False
    _loss_has_the_term = False
    _machine_epsilon = float(np.finfo(float).eps)  # of the type in which gradients are computed
    _term_is_convex = True  # as far as trying it has shown

    @abstractmethod
    def component_gradient(self, w: Vector, i: int) -> Vector:
        """Return the gradient of f_i, for a row i from 0 to n - 1, as a new array.

        It is all that a subclass has to write.

        Examples:
            >>> problem.component_gradient(w, 0).shape
            (64,)
        """

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        """Return the mean gradient over an array of `rows`, or by default over all of them.

        Override it to make full gradients faster.

        Examples:
            >>> np.allclose(problem.mean_gradient(w, np.array([3])), problem.gradient(w, 3))
            True
        """
        chosen = range(self.n) if rows is None else rows
        total = np.zeros(self.d)
        for i in chosen:
            total += self.component_gradient(w, i)
        return total / len(chosen)

    def gradient(self, w: Vector, rows: int | Indices | None = None) -> Vector:
        """Return the gradient of one row, or the mean over an array of `rows`, or over all.

        Methods call this one. During a run, each row counts as one evaluation.

        Examples:
            >>> np.allclose(problem.gradient(problem.optimum().weights), 0)
            True
        """
        if isinstance(rows, int | np.integer):
            return self.component_gradient(w, int(rows))
        return self.mean_gradient(w, None if rows is None else flattened(rows))

    def batch_gradient(self, w: Vector, order: Indices) -> Vector:
        """Return the mean gradient over an epoch's `order`, with which that epoch opens.

        In exact mode it is the full gradient, whatever the order, so one method serves both modes.

        Examples:
            >>> np.allclose(problem.batch_gradient(w, np.arange(problem.n)), problem.gradient(w))
            True
        """
        rows = flattened(order)
        return self.gradient(w, None if len(rows) == self.n else rows)

    def _gradient_table(self, w: Vector) -> Vector:
        """Return the gradient of every f_i, one in each row."""
        table = np.empty((self.n, self.d))
        for i in range(self.n):
            table[i] = self.gradient(w, i)
        return table

    def penalty_gradient(self, w: Vector) -> Vector:
        """Return the part of the gradient that all f_i share, which a table need not store.

        It is zero unless a subclass says otherwise.

        Examples:
            >>> problem.penalty_gradient(np.ones(64))[:2]
            array([0.01, 0.01])
        """
        return np.zeros(self.d)

    def prox(self, w: Vector, lr: float) -> Vector:
        """Return the u that minimises lr h(u) + |u - w|^2 / 2. Without h, that is a copy of w.

        A subclass that overrides this has an h too, whose value must be part of its `loss`.

        Examples:
            >>> shufflevr.Logistic(X, y, l1=0.25).prox(np.ones(64), 1.0)[:2]
            array([0.75, 0.75])
        """
        term = with_term.stated_term(self)
        if term is None:
            return np.array(w, float)
        return with_term.apply_prox(with_term.on_all_weights(self, term), w, lr)

    @property
    def has_term(self) -> bool:
        """Whether there is a regulariser or constraint h, from `term`, `l1` or an own `prox`.

        Examples:
            >>> shufflevr.Logistic(X, y, l1=0.25).has_term
            True
        """
        return with_term.effective_term(self) is not None

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float | None:
        """Return P(w), or the mean of the f_i over one row or an array of `rows`.

        The built-in problems include h in P(w). Calls are not counted. If it returns None, as it
        does by default, a run logs no loss, and divergence is judged by the gradient norm.

        Examples:
            >>> round(problem.loss(np.zeros(64)), 4)  # log 2
            0.6931
        """
        return None

    def watch(self, w: Vector, v: Vector) -> None:  # noqa: B027
        """Show that the method is about to update w along -v. Call it before each update.

        It does nothing unless the run has `inner_every`, and then it copies both vectors.

        Examples:
            >>> v = problem.gradient(w, 0)
            >>> problem.watch(w, v)
            >>> w = w - 0.1 * v
        """

    def scores(self, w: Vector) -> dict[str, float]:
        """Return what a run logs when this problem holds its held-out rows.

        That is `loss`, without the penalty in the built-in problems, and for a classifier
        `accuracy`.

        Examples:
            >>> round(problem.scores(problem.optimum().weights)["accuracy"], 2)
            0.85
        """
        loss = self.loss(w)
        return {} if loss is None else {"loss": loss}

    def start(self, init: float, seed: int) -> Vector:
        """Return the first iterate of a run with this `init` and `seed`.

        By default every weight is `init`. Override it for a random start.

        Examples:
            >>> problem.start(0.5, seed=0)[:2]
            array([0.5, 0.5])
        """
        return np.full(self.d, init, dtype=np.float64)

    def optimum(self) -> Optimum:
        """Return the minimiser, which the suboptimality needs, or raise an error that says why not.

        Convex linear problems find theirs, and so does a convex problem with a `term` and a `loss`.
        For any other, override this.

        Examples:
            >>> round(problem.optimum().loss, 4)
            0.6209
        """
        term = with_term.effective_term(self)
        is_convex = bool(self.convex or self.mu)
        if is_convex and term is self.term and term and self.loss(np.zeros(self.d)) is not None:
            steps = min(20_000, _MOST_ROWS_FOR_AN_OPTIMUM // (2 * self.n))
            return minimise_with_term(self, term, steps)
        raise NoOptimum("none is known for this problem")

    def variance_at_optimum(self) -> float:
        """Return the mean squared distance of the rows' gradients at the optimum from their mean.

        It sets SGD's noise floor.

        Examples:
            >>> round(problem.variance_at_optimum(), 3)
            0.188
        """
        try:
            w = self.optimum().weights
        except NoOptimum as reason:
            raise InputError(f"variance_at_optimum needs the optimum, but {reason}.") from None
        mean = self.gradient(w)
        return float(np.mean([np.sum((self.gradient(w, i) - mean) ** 2) for i in range(self.n)]))

    def residual(self, w: Vector, optimum: Optimum) -> float:
        """Return the suboptimality P(w) - P* at this `optimum`, which is logged as `loss_residual`.

        Override it to avoid the cancellation.

        Examples:
            >>> round(problem.residual(w, problem.optimum()), 4)
            0.0724
        """
        loss = with_term.objective(self, w)
        return np.nan if loss is None else loss - optimum.loss

    def stationarity(self, w: Vector, gradient: Vector) -> float:
        """Return what a run logs as `grad_norm_sq`, given the full `gradient` at w without h.

        That is its squared norm, or with h that of the gradient mapping, L (w - prox(w - gradient /
        L)).

        Examples:
            >>> problem.stationarity(w, np.ones(64))
            64.0
        """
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
    """Make a problem from a function that gives each row's gradient. It runs in the interpreter.

    Args:
        gradient: `gradient(w, i)` returns the gradient of f_i at w.
        n: The number of rows.
        d: The number of weights.
        loss: `loss(w)` returns the mean of the f_i, without the term. Default None.
        L: Every f_i is L-smooth. Default None.
        mu: The mean of the f_i is mu-strongly convex. Default None.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.

    Returns:
        A `FiniteSum`.

    Examples:
        >>> centre = shufflevr.from_gradients(lambda w, i: w - i, n=3, d=1, L=1, mu=1)
        >>> shufflevr.solve(centre, "rr_svrg", lr=0.3).weights.round(6)
        array([1.])
    """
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


def check_reserved_names(problem: FiniteSum) -> None:
    """Refuse a user's problem that means something else by a name that methods use."""
    for name in (user_members(type(problem)) | vars(problem).keys()) & {
        "watch",
        "count",
        "has_term",
    }:
        raise reserved_name(problem, name, "methods to use during a run")
    for name in ("gradient", "batch_gradient"):
        if not takes(getattr(problem, name), 2):
            raise reserved_name(problem, name, "a method that takes (w, rows)")
    if not isinstance(problem.term, ProximalTerm | type | None):  # check_term names a class
        raise reserved_name(problem, "term", "an instance of shufflevr.ProximalTerm")


def epsilon(problem: FiniteSum) -> float:
    return problem._machine_epsilon


def coarseness(problem: FiniteSum) -> float:
    """Return 1 in float64. In float32, it is how much longer a finite difference must be."""
    return math.sqrt(epsilon(problem) / np.finfo(float).eps)


def l2_strength(problem: FiniteSum) -> float | None:
    lam = getattr(problem, "lam", None)
    return float(lam) if isinstance(lam, int | float) else None


def mean_L(problem: FiniteSum) -> float | None:
    """Return the mean of the f_i's smoothness constants, if each is known."""
    each = getattr(problem, "row_L", None)
    return float(each.mean()) if isinstance(each, np.ndarray) else None

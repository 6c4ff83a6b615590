"""Linear models: f_i(w) = loss(x_i . w, y_i) + penalty(w)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy  # it loads scipy.special, which is slow, on first use
from numpy.typing import ArrayLike

from shufflevr.jit.kernels.memory import aligned
from shufflevr.jit.kernels.model import Model, calls
from shufflevr.problems.keywords import naming_unknown_keywords
from shufflevr.problems.linear import matrix, passes
from shufflevr.problems.linear.base import Compiled, PassCache
from shufflevr.problems.linear.by_length import ByLength, by_length
from shufflevr.problems.linear.weights import ClassWeight, row_weights
from shufflevr.problems.optimum import Optimum
from shufflevr.problems.optimum.newton_steps import Hessian
from shufflevr.problems.with_term import either_term, term_excess
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.inputs.numbers import column_names
from shufflevr.terms import ProximalTerm

# Margins are kept between calls only up to this many rows; beyond it they are recomputed.
_REMEMBERED_ROWS = 1 << 22
_MOST_COLUMNS_FOR_MU, _MOST_FLOPS_FOR_MU = 1000, 1e10


class _Pass(NamedTuple):
    """What one pass over a chunk of rows found at w."""

    w: Vector
    first: int
    margins: Vector
    slopes: Vector
    gradient_sum: Vector


class MarginProblem(Compiled):
    """A margin per row. X is an array or a SciPy sparse matrix."""

    logistic: ClassVar[bool] = True
    _by_length: ByLength | None = None

    @naming_unknown_keywords
    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        lam: float | str = 0.01,
        l1: float | str = 0.0,
        *,
        term: ProximalTerm | None = None,
        sample_weight: ArrayLike | None = None,
        class_weight: ClassWeight = None,
        fit_intercept: bool = False,
    ) -> None:
        self._set_up(X, y, lam, sample_weight, class_weight, fit_intercept, signs=self.logistic)
        self._set_term(either_term(l1, term, self.n))

    def _set_up(
        self,
        X: Matrix,
        y: Any,
        lam: float | str,
        sample_weight: Any,
        class_weight: ClassWeight,
        fit_intercept: bool,
        *,
        signs: bool,
    ) -> None:
        rows, slope_sq = matrix.frozen_rows(X, fit_intercept), 1.0 if self.logistic else None
        labels = matrix.checked_labels(y, len(rows.scales), signs=signs)
        self._columns = column_names(X)
        weights = row_weights(labels, (-1, 1) if signs else None, sample_weight, class_weight)
        radius = self._set_constants(rows, rows.d, slope_sq, weights)
        model = Model(rows, labels, self.logistic, self._l2, 0.0, 0.0, radius)
        self._stored_model = model._replace(row_weights=weights, intercepts=int(fit_intercept))
        self._by_length = by_length(self._stored_model)
        self._set_lam(lam)
        self._two_classes = all((np.abs(labels[part]) == 1).all() for part in chunks(self.n))
        self._remembered = PassCache()

    def _curvature_bound(self) -> float | None:
        return 1 / 4 if self.logistic else 1.0

    def _slope(self, margin: Any, label: float) -> Any:
        return -label * scipy.special.expit(-label * margin) if self.logistic else margin - label

    def component_gradient(self, w: Vector, i: int) -> Vector:
        columns, x = matrix.one_row(self._stored_model.rows, i)
        gradient = self.penalty_gradient(w)
        slope = self._slope(x @ w[columns], self._stored_model.labels[i])
        gradient[columns] += self._row_weight(i) * slope * x
        return gradient

    def penalty_gradient(self, w: Vector) -> Vector:
        w = self._penalised(w)
        return self.lam * w if self._l2 else self.lam * w / (1.0 + w * w) ** 2

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        w = self._checked(w)
        if rows is None:
            total = sum(found.gradient_sum for found in self._passes(w, reuse=False))
            return total / self.n + self.penalty_gradient(w)
        batch, sums = self._checked_rows(rows), aligned(np.zeros(self.d))
        for part in calls(self.kernel_model, len(batch), lazy=True):
            passes.add_batch_gradients(self.kernel_model, w, batch[part], sums)
        return sums / len(batch) + self.penalty_gradient(w)

    def _smooth_loss(self, w: Vector) -> float:
        u = self._penalised(w)
        penalty = u @ u if self._l2 else np.sum(u * u / (1.0 + u * u))
        mean = MarginProblem.scores(self, w)["loss"]  # a subclass's may score something else
        return float(mean + 0.5 * self.lam * penalty)

    def scores(self, w: Vector) -> dict[str, float]:
        loss = correct = 0.0
        for found in self._passes(self._checked(w)):
            losses = np.empty_like(found.margins)
            correct += passes.fill_losses(self.kernel_model, found.first, found.margins, losses)
            loss += float(losses.sum())
        accuracy = {"accuracy": correct / self.n} if self._two_classes else {}
        return {"loss": loss / self.n, **accuracy}

    def residual(self, w: Vector, optimum: Optimum) -> float:
        """Return P(w) - P* as a sum of terms that are none of them negative.

        The optimality condition cancels the first-order part on paper, so it is never computed.
        """
        w, best = self._checked(w), optimum.weights
        excess = sum(
            passes.sum_excess(
                self.kernel_model, here.first, here.margins, there.margins, there.slopes
            )
            for here, there in zip(self._passes(w), self._passes(best, "optimum"), strict=True)
        )
        gap = self._penalised(w - best)
        residual = excess / self.n + 0.5 * self.lam * (gap @ gap)
        return float(residual + term_excess(self, w, best, optimum.gradient))

    def _hessian(self, w: Vector) -> Hessian:
        def mean_over_rows(kernel: Callable[..., None], *arguments: Vector) -> Vector:
            total = np.zeros(self.d)
            for part in calls(self.kernel_model, self.n, lazy=True):
                kernel(self.kernel_model, w, part.start, part.stop, *arguments, total)
            return total / self.n

        def roots(free: Indices) -> Iterator[Vector]:
            for part, X in matrix.dense_columns(self.kernel_model.rows, free):
                curvatures = np.empty(len(X))
                passes.fill_curvatures(self.kernel_model, w, part.start, curvatures)
                X *= np.sqrt(np.maximum(curvatures, 0.0) / self.n)[:, None]
                yield X

        product = partial(mean_over_rows, passes.add_hessian_products)
        return Hessian(mean_over_rows(passes.add_hessian_diagonals), product, roots)

    def _kept_margins(self, w: Vector) -> Vector | None:
        if self.n > _REMEMBERED_ROWS or not self._sees_edits:
            return None
        return next(self._passes(self._checked(w))).margins

    def _recall(self, w: Vector, slot: str = "iterate") -> _Pass | None:
        cached = self._remembered.slots.get(slot)
        if cached is None or not self._sees_edits:
            return None
        return cached if np.array_equal(cached.w, w) else None

    def _gradient_pass(self, model: Model, w: Vector, chunk: slice) -> tuple[Vector, ...]:
        copy = self._by_length
        if copy is None or chunk.stop - chunk.start < self.n:
            return passes.gradient_pass(model, w, chunk)
        margins, slopes, total = passes.gradient_pass(copy.of(model), w, chunk)
        return margins[copy.places], slopes[copy.places], total

    def _passes(self, w: Vector, slot: str = "iterate", *, reuse: bool = True) -> Iterator[_Pass]:
        """Pass over all rows. The loss and the residual reuse the gradient's margins."""
        model = self.kernel_model  # first, as an edit to a user's loss clears what is remembered
        if reuse and (cached := self._recall(w, slot)):
            yield cached
            return
        for chunk in chunks(self.n, 1, _REMEMBERED_ROWS):
            found = _Pass(w, chunk.start, *self._gradient_pass(model, w, chunk))
            if self.n <= _REMEMBERED_ROWS:
                self._remembered.slots[slot] = found
            yield found


class Logistic(MarginProblem):
    """Logistic regression with an l2 penalty.

        f_i(w) = log(1 + exp(-y_i x_i.w)) + lam/2 |w|^2

    Without row weights, L = max |x_i|^2 / 4 + lam, mu = lam and sigma_sq = mean |x_i|^2. It runs
    compiled, and has a certified optimum.
    Setting `lam`, `l1` or `term` later updates the constants and the optimum.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: A label of -1 or +1 for each row.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        l1: The strength of an l1 term, in the same forms. Give this or `term`. Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        sample_weight: A weight of 0 or more for each row's loss. The weights are scaled to a mean
            of 1, so a weight of 2 equals a repeated row. Default None.
        class_weight: "balanced", which gives each class the same total weight, or a dict of weights
            by class (-1 and 1). It multiplies `sample_weight`. Default None.
        fit_intercept: Whether to add an intercept, on which no penalty or constraint acts. It is
            the last entry of w. The problem then has no mu from `lam`. Default False.

    Examples:
        >>> X, y = shufflevr.load_data("digits")
        >>> problem = shufflevr.Logistic(X, y, lam=0.01)
        >>> problem.n, problem.d, round(problem.L, 2)
        (1797, 64, 0.26)
    """


class LeastSquares(MarginProblem):
    """Linear regression with an l2 penalty.

        f_i(w) = (x_i.w - y_i)^2 / 2 + lam/2 |w|^2

    Without row weights, L = max |x_i|^2 + lam and mu = lam. With lam = 0 or an intercept, mu is the
    Hessian's least eigenvalue, if that is above 0, d <= 1,000 and n d^2 <= 1e10. It runs compiled,
    and has a certified optimum.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: A number for each row.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        l1: The strength of an l1 term, in the same forms. Give this or `term`. Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        sample_weight: A weight of 0 or more for each row's loss. The weights are scaled to a mean
            of 1, so a weight of 2 equals a repeated row. Default None.
        class_weight: Refused, as its labels are no classes. Default None.
        fit_intercept: Whether to add an intercept, on which no penalty or constraint acts. It is
            the last entry of w. Default False.

    Examples:
        >>> shufflevr.LeastSquares([[1.0], [2.0]], [3.0, 6.0], lam=0).optimum().weights
        array([3.])
    """

    logistic = False
    regression = True

    def _strong_convexity(self) -> float | None:
        """Where lam is none, it is the Hessian's least eigenvalue, less that one's rounding."""
        n, d = self.n, self.d
        if mu := super()._strong_convexity():
            return mu
        if d > min(n, _MOST_COLUMNS_FOR_MU) or n * d * d > _MOST_FLOPS_FOR_MU:
            return None
        blocks = matrix.dense_columns(self._stored_model.rows, np.arange(d))
        gram = sum(X.T @ passes.weighted(self._stored_model, part, X) for part, X in blocks)
        hessian = gram / n + np.diag(self.penalty_gradient(np.ones(d)))
        least, largest = np.linalg.eigvalsh(hessian)[[0, -1]]
        rounding = 10 * d * np.finfo(float).eps * largest
        return float(least - rounding) if least > 100 * rounding else None


class NonconvexLogistic(MarginProblem):
    """Logistic regression with a bounded penalty, which makes it non-convex.

        f_i(w) = log(1 + exp(-y_i x_i.w)) + lam/2 (the sum of w_j^2 / (1 + w_j^2))

    L and sigma_sq are those of `Logistic`. It runs compiled. It has no mu and no optimum, so a run
    logs no residual.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: A label of -1 or +1 for each row.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        l1: The strength of an l1 term, in the same forms. Give this or `term`. Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        sample_weight: A weight of 0 or more for each row's loss. The weights are scaled to a mean
            of 1, so a weight of 2 equals a repeated row. Default None.
        class_weight: "balanced", which gives each class the same total weight, or a dict of weights
            by class (-1 and 1). It multiplies `sample_weight`. Default None.
        fit_intercept: Whether to add an intercept, on which no penalty or constraint acts. It is
            the last entry of w. Default False.

    Examples:
        >>> X, y = shufflevr.load_data("digits")
        >>> run = shufflevr.solve(shufflevr.NonconvexLogistic(X, y), "rr_svrg", lr=0.1)
        >>> "loss_residual" in run.history
        False
    """

    convex = _l2 = False

"""Softmax regression."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy  # it loads scipy.special, which is slow, on first use
from numpy.typing import ArrayLike
from scipy import sparse

from shufflevr.jit.kernels import gradients
from shufflevr.jit.kernels.ahead import WIDE
from shufflevr.jit.kernels.lane_passes import lane_gradients
from shufflevr.jit.kernels.model import Softmax, calls
from shufflevr.jit.kernels.numba_names import JIT_DISABLED
from shufflevr.jit.kernels.rows import SparseRows
from shufflevr.problems.keywords import naming_unknown_keywords
from shufflevr.problems.linear import matrix, passes
from shufflevr.problems.linear.base import Compiled, PassCache
from shufflevr.problems.linear.weights import ClassWeight, row_weights
from shufflevr.problems.optimum import Optimum
from shufflevr.problems.optimum.newton_steps import Hessian
from shufflevr.problems.with_term import either_term, term_excess
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.inputs.numbers import column_names
from shufflevr.terms import ProximalTerm

MOST_CLASSES_IN_LANES = 64  # more are slow to compile
_CHUNK_ENTRIES = 1 << 17  # a chunk of rows stays in cache for both of its products
_SERIES_BELOW = 1e-3
_FAR = 30.0
_ALL = slice(None)


class Multinomial(Compiled):
    """Softmax regression with an l2 penalty.

        f_i(w) = logsumexp(x_i W) - (x_i W)[y_i] + lam/2 |w|^2

    W has a row for each feature and a column for each class, and w is W flattened row by row.
    Without row weights, L = max |x_i|^2 / 2 + lam, mu = lam and sigma_sq = 2 mean |x_i|^2. It runs
    compiled, and has a certified optimum.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: Each row's class, numbered from 0.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        classes: The number of classes, up to 10,000. Give it if any may be absent from y. Default
            None.
        l1: The strength of an l1 term, in the same forms. Give this or `term`. Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        sample_weight: A weight of 0 or more for each row's loss. The weights are scaled to a mean
            of 1, so a weight of 2 equals a repeated row. Default None.
        class_weight: "balanced", which gives each class the same total weight, or a dict of weights
            by class (0, 1, 2 and so on). It multiplies `sample_weight`. Default None.
        fit_intercept: Whether to give each class an intercept, on which no penalty or constraint
            acts. They are the last row of W. The problem then has no mu from `lam`. Default False.

    Examples:
        >>> shufflevr.Multinomial(*shufflevr.load_data("digits", multiclass=True)).d
        640
    """

    multiclass = True

    @naming_unknown_keywords
    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        lam: float | str = 0.01,
        classes: int | None = None,
        *,
        l1: float | str = 0.0,
        term: ProximalTerm | None = None,
        sample_weight: ArrayLike | None = None,
        class_weight: ClassWeight = None,
        fit_intercept: bool = False,
    ) -> None:
        rows = matrix.frozen_rows(X, fit_intercept)
        labels, self.classes = matrix.checked_classes(y, len(rows.scales), classes)
        self._columns = column_names(X)
        weights = row_weights(labels, range(self.classes), sample_weight, class_weight)
        radius = self._set_constants(rows, rows.d * self.classes, 2.0, weights)
        model = Softmax(rows, labels, True, True, 0.0, 0.0, radius, row_weights=weights)
        self._stored_model = model._replace(intercepts=self.classes if fit_intercept else 0)
        self._set_lam(lam)
        self._set_term(either_term(l1, term, self.n))
        self._remembered = PassCache()

    def _curvature_bound(self) -> float:
        return 1 / 2

    def _chunks(self) -> Iterator[tuple[slice, Matrix]]:
        rows = self.kernel_model.rows
        # Each chunk yields a sum over all the weights, so it should be no smaller than they are.
        for part in chunks(self.n, len(rows.values) / self.n, max(_CHUNK_ENTRIES, self.d)):
            yield part, matrix.to_matrix(rows, part)

    def _per_class(self, w: Vector) -> Vector:
        return self._checked(w).reshape(-1, self.classes)

    def _margins(self, w: Vector, slot: str = "iterate") -> Vector:
        cached = self._remembered.slots.get(slot)
        if cached is None or not np.array_equal(cached[0], w):
            W = self._per_class(w)
            cached = W.ravel(), np.concatenate([X @ W for _, X in self._chunks()])
            self._remembered.slots[slot] = cached
        return cached[1]

    def _kept_margins(self, w: Vector) -> Vector:
        return self._margins(w)

    def penalty_gradient(self, w: Vector) -> Vector:
        return self.lam * self._penalised(w)

    def component_gradient(self, w: Vector, i: int) -> Vector:
        columns, x = matrix.one_row(self.kernel_model.rows, i)
        slopes = scipy.special.softmax(x @ w.reshape(-1, self.classes)[columns])
        slopes[int(self.kernel_model.labels[i])] -= 1.0
        gradient = self.penalty_gradient(w)
        gradient.reshape(-1, self.classes)[columns] += np.outer(x, self._row_weight(i) * slopes)
        return gradient

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        if rows is not None:
            return self._batch_gradient(self._checked(w), self._checked_rows(rows))
        W = self._per_class(w)
        margins, total = self._pass(W)
        self._remembered.slots["iterate"] = W.ravel(), margins
        return total.ravel() / self.n + self.penalty_gradient(w)

    def _is_wide(self) -> bool:
        """Weights that outgrow the cache must be fetched ahead, which SciPy does not do."""
        is_sparse = isinstance(self.kernel_model.rows, SparseRows)
        return is_sparse and self.d >= WIDE and self.classes <= MOST_CLASSES_IN_LANES

    def _pass(self, W: Vector) -> tuple[Vector, Vector]:
        """Return the margins, and the sum of the loss gradients."""
        if self._is_wide() and not JIT_DISABLED:
            return lane_gradients(self.kernel_model, W, None, None)
        margins, total = np.empty((self.n, self.classes)), np.zeros_like(W)
        for part, X in self._chunks():
            margins[part] = X @ W
            total += X.T @ passes.row_slopes(self.kernel_model, margins[part], part)
        return margins, total

    def _batch_gradient(self, w: Vector, batch: Indices) -> Vector:
        mean, of_part = np.zeros(self.d), np.empty(self.d)
        cursor = gradients.new_cursor(batch, self.classes)
        for part in calls(self.kernel_model, len(batch), lazy=True):
            passes.softmax_of_rows(
                self.kernel_model, cursor, w, batch[part].astype(np.int64), of_part
            )
            mean += len(batch[part]) / len(batch) * of_part
        return mean

    def scores(self, w: Vector) -> dict[str, float]:
        margins, labels = self._margins(w), self.kernel_model.labels
        losses = passes.row_losses(self.kernel_model, margins, _ALL)
        correct = passes.weighted(self.kernel_model, _ALL, margins.argmax(axis=1) == labels)
        return {"loss": losses.mean(), "accuracy": correct.mean()}

    def _smooth_loss(self, w: Vector) -> float:
        u = self._penalised(w)
        return float(self.scores(w)["loss"] + 0.5 * self.lam * (u @ u))

    def residual(self, w: Vector, optimum: Optimum) -> float:
        """Sum each row's height above its tangent at the optimum, which cancels nothing.

        It is log E exp(x), for the margins' change x, centred under the optimum's chances.
        """
        best = self._margins(optimum.weights, "optimum")
        log_chances = best - scipy.special.logsumexp(best, axis=1, keepdims=True)
        chances, x = np.exp(log_chances), self._margins(w) - best
        x -= (chances * x).sum(axis=1, keepdims=True)
        series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
        curved = np.where(np.abs(x) < _SERIES_BELOW, series, np.expm1(np.minimum(x, _FAR)) - x)
        heights, far = np.log1p((chances * curved).sum(axis=1)), x.max(axis=1) > _FAR
        heights[far] = scipy.special.logsumexp(log_chances[far] + x[far], axis=1)
        gap = self._penalised(w - optimum.weights)
        smooth = passes.weighted(self.kernel_model, _ALL, heights).mean()
        smooth += 0.5 * self.lam * (gap @ gap)
        return float(smooth + term_excess(self, w, optimum.weights, optimum.gradient))

    def _hessian(self, w: Vector) -> Hessian:
        chances = scipy.special.softmax(self._margins(w), axis=1)

        def times(direction: Vector) -> Vector:
            D = self._per_class(direction)
            total = np.zeros_like(D)
            for part, X in self._chunks():
                along = chances[part] * (X @ D)
                curved = along - chances[part] * along.sum(axis=1, keepdims=True)
                total += X.T @ passes.weighted(self.kernel_model, part, curved)
            return total.ravel() / self.n

        def roots(free: Indices) -> Iterator[Vector]:
            """With p the chances, diag(sqrt p) - sqrt p p' is a root of a row's curvature."""
            features, classes = np.divmod(free, self.classes)
            for part, X in matrix.dense_columns(self.kernel_model.rows, features):
                p, shares = chances[part], passes.weighted(self.kernel_model, part, chances[part])
                for k in range(self.classes):
                    yield X * (np.sqrt(shares[:, [k]] / self.n) * ((classes == k) - p[:, classes]))

        # One scale per feature. Classes scaled apart would mix in the direction that adds the
        # same to every class, in which only lam curves the loss.
        spread = passes.weighted(self.kernel_model, _ALL, (chances * (1 - chances)).mean(axis=1))
        squares = (
            (X.power(2) if sparse.issparse(X) else X * X).T @ spread[p] for p, X in self._chunks()
        )
        return Hessian(np.repeat(sum(squares) / self.n, self.classes), times, roots)

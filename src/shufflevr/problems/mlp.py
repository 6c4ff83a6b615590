"""A network with one hidden layer: a non-convex problem with no known constants."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy  # it loads scipy.special, which is slow, on first use
from numpy.typing import ArrayLike
from scipy import sparse

from shufflevr.problems.base import START_STREAM, FiniteSum, flattened, set_term
from shufflevr.problems.keywords import naming_unknown_keywords
from shufflevr.problems.linear import matrix
from shufflevr.problems.with_term import term_value
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.errors import require_count
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.support.inputs.numbers import column_names
from shufflevr.terms import ProximalTerm


class MLP(FiniteSum):
    """A network with one hidden layer of tanh units, for two classes.

        f_i(w) = log(1 + exp(-y_i (a.tanh(x_i W + b) + c))) + lam/2 |w|^2

    w packs W, b, a and c. A run starts from noise that its seed decides, added to `init`. It runs
    in the interpreter, and has no known constants and no optimum.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: A label of -1 or +1 for each row.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        hidden: The number of hidden units. Default 8.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.

    Examples:
        >>> shufflevr.MLP(*shufflevr.load_data("digits"), hidden=2).d
        133
    """

    lower_bound = 0.0
    _loss_has_the_term = True

    @naming_unknown_keywords
    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        lam: float | str = 0.01,
        hidden: int = 8,
        *,
        term: ProximalTerm | None = None,
    ) -> None:
        self.hidden = require_count("hidden", hidden, 1)
        self._rows, self._columns = matrix.to_rows(X), column_names(X)
        self._X = matrix.to_matrix(self._rows)
        self.n, self._inputs = self._X.shape
        self.lam = evaluate("lam", lam, n=self.n)
        self._y = matrix.checked_labels(y, self.n, signs=True)
        self.d = (self._inputs + 2) * self.hidden + 1
        if term is not None:
            set_term(self, term)

    def data(self) -> tuple[Matrix, Vector]:
        """Return a new copy of X and of y."""
        return self._X.copy(), self._y.copy()

    def _unpack(self, w: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        layers = w[:-1].reshape(self._inputs + 2, self.hidden)
        return layers[:-2], layers[-2], layers[-1], w[-1:]

    def start(self, init: float, seed: int) -> Vector:
        """Add seeded noise to `init`: at a constant start, all hidden units stay alike."""
        w = super().start(init, seed)
        rng = np.random.default_rng([seed, START_STREAM])
        first, _, second, _ = self._unpack(w)
        first += rng.normal(size=first.shape) / np.sqrt(self._inputs)
        second += rng.normal(size=second.shape) / np.sqrt(self.hidden)
        return w

    def penalty_gradient(self, w: Vector) -> Vector:
        return self.lam * w

    def component_gradient(self, w: Vector, i: int) -> Vector:
        (columns, x), label = matrix.one_row(self._rows, i), self._y[i]
        first, bias, second, offset = self._unpack(w)
        units = np.tanh(x @ first[columns] + bias)
        slope = -label * scipy.special.expit(-label * (units @ second + offset[0]))
        back = slope * second * (1.0 - units * units)
        gradient = self.penalty_gradient(w)
        for_first, for_bias, for_second, for_offset = self._unpack(gradient)
        for_first[columns] += x[:, None] * back
        for_bias += back
        for_second += slope * units
        for_offset += slope
        return gradient

    def _forward(
        self, w: Vector, rows: Indices | None = None
    ) -> Iterator[tuple[Matrix, Vector, Vector, Vector]]:
        """Yield the inputs, labels, hidden units and outputs, a chunk of rows at a time."""
        first, bias, second, offset = self._unpack(w)
        width = self._X.nnz / self.n if sparse.issparse(self._X) else self._inputs
        for part in chunks(self.n if rows is None else len(rows), width + self.hidden):
            chosen = part if rows is None else rows[part]
            inputs = self._X[chosen]
            units = np.tanh(inputs @ first + bias)
            yield inputs, self._y[chosen], units, units @ second + offset

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        total = np.zeros(self.d)
        for_first, for_bias, for_second, for_offset = self._unpack(total)
        _, _, second, _ = self._unpack(w)
        for inputs, labels, units, outputs in self._forward(w, rows):
            slopes = -labels * scipy.special.expit(-labels * outputs)
            back = np.outer(slopes, second) * (1.0 - units * units)
            for_first += inputs.T @ back
            for_bias += back.sum(axis=0)
            for_second += slopes @ units
            for_offset += slopes.sum()
        return total / (self.n if rows is None else len(rows)) + self.penalty_gradient(w)

    def scores(self, w: Vector, rows: Indices | None = None) -> dict[str, float]:
        loss = correct = 0.0
        count = self.n if rows is None else len(rows)
        for _, labels, _, outputs in self._forward(w, rows):
            loss += float(np.logaddexp(0.0, -labels * outputs).sum())
            correct += int(np.count_nonzero(np.where(outputs > 0, 1.0, -1.0) == labels))
        return {"loss": loss / count, "accuracy": correct / count}

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float:
        chosen = None if rows is None else flattened(rows)
        smooth = self.scores(w, chosen)["loss"] + 0.5 * self.lam * float(w @ w)
        return smooth + term_value(self, w) if rows is None else smooth

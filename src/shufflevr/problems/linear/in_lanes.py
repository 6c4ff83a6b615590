"""A linear problem at several points at once: w has a column per run, and so has each answer."""

from typing import Any

import numpy as np

from shufflevr.jit.kernels import lane_passes
from shufflevr.jit.kernels.lanes import as_lanes
from shufflevr.problems.base import FiniteSum
from shufflevr.problems.linear.one_margin import MarginProblem
from shufflevr.problems.optimum import Optimum
from shufflevr.support.arrays import Indices, Vector


def column_sums(entries: Vector) -> Vector:
    """Sum each column by itself, as NumPy's order of summing depends on the shape."""
    return np.array([column.sum() for column in np.ascontiguousarray(entries.T)])


class LaneProblem(FiniteSum):
    """With an `origin`, w is the distance from that optimum, which is taken to be exact.

    No slope is then subtracted from another, so the gradient and the residual have no floor.
    """

    def __init__(self, problem: FiniteSum, origin: Optimum | None) -> None:
        assert isinstance(problem, MarginProblem)
        self._problem, self.kernel_model, self._origin = problem, problem.kernel_model, origin
        self.n, self.d, self.L, self.mu = problem.n, problem.d, problem.L, problem.mu
        self.base = np.zeros(self.n) if origin is None else self._at_optimum(origin)[0]
        # Passes over all rows keep their numbers in the order in which they visit the rows.
        self._copy = copy = problem._by_length
        self._visited = copy.of(self.kernel_model) if copy else self.kernel_model
        self._visited_base = None if origin is None else self._as_visited(self.base)
        self._latest: tuple[bytes, Vector] | None = None  # w, and its products
        self._best: tuple[Optimum, list[Vector]] | None = None  # its margins and slopes

    def _as_visited(self, values: Vector) -> Vector:
        return values[self._copy.order] if self._copy else values

    def _at_optimum(self, optimum: Optimum) -> tuple[Vector, Vector]:
        found = list(self._problem._passes(optimum.weights, "optimum"))
        if len(found) == 1:
            return found[0].margins, found[0].slopes
        return np.hstack([f.margins for f in found]), np.hstack([f.slopes for f in found])

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return self.mean_gradient(w, np.array([i]))

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        if rows is None:
            products, total = lane_passes.lane_gradients(self._visited, w, None, self._visited_base)
            self._latest = w.tobytes(), products
        else:
            batch = self._problem._checked_rows(rows)
            base = None if self._origin is None else self.base
            products, total = lane_passes.lane_gradients(self.kernel_model, w, batch, base)
        return total / len(products) + self._problem.penalty_gradient(w)

    def _products(self, w: Vector) -> Vector:
        if self._latest is None or self._latest[0] != w.tobytes():
            self.mean_gradient(w)
        assert self._latest is not None
        return self._latest[1]

    def _visited_margins(self, w: Vector) -> Vector:
        products = self._products(w)
        return products if self._visited_base is None else products + self._visited_base[:, None]

    def margins(self, w: Vector) -> Vector | None:
        """Return None where a kernel can compute them again, sooner than we put them in order."""
        if self._copy is None:
            return self._visited_margins(w)
        return None if self._origin is None else self._visited_margins(w)[self._copy.places]

    def weights(self, w: Vector) -> Vector:
        return w if self._origin is None else w + self._origin.weights[:, None]

    def gap(self, w: Vector, optimum: Optimum) -> Vector:
        return w - optimum.weights[:, None] if self._origin is None else w

    def loss(self, w: Vector, rows: int | Indices | None = None) -> Any:
        assert rows is None
        total, squares = np.zeros((1, w.shape[1])), self.weights(w) ** 2
        lane_passes.add_losses(self._visited, as_lanes(self._visited_margins(w)), as_lanes(total))
        penalty = column_sums(squares if self.kernel_model.l2 else squares / (1.0 + squares))
        return total[0] / self.n + 0.5 * self.kernel_model.lam * penalty

    def residual(self, w: Vector, optimum: Optimum) -> Any:
        total, products = np.zeros((1, w.shape[1])), as_lanes(self._products(w))
        if self._best is None or self._best[0] is not optimum:
            self._best = optimum, [*map(self._as_visited, self._at_optimum(optimum))]
        best, from_best = self._best[1], self._origin is not None
        lane_passes.add_excess(self._visited, products, *best, from_best, as_lanes(total))
        return total[0] / self.n + 0.5 * self.kernel_model.lam * column_sums(
            self.gap(w, optimum) ** 2
        )

    def stationarity(self, w: Vector, gradient: Vector) -> Any:
        return column_sums(gradient**2)

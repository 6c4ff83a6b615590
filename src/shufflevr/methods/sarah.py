"""SARAH: each epoch starts from a batch gradient and updates it recursively."""

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle
from shufflevr.errors import require_count
from shufflevr.kernels.model import Model
from shufflevr.kernels.sarah import sarah_epoch
from shufflevr.methods.base import BuiltIn
from shufflevr.problems import FiniteSum
from shufflevr.theory import step_size


class AdjustedSarah(BuiltIn):
    """Algorithm 1 of Nguyen, Tran and Nguyen, Adjusted Shuffling SARAH, arXiv 2506.12444."""

    name = "adj_sarah"
    title = "Adj_{}SARAH"

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        m = len(order)
        v = problem.batch_gradient(w, order)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            weight = (m + 1) / (m + 1 - t)
            v = v + weight * (problem.gradient(w, i) - problem.gradient(previous, i))
            previous, w = w, w - lr * v
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * len(order)
        return sarah_epoch(model, w, oracle.batch_gradient(w, order), order, lr, adjusted=True)

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        return step_size(problem.n, m, problem.L) if problem.L and sampler != "iid" else None


class Sarah(BuiltIn):
    """Shuffling SARAH with unit weights: Beznosikov and Takac, arXiv 2111.13322."""

    name = "rr_sarah"
    title = "{}SARAH"

    def first_estimate(self, problem: FiniteSum, w: Vector, order: Indices) -> Vector:
        return problem.batch_gradient(w, order)

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        v = self.first_estimate(problem, w, order)
        previous, w = w, w - lr * v
        for i in order:
            v = v + (problem.gradient(w, i) - problem.gradient(previous, i))
            previous, w = w, w - lr * v
        return w

    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector:
        oracle.evaluations += 2 * len(order)
        return sarah_epoch(model, w, self.first_estimate(oracle, w, order), order, lr)


class InexactSarah(Sarah):
    """iSARAH: Nguyen, Scheinberg and Takac, arXiv 1811.10105.

    v_0 comes from `batch` rows of its own (m by default), drawn with replacement.
    """

    name = "isarah"
    title = "iSARAH"
    samplers = ("iid",)

    def __init__(self, batch: int | None = None) -> None:
        self.batch = None if batch is None else require_count("batch", batch, 1)

    def first_estimate(self, problem: FiniteSum, w: Vector, order: Indices) -> Vector:
        return problem.gradient(w, self.rng.integers(problem.n, size=self.batch or len(order)))

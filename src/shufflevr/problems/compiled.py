"""What the problems that the kernels know have in common."""

import math
from abc import abstractmethod

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.errors import InputError, require_memory
from shufflevr.expressions import evaluate
from shufflevr.kernels.memory import aligned
from shufflevr.kernels.model import Model
from shufflevr.kernels.rows import Rows
from shufflevr.problems import matrix
from shufflevr.problems.base import FiniteSum, NoOptimum, Optimum
from shufflevr.problems.newton import Hessian, minimise
from shufflevr.progress import progress_bar

_WORKING_VECTORS = 12


class Compiled(FiniteSum):
    """A loss on the products of a row with the weights, plus a penalty."""

    convex = True
    lower_bound = 0.0
    _model: Model
    _optimum: Optimum | None = None

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("shufflevr.problems."):
            raise InputError(
                f"{cls.__name__} derives from a built-in linear model, whose kernels would "
                "ignore its changes. Derive it from shufflevr.FiniteSum."
            )

    def _set_constants(
        self, rows: Rows, d: int, lam: float | str, curvature: float, slope_sq: float | None
    ) -> float:
        """Take bounds on the loss's curvature and squared slope. Return the model's radius."""
        self.n, self.d = len(rows.scales), int(d)
        require_memory(
            8 * _WORKING_VECTORS * self.d,
            f"A problem with {self.d:,} features",
            "Renumber the features without gaps, or use a larger machine.",
        )
        longest_sq, total_sq = matrix.longest_and_total(rows)
        self.lam = evaluate("lam", lam, n=self.n, L=curvature * longest_sq)
        self.L = curvature * longest_sq + self.lam or None
        self.mu = self.lam if self.convex and self.lam > 0 else None
        self.sigma_sq = slope_sq and slope_sq * total_sq / self.n
        return math.sqrt(longest_sq)

    @abstractmethod
    def _hessian(self, w: Vector) -> Hessian: ...

    def optimum(self) -> Optimum:
        return self._minimise(progress=False)

    def _minimise(self, *, progress: bool) -> Optimum:
        if not self.convex:
            raise NoOptimum("none is known for a non-convex problem")
        if self._optimum is None:
            with progress_bar("Finding the optimum", None, "pass", show=progress) as bar:
                self._optimum = minimise(self, self._model, self._hessian, bar.update)
        return self._optimum

    # The kernels check no bounds, so everything that reaches them is checked here.
    def _checked(self, w: Vector) -> Vector:
        if np.shape(w) != (self.d,):
            raise InputError(f"w must have shape ({self.d},), not {np.shape(w)}.")
        return aligned(w)

    def _checked_rows(self, rows: Indices) -> Indices:
        is_list = rows.ndim == 1 and len(rows) > 0 and rows.dtype.kind in "iu"
        if not is_list or rows.min() < 0 or rows.max() >= self.n:
            raise InputError(f"rows must be one or more whole numbers from 0 to {self.n - 1}.")
        return np.array(rows, dtype=np.uint32)


def find_optimum(problem: FiniteSum, *, progress: bool) -> Optimum | NoOptimum:
    """Return any problem's optimum, or the reason why it has none."""
    try:
        if isinstance(problem, Compiled):
            return problem._minimise(progress=progress)
        return problem.optimum()
    except NoOptimum as reason:
        return reason


def compiled_model(problem: FiniteSum) -> Model | None:
    """Return the problem as the kernels see it, if they know it."""
    return problem._model if isinstance(problem, Compiled) else None


def miniature(problem: FiniteSum, size: int) -> FiniteSum:
    """Return the same problem on a few of its rows, with its constants and storage types."""
    assert isinstance(problem, Compiled)
    chosen = np.linspace(0, problem.n - 1, min(size, problem.n)).astype(np.int64)
    small, model = object.__new__(type(problem)), problem._model
    labels = matrix.read_only(model.labels[chosen])
    vars(small).update(vars(problem), n=len(chosen), _optimum=None, _remembered={})
    small._model = model._replace(rows=matrix.some_rows(model.rows, chosen), labels=labels)
    return small

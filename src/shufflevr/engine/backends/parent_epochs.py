"""Taking a call of a built-in epoch on its kernel, if the kernel sees all that the call would."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch
from shufflevr.engine.backends.correction_weights import OwnWeights
from shufflevr.engine.oracle import Oracle
from shufflevr.jit.kernels.sarah import CorrectionWeights, sarah_epoch
from shufflevr.jit.kernels.table import sgd_form, svrg_form
from shufflevr.methods.base import takes_prox, with_prox
from shufflevr.problems.linear.base import (
    COMPUTED_BY_KERNELS,
    compiled_model,
    non_kernel_term,
)
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.overrides import is_overridden

_FEWEST_ROWS = 8  # the interpreter takes fewer in the time of one call of a kernel


def _rows(order: Any, n: int) -> Indices | None:
    """Kernels check no bounds, and know no batches."""
    if isinstance(order, list | tuple) and all(np.isscalar(i) for i in order):
        order = np.array(order)
    elif isinstance(order, range):
        order = np.arange(order.start, order.stop, order.step)
    if type(order) is not np.ndarray or order.ndim != 1 or order.dtype.kind not in "iu":
        return None
    is_fit = len(order) >= _FEWEST_ROWS and order.min() >= 0 and order.max() < n
    return order.astype(np.uint32) if is_fit else None


def defining_class(epoch: Callable[..., Vector]) -> str:
    return epoch.__qualname__.partition(".")[0]


class ParentEpochs:
    """One run's calls of the epochs of Sgd, Svrg, Sarah and AdjustedSarah.

    `adjusted_steps` is the kernel for the last of these.
    """

    def __init__(self, oracle: Oracle, adjusted_steps: Callable[..., Vector] = sarah_epoch) -> None:
        self._oracle, self._adjusted_steps = oracle, adjusted_steps
        self.weights = OwnWeights(oracle.off_the_clock)
        self.steepest: AdjustedEpoch | None = None  # since it was last cleared

    def rows_for_kernel(self, w: Any, order: Any, lr: Any) -> Indices | None:
        """Return the order as a kernel takes it, or None if the call is for the interpreter."""
        oracle = self._oracle
        is_step = isinstance(lr, float | int) and 0 <= lr < np.inf
        rows = _rows(order, oracle.wrapped_problem.n) if is_step and self._is_point(w) else None
        if rows is None or compiled_model(oracle.wrapped_problem) is None:
            return None
        return None if is_overridden(oracle, COMPUTED_BY_KERNELS) else rows

    def _is_point(self, w: Any) -> bool:
        d = self._oracle.wrapped_problem.d
        return type(w) is np.ndarray and w.dtype == np.float64 and w.shape == (d,)

    def take(
        self,
        epoch: Callable[..., Vector],
        method: Any,
        w: Vector,
        order: Any,
        rows: Indices,
        lr: float,
    ) -> Vector:
        oracle, parent = self._oracle, defining_class(epoch)
        if parent == "AdjustedSarah":
            return self._adjusted_sarah(epoch, method, w, order, rows, lr)
        if parent == "Sgd":
            w = sgd_form(oracle.kernel_model, oracle, w, rows, lr)
            return with_prox(method, oracle, w, lr * len(rows))
        if takes_prox(method, oracle) and non_kernel_term(oracle.wrapped_problem):
            return epoch(method, oracle, w, order, lr)
        if parent == "Sarah":
            return self._sarah(epoch, method, w, order, lr)
        return svrg_form(self._model_with_prox(method), oracle, w, rows, lr)

    def _model_with_prox(self, method: Any) -> Any:
        """A subclass may take the prox itself."""
        oracle = self._oracle
        if not takes_prox(method, oracle):
            return oracle.kernel_model._replace(l1=0.0)
        oracle.counted_prox_calls[0] += 1
        return oracle.kernel_model

    def _sarah(
        self, epoch: Callable[..., Vector], method: Any, w: Vector, order: Any, lr: float
    ) -> Vector:
        oracle = self._oracle
        v = method.first_estimate(oracle, w, order)
        rows = self.rows_for_kernel(w, order, lr)  # a user's estimate may have changed the order
        if rows is None or not self._is_point(v):  # the plain loop must not ask for v again
            given = SimpleNamespace(parent_takes_prox=method.parent_takes_prox)
            given.first_estimate = lambda *_: v
            return epoch(given, oracle, w, order, lr)
        oracle.evaluations += 2 * len(rows)
        model = self._model_with_prox(method)
        return sarah_epoch(model, w, v, rows, lr, CorrectionWeights(len(rows)))

    def _adjusted_sarah(
        self,
        epoch: Callable[..., Vector],
        method: Any,
        w: Vector,
        order: Any,
        rows: Indices,
        lr: float,
    ) -> Vector:
        oracle, m = self._oracle, len(rows)
        corrections = CorrectionWeights(m, adjusted=True)
        if is_overridden(method, ["correction_weight"]):
            listed = self.weights.of(method, m)
            if isinstance(listed, list):  # one is no number, so the plain loop takes them over

                def again(t: int, m: int) -> Any:
                    return listed[t - 1] if t <= len(listed) else method.correction_weight(t, m)

                return epoch(SimpleNamespace(correction_weight=again), oracle, w, order, lr)
            corrections = CorrectionWeights(m, listed=listed)
        oracle.evaluations += 2 * m
        v = oracle.batch_gradient(w, rows)
        taken = AdjustedEpoch(method, rows, lr)
        if self.steepest is None or taken.steepness > self.steepest.steepness:
            self.steepest = taken
        return self._adjusted_steps(
            oracle.kernel_model._replace(l1=0.0), w, v, rows, lr, corrections
        )

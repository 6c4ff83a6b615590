"""A subclass's own lines in the interpreter, and the epochs that it inherits on their kernels.

That is slower than compiling all of it if it asks for many gradients itself, or makes many short
calls of its parent's epoch. So those are counted, and after one such epoch the run is JIT-compiled.
Nothing is timed, so that a run takes the same backend whenever it is repeated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from shufflevr.engine.backends.base import AdjustedEpoch, Backend, Fallback, Reason
from shufflevr.engine.backends.parent_epochs import ParentEpochs, defining_class
from shufflevr.engine.oracle import Oracle
from shufflevr.methods.base import Method
from shufflevr.methods.kernel_hook import routing_epochs
from shufflevr.support.arrays import Indices, Vector, batched_order

# Work is in weights that compiled code could have updated meanwhile.
_PER_CALL, _PER_QUESTION, _PER_CORRECTION_WEIGHT = 400_000, 30_000, 3_000
_PER_COMPILED_GRADIENT = 100  # beside its d weights
_ALWAYS_ALLOWED, _FRACTION_ALLOWED = 3e6, 0.2  # a fraction of one update of all weights per row


@dataclass
class _Counts:
    """What one epoch did."""

    calls: int = 0  # of the parent's epoch
    questions: int = 0  # that the interpreter put to the problem
    correction_weights: int = 0  # that it listed, and could not keep for later epochs
    kernel_gradients: int = 0

    def favour_compiling(self, rows: int, d: int) -> bool:
        lost = self.calls * _PER_CALL + self.questions * _PER_QUESTION
        lost += self.correction_weights * _PER_CORRECTION_WEIGHT
        saved = self.kernel_gradients * (d + _PER_COMPILED_GRADIENT)
        return lost - saved > max(_ALWAYS_ALLOWED, _FRACTION_ALLOWED * rows * d)


class ParentKernelBackend(Backend):
    """If it `stays`, it never falls back. Epochs that `grow` are judged as if they had n rows."""

    name = "kernel"

    def __init__(self, *, grow: bool, stays: bool = False, obstacle: str | None = None) -> None:
        self._grow, self._stays, self.obstacle = grow, stays, obstacle
        self._parents: ParentEpochs | None = None
        self._counts = _Counts()
        self._was_slow = self._has_used_a_kernel = False

    def anew(self) -> Backend:
        return ParentKernelBackend(grow=self._grow, stays=self._stays, obstacle=self.obstacle)

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        if self._was_slow and not self._stays:
            raise Fallback(Reason.SLOW)
        self._parents = parents = self._parents or ParentEpochs(oracle)
        parents.steepest, parents.weights.calls, oracle.interpreted_calls = None, 0, 0
        self._counts = counts = _Counts()
        with routing_epochs(oracle, partial(self._parents_epoch, parents, oracle)):
            w = method.epoch(oracle, w, batched_order(order, 1), lr)
        counts.questions = oracle.interpreted_calls
        counts.correction_weights = parents.weights.calls
        self._was_slow = counts.favour_compiling(oracle.n if self._grow else len(order), oracle.d)
        # It is named after the code that takes most of its time.
        self.name = "kernel" if self._has_used_a_kernel and not self.obstacle else "numpy"
        return w

    def _parents_epoch(
        self,
        parents: ParentEpochs,
        oracle: Oracle,
        epoch: Callable[..., Vector],
        method: Any,
        w: Vector,
        order: Any,
        lr: float,
    ) -> Vector:
        self._counts.calls += 1
        rows = parents.rows_for_kernel(w, order, lr)
        if rows is None:
            return epoch(method, oracle, w, order, lr)
        self._has_used_a_kernel = True
        self._counts.kernel_gradients += (
            len(rows) if defining_class(epoch) == "Sgd" else 2 * len(rows)
        )
        return parents.take(epoch, method, w, order, rows, lr)

    def steepest_call(self) -> AdjustedEpoch | None:
        return None if self._parents is None else self._parents.steepest

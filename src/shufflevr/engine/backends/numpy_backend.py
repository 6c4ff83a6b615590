"""The method's own `epoch`, in the interpreter."""

from typing import Any

from shufflevr.engine.backends.base import Backend
from shufflevr.engine.oracle import Oracle
from shufflevr.methods.base import Method
from shufflevr.support.arrays import Indices, Vector, batched_order


class NumpyBackend(Backend):
    name = "numpy"

    def __init__(self, batch: int, obstacle: str | None = None) -> None:
        self._batch, self.obstacle = batch, obstacle

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        return method.epoch(oracle, w, batched_order(order, self._batch), lr)

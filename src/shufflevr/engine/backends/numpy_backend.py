"""The method's own `epoch`, in the interpreter."""

from typing import Any

from shufflevr.engine.backends.base import Way
from shufflevr.engine.oracle import Oracle
from shufflevr.methods.base import Method
from shufflevr.support.arrays import Indices, Vector, as_handed


class Plain(Way):
    name = "numpy"

    def __init__(self, batch: int, obstacle: str | None = None) -> None:
        self._batch, self.obstacle = batch, obstacle

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        return method.epoch(oracle, w, as_handed(order, self._batch), lr)

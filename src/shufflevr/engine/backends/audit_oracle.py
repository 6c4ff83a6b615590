"""The problem that an audit of compiled code is handed. No run counts its work."""

import sys
from typing import Any

import numba
import numpy as np

from shufflevr.engine.oracle import Oracle
from shufflevr.engine.watcher import Watcher
from shufflevr.jit.kernels import gradients
from shufflevr.support.arrays import Indices, Vector


class AuditOracle(Oracle):
    """For audits. It takes its gradients from the kernels that compiled code calls.

    So the two differ in nothing but the method's own arithmetic, and most agree bit for bit.
    """

    def __init__(self, real: Oracle, of_row: Any) -> None:
        super().__init__(real.wrapped_problem, exact=real.is_exact_mode)
        self._of_row = of_row
        self._monitored = real._monitored
        self.kernel_model = real.kernel_model
        self.compiled_prox = real.compiled_prox
        if real.inner_watcher:  # the same code must run, and its points go nowhere
            self.inner_watcher = Watcher(sys.maxsize, self.d, lambda *_: None)
        self._cursor = gradients.new_cursor(
            np.empty(0, np.int64), self.d // self.kernel_model.rows.d
        )

    def component_gradient(self, w: Vector, i: int) -> Vector:
        self.evaluations += 1
        gradient, point = np.empty(self.d), self.wrapped_problem._checked(w, copy=False)  # type: ignore[attr-defined]
        if not self._of_row(self.kernel_model, self._cursor, point, i, gradient):
            raise IndexError(f"row {i} is out of range")
        return gradient

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        if rows is None:
            if self._monitored is not None:  # the real oracle may hand its own out later
                self._monitored = (self._monitored[0], self._monitored[1].copy(), 0.0)
            return super().mean_gradient(w)
        self.evaluations += len(rows)
        problem: Any = self.wrapped_problem
        gradient, batch = np.empty(self.d), problem._checked_rows(rows).astype(np.int64)
        gradients.of_rows(self.kernel_model, self._cursor, problem._checked(w), batch, gradient)
        return gradient


def row_kernel(oracle: Oracle, w: Vector) -> Any:
    """Look up the kernel once: finding it by its arguments takes longer than a gradient."""
    arguments = (oracle.kernel_model, gradients.new_cursor(np.empty(0, np.int64), 1), w, 0, w)
    return gradients.of_row.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]

"""The method's own `epoch`, compiled as it is written. A user's is audited as the run goes."""

from functools import partial
from typing import TYPE_CHECKING, Any

from shufflevr.engine.backends.base import HandOver, Way, Why
from shufflevr.engine.oracle import Oracle
from shufflevr.jit.compiler import Doubt, Obstacle
from shufflevr.methods.base import Method, as_shipped
from shufflevr.problems.linear.base import term_beyond_the_kernels
from shufflevr.problems.term_checks import trial_points
from shufflevr.support.arrays import Indices, Vector

if TYPE_CHECKING:  # importing the compiler is slow
    from shufflevr.jit.compiler.audit import AuditedRun, CompiledRun, Epoch


class Written(Way):
    """`vouched` holds the lines that audits have run. A run shares it with its pilot's trials."""

    name = "as_written"

    def __init__(self, batch: int, vouched: dict[Any, set[int]] | None = None) -> None:
        self._batch, self._vouched = batch, {} if vouched is None else vouched
        self._compiled: CompiledRun | None = None
        self._audited: AuditedRun | None = None

    def anew(self) -> Way:
        return Written(self._batch, self._vouched)

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        with oracle.off_the_clock():
            from shufflevr.jit.compiler.audit import Epoch

        epoch = Epoch(w, order, self._batch, lr)
        try:
            if self._compiled is None:  # only now has `start` set the method's attributes
                with oracle.off_the_clock():
                    self._compiled = self._compile(method, oracle, epoch)
            return self._compiled.take(oracle, epoch, oracle.off_the_clock)
        except Doubt as doubt:
            raise HandOver(Why.DOUBT, f"{doubt}. The run was begun again") from None
        except Obstacle as obstacle:
            raise HandOver(Why.OBSTACLE, str(obstacle)) from None

    def _compile(self, method: Method, oracle: Oracle, first: "Epoch") -> "CompiledRun":
        from shufflevr.engine.backends.audit_oracle import SpareOracle, row_kernel
        from shufflevr.jit.compiler.audit import AuditedRun, CompiledRun
        from shufflevr.jit.compiler.compiled_prox import compile_prox

        if term := term_beyond_the_kernels(oracle.wrapped_problem):
            oracle.compiled_prox = compile_prox(term._for_size(oracle.d), trial_points(oracle.d))
        spare = partial(SpareOracle, oracle, row_kernel(oracle, first.w))
        if as_shipped(method):
            return CompiledRun(method, spare, first)
        self._audited = AuditedRun(method, spare, first, vouched=self._vouched)
        return self._audited

    def audit(self) -> dict[str, Any] | None:
        return None if self._audited is None else self._audited.record()

"""The method's own `epoch`, JIT-compiled. If it is the user's, it is audited during the run."""

from functools import partial
from typing import TYPE_CHECKING, Any

from shufflevr.engine.backends.base import Backend, Fallback, Reason
from shufflevr.engine.oracle import Oracle
from shufflevr.jit.compiler import AuditFailed, Obstacle
from shufflevr.methods.base import Method, unmodified_built_in
from shufflevr.problems.linear.base import non_kernel_term
from shufflevr.problems.term_checks import trial_points
from shufflevr.problems.with_term import intercepts
from shufflevr.support.arrays import Indices, Vector

if TYPE_CHECKING:  # importing the compiler is slow
    from shufflevr.jit.compiler.audit import AuditedRun, CompiledRun, Epoch


class JitBackend(Backend):
    """`audited_marks` holds the lines that audits have run. The trials of lr=auto share it."""

    name = "as_written"

    def __init__(self, batch: int, audited_marks: dict[Any, set[int]] | None = None) -> None:
        self._batch, self._audited_marks = batch, {} if audited_marks is None else audited_marks
        self._compiled: CompiledRun | None = None
        self._audited: AuditedRun | None = None

    def anew(self) -> Backend:
        return JitBackend(self._batch, self._audited_marks)

    def take(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        with oracle.off_the_clock():
            from shufflevr.jit.compiler.audit import Epoch

        epoch = Epoch(w, order, self._batch, lr)
        try:
            if self._compiled is None:  # only now has `start` set the method's attributes
                with oracle.off_the_clock():
                    self._compiled = self._compile(method, oracle, epoch)
            return self._compiled.take(oracle, epoch, oracle.off_the_clock)
        except AuditFailed as failure:
            raise Fallback(Reason.AUDIT_FAILED, f"{failure}. The run was begun again") from None
        except Obstacle as obstacle:
            raise Fallback(Reason.OBSTACLE, str(obstacle)) from None

    def _compile(self, method: Method, oracle: Oracle, first: "Epoch") -> "CompiledRun":
        from shufflevr.engine.backends.audit_oracle import AuditOracle, row_kernel
        from shufflevr.jit.compiler.audit import AuditedRun, CompiledRun
        from shufflevr.jit.compiler.c_functions import compile_prox

        if term := non_kernel_term(oracle.wrapped_problem):
            d = oracle.d - intercepts(oracle)
            oracle.compiled_prox = compile_prox(term._for_size(d), trial_points(d), oracle.d)
        spare = partial(AuditOracle, oracle, row_kernel(oracle, first.w))
        if unmodified_built_in(method):
            return CompiledRun(method, spare, first)
        self._audited = AuditedRun(method, spare, first, audited_marks=self._audited_marks)
        return self._audited

    def audit(self) -> dict[str, Any] | None:
        return None if self._audited is None else self._audited.record()

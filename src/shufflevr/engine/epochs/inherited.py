"""Running a subclass's own lines in the interpreter, and the epochs that it inherits on kernels.

That loses to compiling all of it as written if it runs many lines, or makes many short calls. So
each epoch keeps an account of the time lost, and is begun again as written once that is too much.
It counts and never times, so that a run takes the same path whenever it is repeated.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from shufflevr.arrays import Indices, Vector, as_handed
from shufflevr.compiler import Obstacle
from shufflevr.compiler.snapshot import Snapshot
from shufflevr.engine.epochs.parent_epochs import ParentEpochs, parent_of
from shufflevr.engine.oracle import Oracle
from shufflevr.methods.base import Method
from shufflevr.methods.offers import taking_offers
from shufflevr.methods.released import reached_from_epoch

_SHARE_TO_LOSE, _ALWAYS_TO_LOSE = 0.1, 1e6  # of an epoch as written; in nanoseconds


class _Account:
    """Nanoseconds lost against code that is compiled as written, as measured on one machine."""

    def __init__(self, d: int) -> None:
        self.line, self.gradient, self.call = 1000, 10_000 + d, 130_000 + 4 * d
        self.gradient_on_kernel = -(30 + 0.3 * d)
        self._row_as_written = 120 + 0.6 * d
        self.lost = self.limit = 0.0

    def open(self, rows: int) -> None:
        """An epoch that ended over the limit leaves the next one over it."""
        if not self.is_over:
            self.lost = 0.0
            self.limit = max(_ALWAYS_TO_LOSE, _SHARE_TO_LOSE * rows * self._row_as_written)

    @property
    def is_over(self) -> bool:
        return self.lost > self.limit


class _CompiledInstead(BaseException):
    """Ends an interpreted epoch."""


@contextmanager
def _tracing(tracer: Any) -> Iterator[None]:
    earlier = sys.gettrace()
    sys.settrace(tracer)
    try:
        yield
    finally:
        sys.settrace(earlier)


def _snapshot(method: Method, *others: Any) -> Snapshot:
    kinds = (kind for kind in type(method).__mro__ if not kind.__module__.startswith("shufflevr."))
    attributes = (item for owner in (method, *kinds) for item in vars(owner).items())
    return Snapshot(method, [*(v for name, v in attributes if not name.startswith("__")), *others])


class InheritedEpochs:
    """Takes one run's epochs. `written()` gives what would take them as written.

    If the epochs `grow`, the early ones may lose as much as a whole one, which they make up for.
    """

    def __init__(self, oracle: Oracle, written: Callable[[], Any], *, grow: bool) -> None:
        self._oracle, self._make_written, self._grow = oracle, written, grow
        self.parents, self._account = ParentEpochs(oracle), _Account(oracle.d)
        self._written: Any = None
        self._at_start: Snapshot | None = None
        self._files: set[str] = set()
        self._has_used_a_kernel = False
        self._obstacle: str | None = None
        self.may_compile = True

    @property
    def path(self) -> dict[str, Any]:
        """Return the name and the obstacle of the code path that takes most of the time."""
        if self._written:
            return {"name": "as_written"}
        if self._obstacle:
            return {"name": "numpy", "obstacle": self._obstacle}
        return {"name": "kernel" if self._has_used_a_kernel else "numpy"}

    def __call__(self, method: Method, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Any:
        self.parents.steepest = None
        if self._written is None:
            evaluations = oracle.evaluations
            try:
                with taking_offers(oracle, self._take), self._counting(method, w, order, lr):
                    return method.epoch(oracle, w.copy(), as_handed(order, 1), lr)
            except _CompiledInstead:
                oracle.evaluations = evaluations
        return self._written(method, oracle, w, order, lr)

    @contextmanager
    def _counting(self, method: Method, w: Vector, order: Indices, lr: float) -> Iterator[None]:
        if not self.may_compile:
            yield
            return
        before, account = _snapshot(method), self._account
        if self._at_start is None:
            self._at_start = before
            self._files = {each.__code__.co_filename for each in reached_from_epoch(type(method))}
        account.open(self._oracle.n if self._grow else len(order))

        def on_line(*_: Any) -> Any:
            account.lost += account.line
            if account.is_over and self.may_compile:
                self._compile(method, before, w, order, lr)
            return on_line

        def on_call(frame: FrameType, *_: Any) -> Any:
            if frame.f_code is Oracle.component_gradient.__code__:
                account.lost += account.gradient
            return on_line if frame.f_code.co_filename in self._files else None

        with _tracing(on_call):
            yield
        if not account.is_over:  # its calls of kernels have made up for the rest
            self._obstacle = None

    def _compile(self, method: Method, before: Snapshot, *arguments: Any) -> None:
        """End the epoch if it compiles, for then it has changed nothing outside the method."""
        self.may_compile = False
        now = _snapshot(method, *before.held.values())
        before.restore()
        try:
            written = self._make_written()
            written.compile(method, self._oracle, *arguments)
        except Obstacle as obstacle:
            self._obstacle = str(obstacle)
            now.restore()
        else:
            self._written = written
            raise _CompiledInstead

    def _take(
        self, epoch: Callable[..., Vector], method: Any, w: Vector, order: Any, lr: float
    ) -> Vector:
        parents, account = self.parents, self._account
        with _tracing(None):
            rows, weights_before = parents.rows_for_kernel(w, order, lr), parents.weights.calls
            if rows is not None:
                w = parents.take(epoch, method, w, order, rows, lr)
        account.lost += account.call
        if rows is None:
            return epoch(method, self._oracle, w, order, lr)
        self._has_used_a_kernel = True
        gradients = len(rows) if parent_of(epoch) == "Sgd" else 2 * len(rows)
        account.lost += gradients * account.gradient_on_kernel
        account.lost += (parents.weights.calls - weights_before) * account.line
        return w

    def back_to_start(self) -> bool:
        assert self._at_start is not None
        self._at_start.restore()
        return True

    def record(self) -> dict[str, Any] | None:
        return self._written and self._written.record()

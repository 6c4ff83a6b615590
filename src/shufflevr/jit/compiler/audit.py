"""Take a run's epochs in compiled code, and check them against the interpreter as the run goes.

Before an epoch, a short stretch of its order is run compiled and interpreted, from the real state
and at the real step size. An epoch that runs a line which no audit has run is repeated whole in the
interpreter.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from shufflevr.jit.compiler import AuditFailed, SourceLine
from shufflevr.jit.compiler.comparison import ITERATE, Verdict, compare
from shufflevr.jit.compiler.epoch import CompiledEpoch, compile_epoch
from shufflevr.jit.compiler.program import Program
from shufflevr.jit.compiler.state import Snapshot, State, check_state, read_state
from shufflevr.support.arrays import Indices, Vector, batched_order
from shufflevr.support.machine.threads import ignoring_warnings

_STRETCH_ROWS, _STRETCH_BATCHES = 64, 3
_SHORTER_BY = 8  # where rounding grows too fast to tell
# In bytes. Such a state gets a stretch only before epochs 1, 2, 4, 8 and so on.
_LARGE_STATE = 1 << 22
# A method may ignore its order. Its stretch is given up once it costs a good part of an epoch.
_FREE_ITERATIONS, _FRACTION_OF_ITERATIONS = 4096, 16
_PERTURBATIONS, _PERTURBATION = 8, 2.0**-50
_EPOCHS_TO_FILL_LISTS = 3
_EVALUATIONS = "the count of evaluations"


class Epoch(NamedTuple):
    """An epoch's arguments."""

    w: Vector
    order: Indices
    batch: int
    lr: float

    def stretch(self, shorter_by: int = 1) -> "Epoch":
        rows = max(_STRETCH_ROWS, _STRETCH_BATCHES * self.batch + 1) // shorter_by
        return self._replace(order=self.order[:rows])


@dataclass
class _Record:
    stretches: int = 0
    rows_in_stretches: int = 0
    whole_epochs: list[int] = field(default_factory=list)
    mismatch: str | None = None


class CompiledRun:
    """The compiled epochs of one run. Build it once `start` has run.

    `audit_oracle()` gives a problem whose work is not counted. Raises Obstacle.
    """

    def __init__(self, method: Any, audit_oracle: Callable[[], Any], first: Epoch) -> None:
        self._method, self._audit_oracle = method, audit_oracle
        oracle = audit_oracle()
        self._program = Program.of(method, "epoch", shows_updates=oracle.inner_watcher is not None)
        check_state(method, self._program)
        states = self._states_to_come(first)
        in_batches = first.batch > 1
        self._code = compile_epoch(self._program, states, oracle, in_batches=in_batches)

    def _snapshot(self) -> Snapshot:
        method = self._method
        return Snapshot(method, (getattr(method, name, None) for name in self._program.read))

    def _states_to_come(self, first: Epoch) -> list[State]:
        """An empty list does not say what it will hold, so interpret a little to find out."""
        method, program = self._method, self._program
        states = [read_state(method, program)]
        if any(isinstance(value, list) and not value for value in states[0].values()):
            before, epoch = self._snapshot(), first.stretch()
            with suppress(Exception):  # if the run itself raises, it will say so
                for _ in range(_EPOCHS_TO_FILL_LISTS):
                    states.append(self._interpreted(epoch))
                    epoch = epoch._replace(w=states[-1].pop(ITERATE))
                    del states[-1][_EVALUATIONS]
            before.restore()
        return states

    def _interpreted(self, epoch: Epoch) -> State:
        oracle, order = self._audit_oracle(), batched_order(epoch.order, epoch.batch)
        with ignoring_warnings():
            w = self._method.epoch(oracle, epoch.w.copy(), order, epoch.lr)
        return self._outcome(w, oracle.evaluations)

    def _outcome(self, w: Any, evaluations: int) -> State:
        state = read_state(self._method, self._program)
        return copy.deepcopy(state | {ITERATE: w, _EVALUATIONS: evaluations})

    def take(self, oracle: Any, epoch: Epoch, off_the_clock: Any) -> Any:
        """Take an epoch without an audit, as for a built-in method."""
        return self._code(self._method, oracle, *epoch)[0]


class AuditedRun(CompiledRun):
    """`audited_marks` holds the marks that audits have covered. The trials of lr=auto share it."""

    def __init__(self, *arguments: Any, audited_marks: dict[CompiledEpoch, set[int]]) -> None:
        super().__init__(*arguments)
        self._audited_marks = audited_marks.setdefault(self._code, set())
        self._record, self._epochs = _Record(), 0
        self._iterations: int | None = None  # of the latest epoch's loops

    def take(self, oracle: Any, epoch: Epoch, off_the_clock: Any) -> Any:
        """Raise Obstacle if the epoch has not begun, and AuditFailed if the run must restart."""
        with off_the_clock():
            self._code.check(self._method)
            before = self._snapshot()
            self._epochs += 1
            is_power_of_two = self._epochs.bit_count() == 1
            if before.size < _LARGE_STATE or is_power_of_two:
                self._audit_stretch(epoch, before)
        counted = oracle.evaluations
        w, entered, self._iterations = self._code(
            self._method, oracle, epoch.w.copy(), epoch.order, epoch.batch, epoch.lr
        )
        if entered <= self._audited_marks:
            return w
        with off_the_clock():
            self._record.whole_epochs.append(self._epochs)
            found = self._outcome(w, oracle.evaluations - counted)
            after = self._snapshot()
            if self._audit(epoch, before, found, entered) is Verdict.AGREE:
                after.restore()
                return found[ITERATE]
            before.restore()
            trusted = self._interpreted(epoch)
            oracle.evaluations = counted + trusted[_EVALUATIONS]
            return trusted[ITERATE]

    def _audit_stretch(self, epoch: Epoch, before: Snapshot) -> None:
        for stretch in (epoch.stretch(), epoch.stretch(_SHORTER_BY)):
            iterations = _STRETCH_ROWS * 4 * len(epoch.w)  # enough for a few loops over the weights
            if self._iterations is not None:
                iterations = self._iterations // _FRACTION_OF_ITERATIONS
            try:
                found, entered = self._compiled(stretch, _FREE_ITERATIONS + iterations)
            except AuditFailed:  # it may need a whole order
                break
            self._record.stretches += 1
            self._record.rows_in_stretches += len(stretch.order)
            if self._audit(stretch, before, found, entered) is Verdict.AGREE:
                break
            before.restore()
        before.restore()

    def _compiled(
        self, epoch: Epoch, most_iterations: int | None = None
    ) -> tuple[State, frozenset[int]]:
        oracle, own = self._audit_oracle(), epoch._replace(w=epoch.w.copy())
        w, entered, _ = self._code(self._method, oracle, *own, most_iterations)
        return self._outcome(w, oracle.evaluations), entered

    def _audit(
        self, epoch: Epoch, before: Snapshot, found: State, entered: frozenset[int]
    ) -> Verdict:
        """Compare a compiled outcome with the interpreter's. This leaves the state changed."""
        before.restore()
        try:
            expected = self._interpreted(epoch)
        except Exception as error:
            raise self._mismatch(entered, f"Python raises {type(error).__name__}") from None
        verdict, differing = compare(found, expected, self._perturbed(epoch, before))
        if verdict is Verdict.DIFFER:
            shown = [name if " " in name else f"self.{name}" for name in differing]
            raise self._mismatch(entered, f"Python gets another value for {' and '.join(shown)}")
        if verdict is Verdict.AGREE:
            self._audited_marks |= entered
        return verdict

    def _perturbed(self, epoch: Epoch, before: Snapshot) -> Iterator[State]:
        rng = np.random.default_rng(0)
        for _ in range(_PERTURBATIONS):
            before.restore()
            factors = 1 + _PERTURBATION * rng.uniform(-1, 1, len(epoch.w) + 1)
            with suppress(AuditFailed):
                perturbed = epoch._replace(w=epoch.w * factors[1:], lr=float(epoch.lr * factors[0]))
                yield self._compiled(
                    perturbed, _FREE_ITERATIONS + 4 * (self._iterations or 1 << 30)
                )[0]

    def _mismatch(self, entered: frozenset[int], what: str) -> AuditFailed:
        places = [
            self._code.program.marks.places[k]
            for k in sorted(entered - self._audited_marks or entered)
        ]
        suspects = "; ".join(f"{file} {lines}" for file, lines in _by_file(places).items())
        reason = f"an audit in epoch {self._epochs} failed: {what}. Lines in doubt: {suspects}"
        failure = AuditFailed(places[0], reason)
        self._record.mismatch = str(failure)
        return failure

    def record(self) -> dict[str, Any]:
        """Return what was audited, for result.json."""
        places = self._code.program.marks.places
        audited = [place for k, place in enumerate(places) if k in self._audited_marks]
        return copy.deepcopy(vars(self._record)) | {
            "lines_audited": _by_file(audited),
            "lines_not_audited": _by_file(list(set(places) - set(audited))),
        }


def _by_file(places: list[SourceLine]) -> dict[str, list[int]]:
    lines = defaultdict(list)
    for place in sorted(set(places)):
        lines[PurePath(place.file).name].append(place.line)
    return dict(lines)

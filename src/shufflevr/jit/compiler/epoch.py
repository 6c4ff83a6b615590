"""A method's compiled `epoch`: the types that it is compiled for, and calling it."""

import ast
import threading
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types

from shufflevr.jit.compiler import AuditFailed, Obstacle, advice
from shufflevr.jit.compiler.kinds import INDICES, VECTOR, numba_type, present, unified, value_kind
from shufflevr.jit.compiler.listed.arrays import Tie
from shufflevr.jit.compiler.listed.problem import View
from shufflevr.jit.compiler.objects import SHARED_LIST, Batches, Object, Problem, Widen
from shufflevr.jit.compiler.program import Program
from shufflevr.jit.compiler.state import State, dictionary_attributes, field_type, read_state
from shufflevr.jit.compiler.translation import ABSENT
from shufflevr.support.arrays import Indices, Vector

_MOST_REMEMBERED = 64
_remembered: dict[Any, "CompiledEpoch | Obstacle"] = {}
_ONLY_PYTHON_KNOWS = (
    "this line met a case that is left to Python, such as an error, a division by zero or a "
    "whole number of 2^53 or more"
)
_TIE = "argsort met a tie or NaN, and NumPy's order of ties depends on the processor"
_EPOCH_PARAMETERS = 5


def compile_epoch(
    program: Program, states: list[State], oracle: Any, *, in_batches: bool
) -> "CompiledEpoch":
    """Compile for attributes like those in `states`, and for problems stored like `oracle`'s."""
    fields = {}
    for name in sorted({name for state in states for name in state}):
        values = [state.get(name, ABSENT) for state in states]
        fields[name] = field_type(values)
        if fields[name] is None:
            kinds = [value_kind(numba_type(value)) for value in (values[0], values[-1])]
            place = program.read[name.partition("[")[0]]
            raise Obstacle(place, advice.for_change_of_kind(f"self.{name}", *kinds))
    view = View(oracle, np.empty(0, np.int64), program.read_of_others)
    problem = Problem({name: numba.typeof(value) for name, value in view.fields.items()})
    holder = Object(fields, dictionary_attributes(program.owner, program))
    arguments = (holder, problem, VECTOR, Batches() if in_batches else INDICES, types.float64)
    key = (program.fingerprint, arguments)
    if key not in _remembered:
        if len(_remembered) >= _MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]
        try:
            _remembered[key] = CompiledEpoch(program, *arguments)
        except Obstacle as reason:
            _remembered[key] = reason.with_traceback(None)
        program.owner = None  # or its state would be kept in memory
    if isinstance(found := _remembered[key], Obstacle):
        raise Obstacle(found.place, found.reason)
    return found


class CompiledEpoch:
    def __init__(self, program: Program, holder: Object, *others: Any) -> None:
        self.program, self._lock = program, threading.Lock()
        function = program.entry.py_func
        further = function.__code__.co_argcount - _EPOCH_PARAMETERS
        self._defaults = (function.__defaults__ or ())[-further:] if further > 0 else ()
        others += tuple(map(numba.typeof, self._defaults))
        while True:
            try:
                self._entry = program.entry.compile((holder, *others))
                break
            except Widen as request:
                holder = Object(holder.fields | {request.field: request.wider}, holder.dictionaries)
            except Exception as error:  # Numba fails in many ways on what it does not support
                raise program.explain(error) from None
        program.check_arrays()
        self._fields = holder.fields

    def check(self, method: Any) -> None:
        """Raise Obstacle if the method is no longer what was compiled."""
        program = self.program
        if place := program.first_change(method):
            raise Obstacle(
                place, "a function or a value that this line uses changed during the run"
            )
        for name, value in read_state(method, program).items():
            field = self._fields.get(name)
            if (
                unified([field, numba_type(None if value is ABSENT else value)]) != field
                or not field
            ):
                place = program.read[name.partition("[")[0]]
                raise Obstacle(place, f"self.{name} changed its kind during the run")

    def __call__(
        self,
        method: Any,
        oracle: Any,
        w: Vector,
        order: Indices,
        batch: int,
        lr: float,
        most_iterations: int | None = None,
    ) -> tuple[Any, frozenset[int], int]:
        """Return the iterate, the marks entered and the loops' iterations, or raise AuditFailed."""
        before, marks = read_state(method, self.program), self.program.marks
        held = SimpleNamespace(
            **{name: _as_held(before.get(name), field) for name, field in self._fields.items()}
        )
        rows = order.astype(np.int64)
        view = View(oracle, rows, self.program.read_of_others)
        handed = (rows, batch) if batch > 1 else rows
        with self._lock:  # the marks are shared by all runs of this code
            marks.clear(most_iterations)
            outcome = _interruptibly(
                lambda: self._entry(held, view, w, handed, lr, *self._defaults), marks.stop
            )
            entered, iterations, latest = marks.entered, marks.iterations, marks.latest
        if not outcome or isinstance(outcome[0], Exception):
            is_tie = any(isinstance(error, Tie) for error in outcome)
            raise AuditFailed(latest, _TIE if is_tie else _ONLY_PYTHON_KNOWS)
        if getattr(held, SHARED_LIST):
            raise AuditFailed(self.program.place, f"{SHARED_LIST}. Give one of them a copy")
        oracle.evaluations += view.evaluations
        for name in self._fields:
            self._hand_back(method, name, before.get(name, ABSENT), getattr(held, name))
        return outcome[0], entered, iterations

    def _hand_back(self, method: Any, name: str, old: Any, new: Any) -> None:
        attribute, _, key = name.partition("[")
        if old is ABSENT and new is None:
            return
        if key:
            getattr(method, attribute)[ast.literal_eval(key.removesuffix("]"))] = new
        elif name in self.program.written:
            setattr(method, name, new)
        elif isinstance(old, list):
            old[:] = new


def _as_held(value: Any, field: Any) -> Any:
    if isinstance(value, list) and present(field).dtype in (types.float64, types.int64):
        convert = float if present(field).dtype == types.float64 else int
        return [convert(item) for item in value]  # Numba wants the items to be of one class
    return None if value is ABSENT else value


def _interruptibly(call: Callable[[], Any], stop: Callable[[], None]) -> list[Any]:
    """Return [result] or [error]. It gets a thread, as compiled code answers no signal."""
    outcome: list[Any] = []
    ended = threading.Event()

    def work() -> None:
        try:
            outcome.append(call())
        except Exception as error:
            outcome.append(error)
        ended.set()

    threading.Thread(target=work, daemon=True).start()
    try:
        while not ended.wait(0.1):
            pass
    finally:
        if not ended.is_set():
            stop()
            ended.wait(2.0)
    return outcome

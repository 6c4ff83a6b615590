"""A method's compiled `epoch`: the types that it is compiled for, and calling it."""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target

from shufflevr.arrays import Indices, Vector
from shufflevr.compiler import Obstacle, Outdated, Stumble, problem
from shufflevr.compiler.lowering import STOP, Widen
from shufflevr.compiler.objects import ROWS, VECTOR, Blocks, Object, Problem
from shufflevr.compiler.program import ABSENT, Program, explain, obstacle
from shufflevr.kernels.gradients import new_visit
from shufflevr.storage import digest_bytes

_CONSTANTS = ("n", "d", "L", "mu", "sigma_sq", "l1", "lam")
_MOST_REMEMBERED = 64
_remembered: dict[Any, Any] = {}

State = dict[str, Any]


def state_of(method: Any, program: Program) -> State:
    return {name: getattr(method, name, ABSENT) for name in program.read}


class CompiledEpoch:
    """Compiled for attributes like those in `states`, and for problems stored like `oracle`'s."""

    def __init__(self, program: Program, states: list[State], oracle: Any, in_blocks: bool) -> None:
        self._program = program
        # Built in, they let Numba drop a branch such as `if self.clip is not None`.
        self._constants = {
            name: value
            for name, value in states[0].items()
            if isinstance(value, str | None) and name not in program.written | program.asked_about
        }
        self._unset = {name for name, value in states[0].items() if value is ABSENT}
        fields = {
            name: _field_type(name, [state[name] for state in states], program)
            for name in sorted(states[0].keys() - self._constants.keys())
        }
        view = vars(_view_of(oracle, np.empty(0, np.int64), 0))
        asked = Problem({name: numba.typeof(value) for name, value in view.items()})
        others = (asked, VECTOR, Blocks() if in_blocks else ROWS, types.float64)
        self._frozen = _fingerprint(program.frozen)
        key = (*program.functions, self._frozen, repr((self._constants, fields)), others)
        if key not in _remembered:
            if len(_remembered) >= _MOST_REMEMBERED:
                del _remembered[next(iter(_remembered))]
            try:
                _remembered[key] = self._compile(fields, others)
            except Obstacle as reason:
                _remembered[key] = reason
        if isinstance(_remembered[key], Obstacle):
            raise _remembered[key]
        self._entry, self._self = _remembered[key]

    def _compile(self, fields: dict[str, Any], others: tuple[Any, ...]) -> tuple[Any, Object]:
        program = self._program
        program.constants.update(self._constants)
        lists = {name for name, kind in fields.items() if isinstance(kind, types.List)}
        while True:
            kind = Object(dict(fields), frozenset(program.written | lists))
            try:
                entry = program.epoch.compile((kind, *others))
            except Widen as wider:
                if wider.kind is None:
                    raise obstacle(wider.where, f"self.{wider.name} changes its kind") from None
                fields[wider.name] = wider.kind
            except Exception as error:  # Numba fails in many ways on what it does not support
                raise explain(error, program.source, program.files) from None
            else:
                return entry, kind

    def fits(self, state: State) -> bool:
        """Tell whether a run's own start left attributes of the types that were compiled for."""
        return all(state[name] == value for name, value in self._constants.items()) and all(
            _unified([kind, _type_of(state[name])]) == kind
            for name, kind in self._self.fields.items()
        )

    def __call__(
        self, method: Any, oracle: Any, w: Vector, order: Indices, batch: int, lr: float
    ) -> Vector:
        state = state_of(method, self._program)
        if _fingerprint(self._program.frozen) != self._frozen or not self.fits(state):
            raise Outdated(self._at_epoch("a global or an attribute's type changed during the run"))
        held = SimpleNamespace(**{k: None if v is ABSENT else v for k, v in state.items()})
        callback, rows = _callback_for(oracle), order.astype(np.int64)
        view = _view_of(oracle, rows, ctypes.cast(callback, ctypes.c_void_p).value or 0)
        handed = (rows, batch) if batch > 1 else rows
        outcome = _interruptibly(lambda: self._entry(held, view, w, handed, lr))
        if not outcome:
            raise Stumble(self._at_epoch("this epoch met a case that only Python can decide"))
        oracle.evaluations += int(view._visit.counts[0])
        for name in self._self.written:
            if getattr(held, name) is not None or name not in self._unset:
                setattr(method, name, getattr(held, name))
        return outcome[0]

    def _at_epoch(self, reason: str) -> Obstacle:
        return obstacle(self._program.source, reason)


def _view_of(oracle: Any, order: Indices, callback: int) -> SimpleNamespace:
    visit = new_visit(order, oracle.d // oracle._model.rows.d)
    constants = {name: getattr(oracle, name) for name in _CONSTANTS}
    return SimpleNamespace(**constants, _model=oracle._model, _visit=visit, _callback=callback)


def _callback_for(oracle: Any) -> Any:
    def answer(question: int, w_address: int, out_address: int) -> bool:
        w, out = (
            np.frombuffer((ctypes.c_double * oracle.d).from_address(address))
            for address in (w_address, out_address)
        )
        try:
            with np.errstate(all="ignore"):
                out[:] = (oracle.loss if question == problem.LOSS else oracle.gradient)(w.copy())
        except Exception:  # the interpreter will meet it again, with a traceback
            return False
        return True

    return problem.Callback(answer)


def _interruptibly(call: Callable[[], Any]) -> list[Any]:
    """Return [result], or [] if it raised. It gets a thread, as compiled code answers no signal."""
    outcome: list[Any] = []
    ended = threading.Event()

    def work() -> None:
        with suppress(Exception):
            outcome.append(call())
        ended.set()

    threading.Thread(target=work, daemon=True).start()
    try:
        while not ended.wait(0.1):
            pass
    finally:
        if not ended.is_set():
            STOP.value = 1
            ended.wait(2.0)
            STOP.value = 0
    return outcome


def _fingerprint(values: list[Any]) -> tuple[Any, ...]:
    def mark(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.str, digest_bytes(value.tobytes())
        if isinstance(value, tuple):
            return _fingerprint(list(value))
        return value if callable(value) else repr(value)

    return tuple(map(mark, values))


def _type_of(value: Any) -> Any:
    """Return None where Numba has no type, and an undefined item type for an empty list."""
    if isinstance(value, list):
        items = {_type_of(item) for item in value} or {types.undefined}
        return types.List(*items) if len(items) == 1 and None not in items else None
    try:
        kind = numba.typeof(None if value is ABSENT else value)
    except Exception:
        return None
    return None if isinstance(kind, types.Set | types.Callable) else kind


def _unified(kinds: list[Any]) -> Any:
    return reduce(lambda a, b: a and b and cpu_target.typing_context.unify_pairs(a, b), kinds)


def _field_type(name: str, values: list[Any], program: Program) -> Any:
    kind = _unified([_type_of(value) for value in values])
    if kind is None or not kind.is_precise():
        what = " and then ".join(dict.fromkeys(type(v).__name__ for v in values if v is not ABSENT))
        raise obstacle(program.read[name], f"self.{name} ({what}) cannot be compiled")
    if name in program.asked_about and any(value is None for value in values):
        raise obstacle(program.read[name], f"hasattr on self.{name}, which may be None")
    return kind

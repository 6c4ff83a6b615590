"""Compile a user's loss or prox to a C function, which compiled code calls by its address."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.compiler.kinds import VECTOR, value_kind
from shufflevr.jit.compiler.program import Program
from shufflevr.support.arrays import Vector

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.int64(types.float64, _DOUBLES, _DOUBLES)


def compile_margin(owner: Any, name: str, callback: Any) -> tuple[Program, Any]:
    """Compile a row's loss, with its attributes as constants. Hard cases go to `callback`."""
    program = Program(owner, name, frozen=True)
    if program.read:
        attribute, place = next(iter(program.read.items()))
        raise Obstacle(place, f"self.{attribute} is set here, or is missing. Set it in __init__")
    entry = program.entry
    is_static = entry.py_func.__code__.co_argcount == 2
    kinds = (types.float64, types.float64)
    try:
        entry.compile(kinds if is_static else (types.none, *kinds))
    except Exception as error:  # Numba fails in many ways on what it does not support
        raise program.explain(error) from None
    returned = entry.nopython_signatures[0].return_type
    if value_kind(returned) not in ("int", "float") or isinstance(returned, types.Optional):
        raise Obstacle(program.place, f"{name} must return a number on every branch")
    compiled = entry if is_static else numba.njit(lambda m, y: entry(None, m, y))

    def or_else_interpreted(margin: float, label: float) -> float:
        try:
            return float(compiled(margin, label))
        except Exception:  # a case that is left to Python
            return callback(margin, label)

    program.marks.clear(None)
    return program, numba.cfunc(types.float64(*kinds))(or_else_interpreted)


class CompiledProx(NamedTuple):
    """`function(lr, w, out)` returns 0 for a case that is left to Python."""

    program: Program  # the code writes to its marks, so it must stay alive
    function: Any


class _Reading:
    """Programs that compile to the same code are equal."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def __hash__(self) -> int:
        return hash(self.program.fingerprint)

    def __eq__(self, other: Any) -> bool:
        return bool(self.program.fingerprint == other.program.fingerprint)


def compile_prox(term: Any, trials: Iterable[tuple[Vector, float]]) -> CompiledProx:
    """Compile a prox, with its attributes as constants. Raise Obstacle if it fails the trials."""
    program, trials = Program(term, "prox", frozen=True), list(trials)
    if program.read:
        attribute, place = next(iter(program.read.items()))
        raise Obstacle(place, f"self.{attribute} is set here, or is missing. Set it in __init__")
    compiled = _compiled(_Reading(program), len(trials[0][0]))
    pointer = compiled.function.ctypes.argtypes[1]
    for w, lr in trials:
        found, expected = np.empty(len(w)), term.prox(w.copy(), lr)
        if compiled.function.ctypes(lr, *(each.ctypes.data_as(pointer) for each in (w, found))):
            if np.linalg.norm(found - expected) > 1e-12 * np.linalg.norm(w):
                raise Obstacle(
                    program.place, f"compiled, this prox gives another point at lr={lr:g}"
                )
        else:
            raise Obstacle(program.place, "this prox meets a case that is left to Python")
    return compiled


@lru_cache(maxsize=64)
def _compiled(reading: _Reading, d: int) -> CompiledProx:
    program = reading.program
    entry, kinds = program.entry, (VECTOR, types.float64)
    is_static = entry.py_func.__code__.co_argcount == 2
    try:
        entry.compile(kinds if is_static else (types.none, *kinds))
    except Exception as error:  # Numba fails in many ways on what it does not support
        raise program.explain(error) from None
    returned = entry.nopython_signatures[0].return_type
    if value_kind(returned) != "vector" or isinstance(returned, types.Optional):
        raise Obstacle(program.place, "prox must return a vector on every branch")
    prox = entry if is_static else numba.njit(lambda w, lr: entry(None, w, lr))

    def call(lr: float, given: Any, out: Any) -> int:
        try:
            found = prox(numba.carray(given, d).copy(), lr)  # it may write to its argument
        except Exception:
            return 0
        if len(found) != d:
            return 0
        for j in range(d):
            out[j] = found[j]
        return 1

    program.marks.clear(None)
    return CompiledProx(program, numba.cfunc(_SIGNATURE)(call))

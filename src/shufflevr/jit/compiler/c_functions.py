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


def _frozen_program(owner: Any, name: str) -> Program:
    """Read a method, with its object's attributes as constants."""
    program = Program(owner, name, frozen=True)
    for attribute, place in program.read.items():
        raise Obstacle(place, f"self.{attribute} is set here, or is missing. Set it in __init__")
    return program


def _of_two_arguments(program: Program, first: Any, returns: tuple[str, ...], rule: str) -> Any:
    """Compile it for `first` and a float, and return a function that takes no `self`."""
    entry = program.entry
    is_static = entry.py_func.__code__.co_argcount == 2
    try:
        entry.compile((first, types.float64) if is_static else (types.none, first, types.float64))
    except Exception as error:  # Numba fails in many ways on what it does not support
        raise program.explain(error) from None
    returned = entry.nopython_signatures[0].return_type
    if value_kind(returned) not in returns or isinstance(returned, types.Optional):
        raise Obstacle(program.place, f"{rule} on every branch")
    program.marks.clear(None)
    return entry if is_static else numba.njit(lambda a, b: entry(None, a, b))


def compile_margin(owner: Any, name: str, callback: Any) -> tuple[Program, Any]:
    """Compile a function of a margin and a label. Where it raises, `callback` answers instead."""
    program, number = _frozen_program(owner, name), types.float64
    compiled = _of_two_arguments(program, number, ("int", "float"), f"{name} must return a number")

    def or_else_interpreted(margin: float, label: float) -> float:
        try:
            return float(compiled(margin, label))
        except Exception:  # a case that is left to Python
            return callback(margin, label)

    return program, numba.cfunc(number(number, number))(or_else_interpreted)


class CompiledProx(NamedTuple):
    """`function(lr, w, out)` returns 0 for a case that is left to Python."""

    program: Program  # the code writes to its marks, so it must stay alive
    function: Any


class _CacheKey:
    """Programs that compile to the same code are equal."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def __hash__(self) -> int:
        return hash(self.program.fingerprint)

    def __eq__(self, other: Any) -> bool:
        return bool(self.program.fingerprint == other.program.fingerprint)


def compile_prox(term: Any, trials: Iterable[tuple[Vector, float]], size: int) -> CompiledProx:
    """Compile a prox, with its attributes as constants. Raise Obstacle if it fails the trials.

    It takes `size` weights. Those beyond a trial's length are intercepts, and stay as they are.
    """
    program, trials = _frozen_program(term, "prox"), list(trials)
    compiled = _compiled(_CacheKey(program), len(trials[0][0]), size)
    pointer = compiled.function.ctypes.argtypes[1]
    for point, lr in trials:
        found, ones = np.empty(size), np.ones(size - len(point))
        w, expected = np.append(point, ones), np.append(term.prox(point.copy(), lr), ones)
        if not compiled.function.ctypes(lr, *(each.ctypes.data_as(pointer) for each in (w, found))):
            raise Obstacle(program.place, "this prox meets a case that is left to Python")
        if np.linalg.norm(found - expected) > 1e-12 * np.linalg.norm(w):
            raise Obstacle(program.place, f"compiled, this prox gives another point at lr={lr:g}")
    return compiled


@lru_cache(maxsize=64)
def _compiled(key: _CacheKey, d: int, size: int) -> CompiledProx:
    prox = _of_two_arguments(key.program, VECTOR, ("vector",), "prox must return a vector")

    def call(lr: float, given: Any, out: Any) -> int:
        try:
            found = prox(numba.carray(given, d).copy(), lr)  # it may write to its argument
        except Exception:
            return 0
        if len(found) != d:
            return 0
        for j in range(d):
            out[j] = found[j]
        for j in range(d, size):
            out[j] = given[j]
        return 1

    return CompiledProx(key.program, numba.cfunc(_SIGNATURE)(call))

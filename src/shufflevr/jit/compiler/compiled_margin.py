"""Compile a user's function of a margin and a label to a C function."""

from typing import Any

import numba
from numba import types

from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.compiler.kinds import value_kind
from shufflevr.jit.compiler.program import Program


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

"""A user's function of a margin and a label, as a C function whose address the kernels take."""

import ctypes
import math
from typing import Any

import numba
from numba import types

from shufflevr.compiler import Obstacle
from shufflevr.compiler.kinds import kind_of
from shufflevr.compiler.program import Program
from shufflevr.kernels.compiling import watching
from shufflevr.terminal.progress import warn_once

_Callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)


class MarginFunction:
    """`owner.name`. Until `compile` succeeds, the C function calls back into the interpreter."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name = owner, name
        self._source = self._current_source()
        self._callback = self.call = _Callback(self._interpret)
        self.program: Program | None = None
        self.error: BaseException | None = None  # C cannot pass one on, so it waits here

    @property
    def address(self) -> int:
        return ctypes.cast(self.call, ctypes.c_void_p).value or 0

    def _current_source(self) -> Any:
        function = getattr(self._owner, self._name)
        return getattr(function, "__code__", function)

    def is_stale(self) -> bool:
        if self.program is None:
            return self._current_source() != self._source
        return self.program.first_change(self._owner) is not None

    def _interpret(self, margin: float, label: float) -> float:
        try:
            return float(getattr(self._owner, self._name)(margin, label))
        except (ArithmeticError, ValueError) as error:  # as a run that diverges may well cause
            warn_once(f"{self._name} raised {type(error).__name__}, which is taken as NaN.")
        except BaseException as error:
            self.error = self.error or error
        return math.nan

    @watching()
    def compile(self) -> None:
        """Raise Obstacle if it cannot be compiled. The attributes that it reads are built in."""
        program = Program(self._owner, self._name, frozen=True)
        if program.read:
            name, place = next(iter(program.read.items()))
            raise Obstacle(place, f"self.{name} is set here, or is missing. Set it in __init__")
        entry, callback = program.entry, self._callback
        is_static = entry.py_func.__code__.co_argcount == 2
        kinds = (types.float64, types.float64)
        try:
            entry.compile(kinds if is_static else (types.none, *kinds))
        except Exception as error:  # Numba fails in many ways on what it does not support
            raise program.explain(error) from None
        returned = entry.nopython_signatures[0].return_type
        if kind_of(returned) not in ("int", "float") or isinstance(returned, types.Optional):
            raise Obstacle(program.place, f"{self._name} must return a number on every branch")
        compiled = entry if is_static else numba.njit(lambda m, y: entry(None, m, y))

        def or_else_interpreted(margin: float, label: float) -> float:
            try:
                return float(compiled(margin, label))
            except Exception:  # a case that is left to Python
                return callback(margin, label)

        program.marks.clear(None)
        self._compiled = numba.cfunc(types.float64(*kinds))(or_else_interpreted)
        self.program, self.call = program, self._compiled.ctypes

    def interpret_instead(self) -> None:
        self.program, self.call = None, self._callback

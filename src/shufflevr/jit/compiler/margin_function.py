"""A user's function of a margin and a label, as a C function whose address the kernels take."""

import ctypes
import math
from functools import cache
from typing import Any

from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.kernels.compiling import watching
from shufflevr.jit.kernels.numba_names import JIT_DISABLED, WHY_DISABLED
from shufflevr.support.terminal.messages import warn

OfMarginAndLabel = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)
_warn_once = cache(warn)  # it may happen at every row


class MarginFunction:
    """`owner.name`. Until `compile` succeeds, the C function calls back into the interpreter."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name = owner, name
        self._source = self._current_source()
        self._callback = self.call = OfMarginAndLabel(self._interpret)
        self.program: Any = None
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
            _warn_once(f"{self._name} raised {type(error).__name__}, which is taken as NaN.")
        except BaseException as error:
            self.error = self.error or error
        return math.nan

    @watching()
    def compile(self) -> None:
        """Raise Obstacle if it cannot be compiled."""
        if JIT_DISABLED:
            raise Obstacle(None, WHY_DISABLED)
        from shufflevr.jit.compiler.c_functions import compile_margin

        self.program, self._compiled = compile_margin(self._owner, self._name, self._callback)
        self.call = self._compiled.ctypes

    def interpret_instead(self) -> None:
        self.program, self.call = None, self._callback

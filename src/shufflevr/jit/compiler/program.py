"""One method of an object with all that it calls, and all that it takes from outside itself.

Reading a program runs nothing.
"""

import copy
import inspect
import re
from types import FunctionType
from typing import Any

import numba
import numpy as np

from shufflevr.jit.compiler import Obstacle, SourceLine, advice, bytecode, calls
from shufflevr.jit.compiler.kinds import describe, numba_type
from shufflevr.jit.compiler.numba_internals import (
    CompilerBase,
    DefaultPassBuilder,
    build_definitions,
)
from shufflevr.jit.compiler.translation import Translation
from shufflevr.jit.compiler.uses import Uses
from shufflevr.jit.compiler.whole_numbers import check_arrays
from shufflevr.support.overrides import is_package_code

_READING_HOOKS = ("__getattr__", "__getattribute__")


class Program(Uses):
    def __init__(
        self,
        owner: Any,
        name: str,
        written: frozenset[str] = frozenset(),
        *,
        frozen: bool = False,
        shows_updates: bool = False,
    ) -> None:
        super().__init__(owner, written, frozen=frozen, shows_updates=shows_updates)
        self._functions: dict[tuple[FunctionType, bool], Any] = {}
        self._sites: dict[Any, dict[str, calls.Site]] = {}  # of each of those functions
        self.place = SourceLine(type(owner).__module__, 1)
        source = self.watch(lambda owner: inspect.getattr_static(owner, name), self.place)
        takes_self = not isinstance(source, staticmethod)
        source = source if takes_self else source.__func__
        if isinstance(source, FunctionType):
            self.place = bytecode.source_line(_without_kernel_hook(source))
        if not isinstance(source, FunctionType) or name in vars(owner):
            raise Obstacle(self.place, f"{name} is not a plain method. Define it in the class")
        for hook in _READING_HOOKS if frozen else (*_READING_HOOKS, "__setattr__"):
            if isinstance(inspect.getattr_static(owner, hook, None), FunctionType):
                raise Obstacle(self.place, f"a class with {hook} is not compiled")
        self.entry = self.function(source, self.place, takes_self=takes_self)

    @classmethod
    def of(cls, owner: Any, name: str, *, shows_updates: bool = False) -> "Program":
        """Read it again for as long as an attribute that was taken as constant is found set."""
        program = cls(owner, name, shows_updates=shows_updates)
        while program.written & program.built_in:
            program = cls(owner, name, frozenset(program.written), shows_updates=shows_updates)
        return program

    def function(self, source: FunctionType, place: SourceLine, *, takes_self: bool) -> Any:
        source = _without_kernel_hook(source)
        key = (source, takes_self)
        if key not in self._functions:
            self._functions[key] = None
            _, defaults = self.watch(lambda _: (source.__code__, source.__defaults__), place)
            for value in defaults or ():
                if numba_type(value, nested=True) is None or isinstance(value, np.ndarray):
                    reason = f"a default of {source.__name__} is {describe(value)}. Pass it instead"
                    raise Obstacle(bytecode.source_line(source), reason)
            is_entry = len(self._functions) == 1
            try:
                translation = Translation(self, source, takes_self)
                code = translation.run()
            except Obstacle:
                raise
            except Exception as error:  # a construct that nobody foresaw is not listed either
                reason = advice.for_construct(f"{type(error).__name__}: {error}")
                raise Obstacle(bytecode.source_line(source), reason) from error
            self._functions[key] = _dispatcher(source, code, for_python=is_entry)
            self._sites[self._functions[key]] = translation.sites
        if self._functions[key] is None:
            raise Obstacle(place, f"{source.__name__} calls itself. Write it as a loop")
        return self._functions[key]

    def check_arrays(self) -> None:
        """Call it once compiled. It raises Obstacle at an array whose type Python may not share."""
        for function, sites in self._sites.items():
            for compiled in function.overloads.values():
                check_arrays(compiled.type_annotation, sites, is_entry=function is self.entry)

    def explain(self, error: Exception) -> Obstacle:
        """Word an error of Numba's, at the innermost of the program's own lines that it names."""
        if refusal := calls.refusal_in(error):
            return refusal
        text, files = re.sub(r"\x1b\[[\d;]*m", "", str(error)), {p.file for p in self.marks.places}
        named = re.findall(r"at (.+?) \((\d+)\)", text)
        named += re.findall(r'File "(.+)", line (\d+)', text)
        own = (SourceLine(f, int(line)) for file, line in named for f in files if f.endswith(file))
        place = next(own, self.place)
        if clash := re.search(r"Cannot unify (.+) and (.+) for '([^'.]+)", text):
            first, second = (re.sub(r"array\(float64, 1d.*", "vector", clash[k]) for k in (1, 2))
            name = "an expression" if clash[3].startswith("$") else clash[3]
            return Obstacle(place, advice.for_change_of_kind(name, first, second))
        causes = [line for line in text.splitlines() if line and not line.startswith("Failed in")]
        if not causes:
            fix = "If a list gets a slice of an array there, append a copy of the slice"
            return Obstacle(place, f"Numba cannot compile this function. {fix}")
        return Obstacle(place, f"Numba cannot compile this line ({causes[0][:120]})")


def _without_kernel_hook(source: FunctionType) -> FunctionType:
    """Leave out the kernel hook of a built-in epoch. A user's wrapper stays."""
    return getattr(source, "__wrapped__", source) if is_package_code(source) else source


def _dispatcher(source: FunctionType, code: Any, *, for_python: bool) -> Any:
    class FromTranslation(CompilerBase):
        """Numba's own pipeline, started from the translated code."""

        def define_pipelines(self) -> list[Any]:
            state = self.state
            state.func_ir, state.nargs = code.copy(), len(state.args)
            state.func_ir.blocks, state.func_ir.func_id = copy.deepcopy(code.blocks), state.func_id
            state.func_ir._definitions = build_definitions(state.func_ir.blocks)
            return [DefaultPassBuilder.define_nopython_pipeline(state)]

    # A copy, since autoreload changes a function in place.
    frozen = FunctionType(source.__code__, {}, None, source.__defaults__, source.__closure__)
    frozen.__module__ = __name__
    wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not for_python}
    return numba.njit(nogil=True, boundscheck=True, pipeline_class=FromTranslation, **wrappers)(
        frozen
    )

"""An `epoch` and all that it calls, read from bytecode, so that no source file is needed.

Reading it runs nothing. Whatever could have an effect outside the method is refused here,
before a trial could repeat that effect.
"""

import dis
import inspect
import operator
import random
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, ir, ir_utils, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import cpu_target

from shufflevr.compiler import Obstacle
from shufflevr.compiler.lowering import Lower

ABSENT = ...  # an attribute that is not set. Unlike object(), it survives a deep copy.
_SUPER = "super()."
_UNSAFE_MODULES = ("numpy.random", "random")  # Numba keeps a state of its own for these
_UNSAFE = (print, getattr, hasattr, isinstance, type, hash, str, repr)


@numba.njit(inline="always")
def _enumerate(iterable: Any, start: int = 0) -> Any:
    return enumerate(iterable, start)  # Numba's takes no keyword


def obstacle(where: Any, reason: str) -> Obstacle:
    if isinstance(where, FunctionType):
        return Obstacle(where.__code__.co_filename, where.__code__.co_firstlineno, reason)
    return Obstacle(where.filename, where.line, reason)


def explain(error: Exception, function: FunctionType, files: set[str]) -> Obstacle:
    """Point at the innermost of the method's own lines that Numba's message names."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    places = re.findall(r"During: .* at (.+) \((\d+)\)", text) + re.findall(
        r'File "(.+)", line (\d+)', text
    )
    if where := getattr(error, "loc", None):
        places.append((where.filename, where.line))
    for file, line in places:
        if known := [own for own in files if own.endswith(file.lstrip("./"))]:
            return Obstacle(known[0], int(line), "Numba cannot compile this line")
    return obstacle(function, f"Numba cannot compile {function.__name__}")


def _without_super(function: FunctionType) -> FunctionType:
    """Turn `super().name` into a global of that name. Numba cannot read its bytecode."""
    code = function.__code__
    raw, names, steps = bytearray(code.co_code), [*code.co_names], [*dis.get_instructions(code)]
    for k, first in enumerate(steps):
        if first.opname != "LOAD_GLOBAL" or first.argval != "super" or len(names) > 127:
            continue
        last = next(
            j for j in range(k + 1, len(steps)) if re.search("ATTR|METHOD", steps[j].opname)
        )
        if any(s.opname.startswith("LOAD_GLOBAL") for s in steps[k + 1 : last]):
            continue  # super(Class, self) is left to fail
        pushed = sum(dis.stack_effect(s.opcode, s.arg) for s in steps[k : last + 1])
        raw[first.offset + 1] = 2 * len(names) + (pushed == 2)
        names.append(_SUPER + steps[last].argval)
        for place in range(steps[k + 1].offset, steps[last + 1].offset, 2):
            raw[place : place + 2] = dis.opmap["NOP"], 0
    code = code.replace(co_code=bytes(raw), co_names=tuple(names))
    scope = function.__globals__ | {name: _enumerate for name in names if name.startswith(_SUPER)}
    copy = FunctionType(code, scope, function.__name__, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class Program:
    """What one class's `epoch` uses."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.constants: dict[str, Any] = {}  # attributes to build into the code
        self.read: dict[str, Any] = {}  # each attribute of self, with a place that uses it
        self.written: set[str] = set()
        self.asked_about: set[str] = set()  # through hasattr
        self.globals: dict[Any, Callable[[], Any]] = {}  # Numba builds in their values
        self.files: set[str] = set()
        self.functions: dict[tuple[FunctionType, bool], Any] = {}
        self.source: FunctionType = inspect.getattr_static(kind, "epoch")
        if not isinstance(self.source, FunctionType):
            raise Obstacle(kind.__module__, 1, "epoch is not a plain method")
        self.epoch = self.function(self.source, is_method=True)

    @property
    def frozen(self) -> list[Any]:
        """The values that its globals have now."""
        return [read() for read in self.globals.values()]

    def function(self, source: FunctionType, *, is_method: bool) -> Any:
        if (source, is_method) in self.functions:
            return self.functions[source, is_method]
        function, program = _without_super(source), self
        self.files.add(source.__code__.co_filename)

        class Pipeline(compiler.CompilerBase):
            def define_pipelines(self) -> list[Any]:
                self.state.adapt = lambda code: _Adapter(program, source, is_method, code).run()
                manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
                manager.add_pass_after(_Adapt, untyped_passes.InlineClosureLikes)
                manager.passes = [
                    (_Lowering if step is typed_passes.NativeLowering else step, text)
                    for step, text in manager.passes
                ]
                manager.finalize()
                return [manager]

        options = {"nogil": True, "boundscheck": True, "no_cfunc_wrapper": True}
        options["no_cpython_wrapper"] = source is not self.source
        self.functions[source, is_method] = numba.njit(**options, pipeline_class=Pipeline)(function)
        try:
            code = compiler.run_frontend(function, inline_closures=True)
        except Exception as error:  # unsupported bytecode fails in many ways
            raise explain(error, source, self.files) from None
        _Adapter(self, source, is_method, code).run()
        return self.functions[source, is_method]


class _Adapter:
    """Notes what one function uses, and turns its calls of Python functions into compiled ones."""

    def __init__(self, program: Program, source: FunctionType, is_method: bool, code: Any) -> None:
        self.program, self.source, self.is_method, self.code = program, source, is_method, code
        self.self_variable: Any = None
        self.known: dict[str, Any] = {}  # variables that hold a module, a class or a global
        self.bound: set[str] = set()  # variables that hold a method, which takes self first
        self.draws: dict[str, Any] = {}  # variables that hold rng.integers or rng.choice

    def run(self) -> None:
        self.code._definitions = ir_utils.build_definitions(self.code.blocks)
        for label in sorted(self.code.blocks):
            block = self.code.blocks[label]
            block.body = [new for old in block.body for new in self._statement(old, block.scope)]
        self.code._definitions = ir_utils.build_definitions(self.code.blocks)

    def _is_self(self, variable: Any) -> bool:
        origin = ir_utils.guard(ir_utils.get_definition, self.code, variable)
        return self.is_method and isinstance(origin, ir.Arg) and origin.index == 0

    def _statement(self, statement: Any, scope: Any) -> Iterator[Any]:
        where = statement.loc
        if isinstance(statement, ir.SetAttr) and self._is_self(statement.target):
            self.program.read.setdefault(statement.attr, where)
            self.program.written.add(statement.attr)
        elif isinstance(statement, ir.Assign):
            value, name = statement.value, statement.target.name
            operation = value.op if isinstance(value, ir.Expr) else None

            def hold(new: Any) -> Any:
                variable = scope.redefine("$adapted", where)
                before.append(ir.Assign(new, variable, where))
                return variable

            before: list[Any] = []
            if isinstance(value, ir.Arg) and value.index == 0:
                self.self_variable = statement.target
            elif isinstance(value, ir.Global | ir.FreeVar):
                statement.value = self._global(value, name)
            elif operation == "getattr":
                statement.value = self._attribute(value, name, hold)
            elif operation == "call":
                statement.value = self._call(value, hold)
            elif operation == "make_function":
                raise obstacle(where, "a nested function that is passed on cannot be compiled")
            yield from before
        yield statement

    def _global(self, node: Any, variable: str) -> Any:
        if node.name.startswith(_SUPER):
            cell = self.source.__closure__[self.source.__code__.co_freevars.index("__class__")]  # type: ignore[index]
            order = self.program.kind.__mro__
            later = order[order.index(cell.cell_contents) + 1 :]
            name = node.name.removeprefix(_SUPER)
            found = next((vars(kind)[name] for kind in later if name in vars(kind)), None)
            if not isinstance(found, FunctionType):
                raise obstacle(node.loc, f"{node.name} is not a plain method")
            self.bound.add(variable)
            return ir.Global(name, self.program.function(found, is_method=True), node.loc)
        source = self.source
        if isinstance(node, ir.FreeVar) and node.name in source.__code__.co_freevars:
            cell = source.__closure__[source.__code__.co_freevars.index(node.name)]  # type: ignore[index]
            self.program.globals[id(cell)] = lambda: cell.cell_contents
        else:
            self.program.globals[source, node.name] = partial(source.__globals__.get, node.name)
        return self._outside(node.name, node.value, variable, node)

    def _outside(self, name: str, value: Any, variable: str, node: Any) -> Any:
        """Check something that the function takes from outside itself, and return its node."""
        self.known[variable], where = value, node.loc
        if name == "mark_try_block":
            raise obstacle(where, "a try block cannot be compiled")
        if isinstance(value, ModuleType):
            if value.__name__ in _UNSAFE_MODULES:
                raise obstacle(where, f"{value.__name__} has a global state; use self.rng")
            return node
        if value is enumerate:
            return ir.Global(name, _enumerate, where)
        if value is hasattr or (isinstance(value, type) and hasattr(value, "epoch")):
            return ir.Const(None, where)  # its use is replaced, or else fails to compile
        owner = getattr(value, "__self__", None)
        if not any(value is unsafe for unsafe in _UNSAFE) and not _draws_globally(owner):
            if _numba_knows(value):
                return node
            if isinstance(value, FunctionType) and not _is_from_a_library(value):
                return ir.Global(name, self.program.function(value, is_method=False), where)
        raise obstacle(where, f"{name} cannot be compiled")

    def _attribute(self, node: Any, variable: str, hold: Any) -> Any:
        name, where, program = node.attr, node.loc, self.program
        owner = self.known.get(node.value.name)
        if isinstance(owner, type) and isinstance(_on_class(owner, name), FunctionType):
            return ir.Global(name, program.function(_on_class(owner, name), is_method=True), where)
        if isinstance(owner, ModuleType):
            program.globals[owner, name] = partial(getattr, owner, name, None)
            return self._outside(name, getattr(owner, name, ABSENT), variable, node)
        if not self._is_self(node.value):
            if name in ("integers", "choice"):
                self.draws[variable] = node
            return node
        found = _on_class(program.kind, name)
        if isinstance(found, staticmethod) and isinstance(found.__func__, FunctionType):
            return ir.Global(name, program.function(found.__func__, is_method=False), where)
        if isinstance(found, FunctionType):
            self.bound.add(variable)
            return ir.Global(name, program.function(found, is_method=True), where)
        if isinstance(found, property) and isinstance(found.fget, FunctionType):
            getter = hold(ir.Global(name, program.function(found.fget, is_method=True), where))
            return ir.Expr.call(getter, [node.value], (), where)
        program.read.setdefault(name, where)
        return ir.Const(program.constants[name], where) if name in program.constants else node

    def _call(self, node: Any, hold: Any) -> Any:
        callee, where = node.func.name, node.loc
        if callee in self.bound:
            node.args = [self.self_variable, *node.args]
        elif callee in self.draws and len(node.args) == 1 and set(dict(node.kws)) <= {"size"}:
            # Numba has no choice(n), and its integers() needs both ends.
            self.draws[callee].attr = "integers"
            node.args = [hold(ir.Const(0, where)), *node.args]
        elif self.known.get(callee) is hasattr and self._is_self(node.args[0]):
            name = ir_utils.guard(ir_utils.find_const, self.code, node.args[1])
            if isinstance(name, str):  # an attribute that is not set yet is held as None
                self.program.read.setdefault(name, where)
                self.program.asked_about.add(name)
                field = hold(ir.Expr.getattr(node.args[0], name, where))
                return ir.Expr.binop(operator.is_not, field, hold(ir.Const(None, where)), where)
        return node


def _on_class(kind: type, name: str) -> Any:
    return inspect.getattr_static(kind, name, ABSENT)


def _draws_globally(owner: Any) -> bool:
    return isinstance(owner, np.random.RandomState | random.Random)


def _is_from_a_library(function: FunctionType) -> bool:
    return function.__module__.partition(".")[0] in ("numpy", "scipy", *sys.stdlib_module_names)


def _numba_knows(value: Any) -> bool:
    cpu_target.target_context.refresh()
    try:
        kind = cpu_target.typing_context.resolve_value_type(value)
    except Exception:  # typeof raises what it likes
        return False
    return not isinstance(kind, numba.types.List | numba.types.Set | numba.types.Opaque) or (
        value is None or callable(value)
    )


@register_pass(mutates_CFG=False, analysis_only=False)
class _Adapt(FunctionPass):
    _name = "shufflevr_adapt"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.adapt(state.func_ir)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "shufflevr_lowering"
    lowering_class = Lower

"""Read a function into Numba's intermediate form. No source file is needed.

Numba's reader knows neither the instruction for `super().name` that Python 3.12 brought, nor an
f-string's format. Without the two exchanges below, every subclass of a built-in method, and every
method that formats an error message, would run in NumPy.
"""

import dis
import inspect
from types import CodeType, FunctionType
from typing import Any
from unittest import mock

from shufflevr.jit.compiler import Obstacle, SourceLine, advice
from shufflevr.jit.compiler.numba_internals import (
    NotDefinedError,
    inline_closurecall,
    ir,
    run_frontend,
)

SUPER = "super()."
_BARE_SUPER = ["LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_SUPER_ATTR"]
_LAST_SHORT_NAME = 127  # a later one needs an instruction of two words
_NEVER_COMPILED = ("STORE_GLOBAL", "IMPORT_NAME")


def source_line(function: FunctionType) -> SourceLine:
    return SourceLine(function.__code__.co_filename, function.__code__.co_firstlineno)


def read(function: FunctionType) -> Any:
    """Return a function's intermediate form, with comprehensions and nested functions inlined."""
    _refuse_unreadable(function.__code__)
    code = _super_as_global(_formats_as_sets(function.__code__))
    scope = function.__globals__ | {name: None for name in code.co_names if name.startswith(SUPER)}
    readable = FunctionType(code, scope, None, function.__defaults__, function.__closure__)
    try:
        # Numba would turn np.array([...]) into loops of its own.
        with mock.patch.object(inline_closurecall, "enable_inline_arraycall", False):
            return _with_first_argument(run_frontend(readable, inline_closures=True))
    except NotDefinedError as error:
        name = vars(error)["name"]
        reads = (step for step in dis.get_instructions(code) if step.argval == name)
        line = next((step.positions.lineno for step in reads if step.positions), None)
        raise Obstacle(
            SourceLine(code.co_filename, line or code.co_firstlineno),
            f"{name} is read above the line that sets it. Give it a value before the loop",
        ) from None
    except Exception as error:  # unsupported bytecode fails in many ways
        where, place = getattr(error, "loc", None), source_line(function)
        cause = str(error).strip().partition("\n")[0].partition(". Raised")[0][:100]
        raise Obstacle(
            place._replace(line=getattr(where, "line", None) or place.line),
            f"Numba cannot read {function.__name__} ({cause})",
        ) from None


def _with_first_argument(code: Any) -> Any:
    """Inlining drops an argument that seems unused, as `self` is if only `super()` needs it."""
    entry = code.blocks[min(code.blocks)]
    arguments = [
        each.value for each in entry.find_insts(ir.Assign) if isinstance(each.value, ir.Arg)
    ]
    if code.arg_names and all(argument.index for argument in arguments):
        name, where = code.arg_names[0], code.loc
        entry.prepend(ir.Assign(ir.Arg(name, 0, where), ir.Var(entry.scope, name, where), where))
    return code


def _refuse_unreadable(code: CodeType) -> None:
    def refuse(line: int | None, reason: str) -> None:
        raise Obstacle(SourceLine(code.co_filename, line or code.co_firstlineno), reason)

    if code.co_flags & inspect.CO_GENERATOR:
        refuse(None, advice.for_construct("yield"))
    if code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS) or code.co_kwonlyargcount:
        refuse(None, f"{code.co_name} has * or ** among its parameters. Name each one plainly")
    for step in dis.get_instructions(code):
        line = step.positions and step.positions.lineno
        sets_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if step.opname in _NEVER_COMPILED or sets_outer:
            refuse(line, advice.for_construct(step.opname))
        if step.opname == "BEFORE_WITH":
            refuse(line, advice.for_construct("EnterWith"))
        if isinstance(step.argval, CodeType):
            _refuse_unreadable(step.argval)


def _formats_as_sets(code: CodeType) -> CodeType:
    """Make each field of an f-string build a set, which takes as much from the stack.

    No set is ever compiled: before a `raise` it is dropped, and elsewhere it is an obstacle.
    """
    raw = bytearray(code.co_code)
    for step in dis.get_instructions(code):
        if step.opname.startswith(("FORMAT_", "CONVERT_VALUE")):
            taken = 1 - dis.stack_effect(step.opcode, step.arg)
            raw[step.offset : step.offset + 2] = dis.opmap["BUILD_SET"], taken
    return code.replace(co_code=bytes(raw))


def _super_as_global(code: CodeType) -> CodeType:
    """Turn the four adjacent instructions of `super().name` into a global of that name."""
    raw, names, steps = bytearray(code.co_code), [*code.co_names], [*dis.get_instructions(code)]
    for k in range(len(steps) - len(_BARE_SUPER)):
        *found, following = steps[k : k + len(_BARE_SUPER) + 1]
        loads = [step.opname.replace("_BORROW", "") for step in found]
        operands = [step.argval for step in found[:3]]
        if loads != _BARE_SUPER or operands != ["super", "__class__", code.co_varnames[0]]:
            continue
        if len(names) > _LAST_SHORT_NAME:
            break
        is_called = (found[-1].arg or 0) & 1  # both instructions keep this in their lowest bit
        raw[found[0].offset + 1] = 2 * len(names) + is_called
        names.append(SUPER + found[-1].argval)
        for offset in range(found[1].offset, following.offset, 2):
            raw[offset : offset + 2] = dis.opmap["NOP"], 0
    return code.replace(co_code=bytes(raw), co_names=tuple(names))

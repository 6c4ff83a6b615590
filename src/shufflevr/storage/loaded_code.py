"""Whether a loaded module still is what its file says. Nothing here runs a user's code."""

import ast
import inspect
import struct
import sys
from abc import ABCMeta
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import psutil

_CLOCK_TOLERANCE = 2.0  # seconds
_ARITHMETIC = (ast.Constant, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Load)


def was_edited(module: ModuleType) -> bool:
    """Tell whether its file has changed since it was loaded. Comments may go unnoticed."""
    file = Path(str(module.__file__))
    if not isinstance(module.__loader__, SourceFileLoader):  # another may rewrite the code
        return False
    try:
        if file.stat().st_mtime < psutil.Process().create_time() - _CLOCK_TOLERANCE:
            return False
        in_the_file = set(
            map(_essence, _codes_in(compile(file.read_bytes(), file, "exec", 0, True)))
        )
    except (OSError, SyntaxError, ValueError):
        return file.suffix == ".py"
    loaded = {
        _essence(code) for code in _loaded_code(module, module) if code.co_filename == str(file)
    }
    return (
        not loaded <= in_the_file
        or _is_newer_than_its_cache(module)
        or bool(changed_constants(module))
    )


def _essence(code: CodeType) -> tuple[Any, ...]:
    constants = (_essence(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.co_qualname, code.co_code, code.co_names, *constants


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _loaded_code(owner: Any, module: ModuleType) -> Iterator[CodeType]:
    for name, member in list(vars(owner).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        if isinstance(member, FunctionType):
            yield member.__code__
        elif inspect.isclass(member) and member.__module__ == module.__name__:
            is_defined_here = (
                member.__qualname__ == f"{getattr(owner, '__qualname__', '')}.{name}".lstrip(".")
            )
            yield from _loaded_code(member, module) if is_defined_here else ()


def _is_newer_than_its_cache(module: ModuleType) -> bool:
    """The bytecode that an import writes records the time and size of its source (PEP 552)."""
    cache = getattr(module.__spec__, "cached", None)
    with suppress(OSError, TypeError, struct.error):
        flags, written, size = struct.unpack_from("<4xIII", Path(str(cache)).read_bytes())
        source = Path(str(module.__file__)).stat()
        is_of_this_process = Path(str(cache)).stat().st_mtime > psutil.Process().create_time()
        is_stale = (written, size) != (int(source.st_mtime), source.st_size)
        return not flags and is_stale and (is_of_this_process or not sys.dont_write_bytecode)
    return False


def changed_constants(module: ModuleType) -> list[str]:
    """Name the constants of a module or its classes whose loaded values differ from the file's.

    A constant is a number, a text or a tuple of them that the file sets exactly once.
    """
    try:
        tree = ast.parse(Path(str(module.__file__)).read_bytes())
    except (OSError, SyntaxError, ValueError):
        return []
    stores = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store)]
    times_set = Counter(getattr(node, "id", None) or getattr(node, "attr", None) for node in stores)
    return [
        name
        for owner, name, value in _assignments(tree.body, module)
        if times_set[name] == 1 and name in vars(owner) and repr(vars(owner)[name]) != repr(value)
    ]


def _assignments(body: list[ast.stmt], owner: Any) -> Iterator[tuple[Any, str, Any]]:
    for statement in body:
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if value and all(isinstance(node, _ARITHMETIC) for node in ast.walk(value)):
                    with suppress(
                        ArithmeticError, TypeError
                    ):  # it names nothing, and so runs nothing
                        yield owner, name, eval(compile(ast.Expression(value), "", "eval"), {})
            case ast.ClassDef(name=name) if type(vars(owner).get(name)) in (type, ABCMeta):
                yield from _assignments(statement.body, vars(owner)[name])

"""What the user has changed about a method. A plan finds it out once, and the engine reads it."""

from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from shufflevr.methods.base import Method, unmodified_built_in
from shufflevr.methods.sarah import AdjustedSarah
from shufflevr.methods.solvers import Solver
from shufflevr.support.overrides import is_overridden, is_package_code, reserved_name, takes


class MethodOverrides(NamedTuple):
    """The record of what the user has overridden."""

    anything: bool  # so that no kernel can stand in for the whole method
    updates: bool  # its `epoch`, or a solver's `run`
    calls_parent_epoch: bool  # a built-in epoch may still do some of the work


def find_overrides(method: Method) -> MethodOverrides:
    """Inspect a method. Refuse it if it uses a reserved name for something else."""
    if hasattr(method, "diagnostics") and not takes(method.diagnostics, 2):
        raise reserved_name(method, "diagnostics", "a method that takes (problem, w)")
    if isinstance(method, AdjustedSarah) and not takes(method.correction_weight, 2):
        raise reserved_name(method, "correction_weight", "a method that takes (t, m)")
    kind = type(method)
    own_names = (_names_in(function.__code__) for function in _reached_from_epoch(kind))
    return MethodOverrides(
        anything=unmodified_built_in(method) is None,
        updates=is_overridden(method, ["run" if isinstance(method, Solver) else "epoch"]),
        calls_parent_epoch=is_package_code(kind.epoch)
        or any("epoch" in names for names in own_names),
    )


def _reached_from_epoch(kind: type) -> Iterator[FunctionType]:
    """Yield the user's `epoch`, and the methods and functions that it names, recursively."""

    def members(name: str) -> list[Any]:
        return [vars(base)[name] for base in kind.__mro__ if name in vars(base)]

    seen, pending = set(), members("epoch")
    while pending:
        function = pending.pop()
        function = getattr(function, "fget", getattr(function, "__func__", function))
        if isinstance(function, FunctionType) and not (
            function in seen or is_package_code(function)
        ):
            seen.add(function)
            yield function
            pending.append(getattr(function, "__wrapped__", None))
            for cell in function.__closure__ or ():  # where a decorator holds what it wraps
                with suppress(ValueError):  # the cell is not set yet
                    pending.append(cell.cell_contents)
            for name in _names_in(function.__code__):
                pending += [*members(name), function.__globals__.get(name)]


def _names_in(code: CodeType) -> set[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, nested))

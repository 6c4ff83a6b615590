"""Keeping a subclass right that was written before its parent gained a name or a proximal step."""

import dis
import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

_THE_TERM, _READS = ("prox", "l1"), ("LOAD_ATTR", "LOAD_METHOD")


def takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def guess_who_takes_the_prox(subclass: Any) -> None:
    """Treat a subclass that leaves `parent_takes_prox` unset as releases up to 0.4.0 did.

    One that was written before its parent had a prox applies its own, which must not happen twice.
    Only what its epoch can run has a say in that.
    """
    members = {name for kind in subclass.__mro__ if _is_own(kind) for name in vars(kind)}
    own = filter(_is_own, reached_from_epoch(subclass))
    used = {name for function in own for name in _attributes_read(function.__code__)}
    if "epoch" in members and "proximal" not in members | used:  # it may ignore the term
        subclass.proximal = False
    if members & {"proximal", "epoch"}:
        reads_the_term = not used.isdisjoint({*_THE_TERM, *_aliases(subclass)})
        subclass._applies_prox = not reads_the_term
        subclass._prox_is_guessed = reads_the_term and may_call_a_parents_epoch(subclass)


def may_call_a_parents_epoch(subclass: Any) -> bool:
    own = [function for function in reached_from_epoch(subclass) if _is_own(function)]
    return not _is_own(subclass.epoch) or any("epoch" in _names_in(f.__code__) for f in own)


def _aliases(subclass: Any) -> Iterator[str]:
    """Yield the attributes that are set from the term, as in self.shrink = problem.prox."""
    members = (each for kind in filter(_is_own, subclass.__mro__) for each in vars(kind).values())
    for function in (each for each in members if isinstance(each, FunctionType)):
        steps = [step for step in dis.get_instructions(function) if step.positions]
        reads = (s for s in steps if s.opname in _READS and s.argval in _THE_TERM)
        lines = {step.positions and step.positions.lineno for step in reads}
        for step in steps:
            if step.opname == "STORE_ATTR" and step.positions and step.positions.lineno in lines:
                yield step.argval


def _attributes_read(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    own = {step.argval for step in dis.get_instructions(code) if step.opname in _READS}
    return own.union(*map(_attributes_read, inner))


def _is_own(thing: Any) -> bool:
    return not str(thing.__module__).startswith("shufflevr.")


def reached_from_epoch(subclass: Any) -> list[FunctionType]:
    """Follow each name that a function uses to a method of that name, or to a user's function."""

    def methods(name: str) -> list[Any]:
        return [vars(kind)[name] for kind in subclass.__mro__ if name in vars(kind)]

    found, waiting = [], methods("epoch")
    while waiting:
        member = waiting.pop()
        function = getattr(member, "fget", getattr(member, "__func__", member))
        if isinstance(function, FunctionType) and function not in found:
            found.append(function)
            names = _names_in(function.__code__)
            waiting += [method for name in names for method in methods(name)]
            waiting.append(getattr(function, "__wrapped__", None))
            if _is_own(function):
                waiting += [*map(function.__globals__.get, names), *_closure(function)]
    return found


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is not set yet
            yield cell.cell_contents


def _names_in(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))

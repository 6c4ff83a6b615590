"""Keeping a subclass right that was written before its parent gained a name or a proximal step."""

import inspect
from types import CodeType
from typing import Any


def takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def settle_proximal_step(subclass: Any) -> None:
    """Decide whether a subclass of a proximal method takes an l1 term, and who applies it."""
    own = [kind for kind in subclass.__mro__ if not kind.__module__.startswith("shufflevr.")]
    members = {name: value for kind in own for name, value in vars(kind).items()}
    members.pop("diagnostics", None)
    used = {name for value in members.values() for name in _names_in(value)}
    if "proximal" in members or "proximal" in used:
        if used & {"prox", "l1"}:  # it applies the prox itself, which must not happen twice
            subclass._applies_prox = False
    elif "epoch" in members:  # its own epoch would ignore the term
        subclass.proximal = False


def _names_in(function: Any) -> set[str]:
    code = getattr(getattr(function, "__func__", function), "__code__", function)
    if not isinstance(code, CodeType):
        return set()
    return set(code.co_names).union(*map(_names_in, code.co_consts))

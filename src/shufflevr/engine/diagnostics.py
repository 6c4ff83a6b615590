"""Logging a method's own `diagnostics`, in a way that cannot change its run."""

import copy
import random
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np

from shufflevr.arrays import Vector
from shufflevr.engine.columns import is_reserved
from shufflevr.engine.oracle import Oracle
from shufflevr.errors import InputError
from shufflevr.methods.base import Method, name_of
from shufflevr.methods.released import takes_two_arguments
from shufflevr.problems import FiniteSum
from shufflevr.terminal.progress import warn_once

_NAME = re.compile(r"\w[\w -]{0,99}")


def has_diagnostics(method: Method) -> bool:
    """A class may use the name for something else, such as a list."""
    function = getattr(method, "diagnostics", None)
    if callable(function) and not takes_two_arguments(function):
        warn_once(f"{name_of(method)}.diagnostics does not take (problem, w), so it is not logged.")
    return takes_two_arguments(function)


def diagnostics_of(
    method: Method, oracle: Oracle, problem: FiniteSum, w: Vector
) -> dict[str, float]:
    """Ask a copy of the method, and hand it an oracle whose counts are thrown away."""
    uncounted = Oracle(problem, exact=oracle._exact)
    twin: Any = copy.copy(method)
    copies = {id(method): twin, id(oracle): uncounted, id(problem): problem}
    for name, value in vars(method).items():
        with suppress(TypeError):  # an open file, say, has no copy
            vars(twin)[name] = copy.deepcopy(value, copies)
    with _global_generators_restored():
        values = twin.diagnostics(uncounted, w.copy())
    source = f"{name_of(method)}.diagnostics"
    if not isinstance(values, Mapping):
        warn_once(f"{source} returned no dict, so nothing of it is logged.")
        return {}
    return {_checked(name, source): _number(values[name], name, source) for name in values}


@contextmanager
def _global_generators_restored() -> Iterator[None]:
    numpys, pythons = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(numpys)  # noqa: NPY002
        random.setstate(pythons)


def _checked(name: Any, source: str) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{source} returns the name {name!r}. Use up to 100 letters, digits, spaces, _ and -."
        )
    if is_reserved(name):
        raise InputError(
            f"{source} returns '{name}', which is the name of a built-in metric or setting. "
            f"Rename it, as in 'my_{name}'."
        )
    return name


def _number(value: Any, name: str, source: str) -> float:
    if value is None:
        return np.nan
    if isinstance(value, np.ndarray | np.bool_) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        raise InputError(
            f"{source} must return a number for '{name}', not {type(value).__name__}. "
            "For a vector, return its norm."
        )
    return float(value)

"""A user's own metrics, logged in a way that cannot change a run."""

import random
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from shufflevr.engine.columns import is_taken
from shufflevr.engine.parts.schedules import function_name
from shufflevr.problems import FiniteSum
from shufflevr.problems.linear.base import Compiled
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.overrides import takes

Measure = Callable[[FiniteSum, Vector, Any], Any]
_NAME = re.compile(r"\w[\w -]{0,99}")


def check_measures(measures: Any) -> None:
    if not isinstance(measures, Mapping):
        raise InputError('measure must be a dict of functions by name, as in {"auc": auc}.')
    for name, function in measures.items():
        checked_name(name, "measure has", measures)
        if not takes(function, 3):
            raise InputError(f"The measure '{name}' must be a function of (problem, w, test).")


def held_out_getter(test: FiniteSum) -> Callable[[], Any]:
    if not callable(data := getattr(test, "data", None)):
        raise InputError(
            f"A measure gets the held-out X and y from test.data(), which {type(test).__name__} "
            "lacks. Add that method."
        )
    return data


def measured(
    measures: Mapping[str, Measure], problem: FiniteSum, w: Vector, test: Any, epoch: int
) -> dict[str, float]:
    values = {}
    with without_side_effects(problem):
        for name, function in measures.items():
            source = f"The measure {function_name(function)}, at epoch {epoch},"
            values[name] = as_number(function(problem, w.copy(), test), name, source)
    return values


@contextmanager
def without_side_effects(problem: FiniteSum) -> Iterator[None]:
    """Restore the global generators, and the margins on which a run's last bits depend."""
    numpys, pythons = np.random.get_state(), random.getstate()  # noqa: NPY002
    slots = problem._remembered.slots if isinstance(problem, Compiled) else {}
    before = dict(slots)
    try:
        yield
    finally:
        np.random.set_state(numpys)  # noqa: NPY002
        random.setstate(pythons)
        slots.update(before)


def checked_name(name: Any, source: str, others: Iterable[str]) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{source} the name {name!r}. Use up to 100 letters, digits, spaces, _ and -."
        )
    if is_taken(name, others):
        raise InputError(
            f"{source} '{name}', which is the name of a built-in metric, setting or column. "
            f"Rename it, as in 'my_{name}'."
        )
    return name


def as_number(value: Any, name: str, source: str) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Real):
        raise InputError(
            f"{source} must return a number for '{name}', not {type(value).__name__}. "
            "For a vector, return its norm."
        )
    return float(value)

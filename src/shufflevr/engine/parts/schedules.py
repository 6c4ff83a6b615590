"""How the step size changes from epoch to epoch.

A schedule is any callable of the epoch, counted from 0, and of the fraction of the run's budget
that is used up before it. It returns the epoch's multiplier of `lr`.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from shufflevr.support.errors import InputError, require_number, unknown_choice
from shufflevr.support.overrides import takes

Schedule = Callable[[int, float], float]


@dataclass(frozen=True)
class Constant:
    def __call__(self, epoch: int, done: float) -> float:
        return 1.0


@dataclass(frozen=True)
class Inverse:
    offset: float = 1.0
    power: float = 1.0

    def __call__(self, epoch: int, done: float) -> float:
        return float((1 + epoch / self.offset) ** -self.power)


@dataclass(frozen=True)
class Exponential:
    rate: float = 0.9

    def __call__(self, epoch: int, done: float) -> float:
        return self.rate**epoch


@dataclass(frozen=True)
class Cosine:
    def __call__(self, epoch: int, done: float) -> float:
        return (1 + math.cos(math.pi * done)) / 2


BUILT_IN: dict[str, Any] = {
    kind.__name__.lower(): kind for kind in (Constant, Inverse, Exponential, Cosine)
}


def make_schedule(given: str | Mapping[str, Any] | Schedule) -> Schedule:
    """Take a callable, a name, or a mapping with `name` and the schedule's own keys."""
    if callable(given):
        if type(given) in BUILT_IN.values():
            return given
        if inspect.isclass(given) or not takes(given, 2):
            raise InputError(
                f"The schedule {function_name(given)} must be a function or an instance that "
                "takes (epoch, done)."
            )
        return given
    keys: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = str(keys.pop("name", None))
    if name not in BUILT_IN:
        raise unknown_choice("schedule", name, BUILT_IN)
    allowed = [key.name for key in fields(BUILT_IN[name])]
    for key, value in keys.items():
        if key not in allowed:
            raise InputError(
                f"schedule={name} has no key '{key}'. It takes {' and '.join(allowed) or 'none'}."
            )
        keys[key] = require_number(f"schedule.{key}", value, positive=key != "power")
    if keys.get("rate", 1) > 1:
        raise InputError(f"schedule.rate must be at most 1, not {keys['rate']}.")
    return BUILT_IN[name](**keys)


def function_name(function: Any) -> str:
    function = function.func if isinstance(function, partial) else function
    return str(getattr(function, "__name__", type(function).__name__))


def schedule_name(schedule: Schedule) -> str:
    name = function_name(schedule)
    if type(schedule) in BUILT_IN.values():
        return name.lower()
    return f"own {name}" if name in BUILT_IN else name


def schedule_multiplier(schedule: Schedule, epoch: int, done: float) -> float:
    multiplier: Any = schedule(epoch, done)
    multiplier = (
        multiplier.item()
        if isinstance(multiplier, np.ndarray | np.bool_) and not multiplier.ndim
        else multiplier
    )
    if not isinstance(multiplier, Real) or not 0 <= float(multiplier) < math.inf:
        raise InputError(
            f"The schedule {function_name(schedule)} returned {multiplier!r:.40} in epoch {epoch}. "
            "It must return the multiplier of lr, a finite number of 0 or more."
        )
    return float(multiplier)

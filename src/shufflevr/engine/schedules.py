"""How the step changes from epoch to epoch."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shufflevr.errors import InputError, require_number, unknown_choice

# The share of lr that epoch t = 0, 1, ... takes, when `spent` of the run's `budget` is used up.
SCHEDULES: dict[str, Any] = {
    "constant": lambda t, spent, budget: 1.0,
    "inverse": lambda t, spent, budget, offset=1.0, power=1.0: (1 + t / offset) ** -power,
    "exponential": lambda t, spent, budget, rate=0.9: rate**t,
    "cosine": lambda t, spent, budget: (1 + math.cos(math.pi * min(spent, budget) / budget)) / 2,
}


@dataclass(frozen=True)
class Schedule:
    name: str = "constant"
    keys: tuple[tuple[str, float], ...] = ()

    def share(self, epoch: int, spent: float, budget: float) -> float:
        return SCHEDULES[self.name](epoch, spent, budget, **dict(self.keys))


def make_schedule(given: str | Mapping[str, Any] | Schedule) -> Schedule:
    """Take a name, or a mapping with `name` and the schedule's own keys."""
    if isinstance(given, Schedule):
        return given
    keys: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = str(keys.pop("name", None))
    if name not in SCHEDULES:
        raise unknown_choice("schedule", name, SCHEDULES)
    allowed = list(inspect.signature(SCHEDULES[name]).parameters)[3:]
    for key, value in keys.items():
        if key not in allowed:
            raise InputError(
                f"schedule={name} has no key '{key}'. It takes {' and '.join(allowed) or 'none'}."
            )
        keys[key] = require_number(f"schedule.{key}", value, positive=key != "power")
    if keys.get("rate", 1) > 1:
        raise InputError(f"schedule.rate must be at most 1, not {keys['rate']}.")
    return Schedule(name, tuple(keys.items()))

"""A minimiser, or the reason why none is known."""

from dataclasses import dataclass

from shufflevr.arrays import Vector


@dataclass(frozen=True, eq=False)
class Optimum:
    """A minimiser, its loss, and the smooth part's gradient there, which certifies it."""

    weights: Vector
    loss: float
    gradient: Vector


class NoOptimum(Exception):
    """The problem has no optimum that can be certified. The message says why."""

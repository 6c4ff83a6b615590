"""The non-smooth part h of an objective P(w) = mean of f_i(w) + h(w): penalties and constraints."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, require_count, require_number
from shufflevr.support.inputs.numbers import finite, numbers

__all__ = ["L1", "Ball", "Box", "GroupL1"]

_ROUNDING = 1e-12
_TINY = 1e-300


class ProximalTerm(ABC):
    """A non-smooth term h of the objective. Subclass it, and write `value` and `prox`.

    Pass an instance to a problem as `term`.

    Attributes:
        convex: True. Set it to False if h is not convex.

    Examples:
        >>> class NonNegative(shufflevr.ProximalTerm):
        ...     def value(self, w):
        ...         return 0.0 if w.min() >= 0 else np.inf
        ...
        ...     def prox(self, w, lr):
        ...         return np.maximum(w, 0.0)
        >>> problem = shufflevr.Logistic(X, y, term=NonNegative())
        >>> bool(shufflevr.solve(problem, "saga").weights.min() >= 0)
        True
    """

    convex: bool = True

    @abstractmethod
    def value(self, w: Vector) -> float:
        """Return h(w). A constraint's value is 0 inside its set, and infinite outside.

        Examples:
            >>> shufflevr.terms.Ball(1.0).value(np.array([3.0, 4.0]))
            inf
        """

    @abstractmethod
    def prox(self, w: Vector, lr: float) -> Vector:
        """Return the u that minimises lr h(u) + |u - w|^2 / 2. For a constraint, it projects.

        Examples:
            >>> shufflevr.terms.L1(1.0).prox(np.array([3.0, -4.0]), 0.5)
            array([ 2.5, -3.5])
        """

    def _for_size(self, d: int) -> ProximalTerm:
        """Return the same term, in its fastest form for d weights. Or refuse that size."""
        return self


@dataclass(frozen=True, eq=False)
class L1(ProximalTerm):
    """The lasso's penalty, h(w) = strength |w|_1. `l1=s` in a problem is short for `term=L1(s)`.

    Args:
        strength: A number of 0 or more.

    Examples:
        >>> shufflevr.terms.L1(0.5).prox(np.array([2.0, 0.25]), 1.0)
        array([1.5, 0. ])
    """

    strength: float

    def __post_init__(self) -> None:
        vars(self)["strength"] = require_number("strength", self.strength)

    def value(self, w: Vector) -> float:
        return float(self.strength * np.abs(w).sum())

    def prox(self, w: Vector, lr: float) -> Vector:
        return np.sign(w) * np.maximum(np.abs(w) - lr * self.strength, 0.0)


@dataclass(frozen=True, eq=False)
class GroupL1(ProximalTerm):
    """The group lasso's penalty: h(w) = strength times the sum of the groups' Euclidean lengths.

    Args:
        strength: A number of 0 or more.
        groups: Each weight's group number, or the size of consecutive groups. For `Multinomial`,
            the number of classes makes each feature a group.

    Examples:
        >>> shufflevr.terms.GroupL1(1.0, groups=2).value(np.array([3.0, 4.0, 0.0, 1.0]))
        6.0
    """

    strength: float
    groups: int | ArrayLike

    def __post_init__(self) -> None:
        size, own = None, None
        if isinstance(self.groups, Integral):
            size = require_count("groups", self.groups, 1)
        else:
            given = finite("groups", numbers("groups", self.groups))
            if given.ndim != 1 or (given % 1 != 0).any():
                raise InputError("groups must be a size, or a whole number for each weight.")
            own = np.unique(given, return_inverse=True)[1].astype(np.int64)
        strength = require_number("strength", self.strength)
        vars(self).update(strength=strength, _size=size, _numbers=own)

    def _group_of_each(self: Any, d: int) -> Any:
        if self._size is None:
            return self._numbers
        return np.arange(d) // self._size

    def value(self, w: Vector) -> float:
        lengths = np.sqrt(np.bincount(self._group_of_each(len(w)), weights=w * w))
        return float(self.strength * lengths.sum())

    def prox(self, w: Vector, lr: float) -> Vector:
        groups = self._group_of_each(len(w))
        lengths = np.sqrt(np.bincount(groups, weights=w * w))
        shares = np.maximum(lengths - lr * self.strength, 0.0) / np.maximum(lengths, _TINY)
        return w * shares[groups]

    def _for_size(self, d: int) -> ProximalTerm:
        groups, size = self._group_of_each(d), vars(self)["_size"]
        if len(groups) != d:
            raise InputError(f"groups has {len(groups):,} entries, for {d:,} weights. Mend it.")
        if size and d % size:
            raise InputError(
                f"{d:,} weights do not divide into groups of {size}. Give each its group's number."
            )
        return GroupL1(self.strength, groups) if type(self) is GroupL1 else self


@dataclass(frozen=True, eq=False)
class Box(ProximalTerm):
    """The constraint lower <= w <= upper, entry by entry.

    Args:
        lower: A number, or one for each weight. The default is minus infinity, as is None.
        upper: A number, or one for each weight. The default is infinity, as is None.

    Examples:
        >>> shufflevr.terms.Box(0, np.inf).prox(np.array([-1.0, 2.0]), 1.0)
        array([0., 2.])
    """

    lower: float | ArrayLike | None = -math.inf
    upper: float | ArrayLike | None = math.inf

    def __post_init__(self) -> None:
        lower, upper = _bound("lower", self.lower, -math.inf), _bound("upper", self.upper, math.inf)
        if np.ndim(lower) and np.ndim(upper) and len(lower) != len(upper):
            raise InputError("lower and upper must have one length, or be single numbers.")
        if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
            raise InputError("The box is empty, or a bound is NaN. Keep lower at or below upper.")
        vars(self).update(lower=lower, upper=upper)

    def value(self: Any, w: Vector) -> float:
        return 0.0 if np.all((self.lower <= w) & (w <= self.upper)) else math.inf

    def prox(self: Any, w: Vector, lr: float) -> Vector:
        return np.clip(w, self.lower, self.upper)

    def _for_size(self: Any, d: int) -> ProximalTerm:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if np.ndim(bound) and len(bound) != d:
                raise InputError(f"{name} has {len(bound):,} entries, for {d:,} weights. Mend it.")
        return self


def _bound(name: str, given: Any, unbounded: float) -> Any:
    if isinstance(given, list | tuple):
        given = [unbounded if entry is None else entry for entry in given]
    bound = np.array(numbers(name, unbounded if given is None else given), float)
    if bound.ndim > 1:
        raise InputError(f"{name} must be a number, or a flat array with one for each weight.")
    bound.flags.writeable = False
    return bound if bound.ndim else float(bound)


@dataclass(frozen=True, eq=False)
class Ball(ProximalTerm):
    """The constraint |w| <= radius, in the Euclidean norm.

    Args:
        radius: The largest length that the weights may have: a number of 0 or more.

    Examples:
        >>> shufflevr.terms.Ball(1.0).prox(np.array([3.0, 4.0]), 1.0)
        array([0.6, 0.8])
    """

    radius: float

    def __post_init__(self) -> None:
        vars(self)["radius"] = require_number("radius", self.radius)

    def value(self, w: Vector) -> float:
        return 0.0 if np.linalg.norm(w) <= self.radius * (1 + _ROUNDING) else math.inf

    def prox(self, w: Vector, lr: float) -> Vector:
        length = np.linalg.norm(w)
        if length == np.inf:  # the squares have overflowed
            shrunk = w / np.abs(w).max()
            return shrunk * (self.radius / np.linalg.norm(shrunk))
        return w * (self.radius / length if length > self.radius else 1.0)

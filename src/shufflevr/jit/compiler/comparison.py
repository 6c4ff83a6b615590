"""Tell a fault from rounding, when a compiled and an interpreted epoch end apart."""

import math
from collections.abc import Iterable
from enum import Enum
from typing import Any

import numpy as np

from shufflevr.jit.compiler.state import State

ITERATE = "the iterate"
_TOLERANCE = 1e-12  # of a value's own size: sums and functions such as exp may round otherwise
_REMAINDER = 1e-15  # of the iterate's size: a value may be only what a subtraction left over
_PERTURBATION_ALLOWANCE = 1e3  # rounding differs in every update, and a perturbation in the first
_TOO_UNSTABLE = 1e-9  # where rounding has grown past this, it could hide a fault


class Verdict(Enum):
    AGREE = "agree"
    UNSURE = "rounding grew too large to tell"
    DIFFER = "differ"


def compare(found: State, expected: State, perturbed: Iterable[State]) -> tuple[Verdict, list[str]]:
    """Return the verdict, and the names of the values that differ.

    `perturbed` are compiled outcomes from starts that differ only in their last bits. A difference
    that such a perturbation can also cause is put down to rounding.
    """
    size = _size(expected[ITERATE])
    differences = {
        name: _difference(found.get(name), expected.get(name)) for name in {*found, *expected}
    }
    apart = {
        name
        for name, difference in differences.items()
        if difference > _TOLERANCE * _size(expected.get(name)) + _REMAINDER * size
    }
    for other in perturbed if apart else ():
        apart = {
            n
            for n in apart
            if differences[n] > _PERTURBATION_ALLOWANCE * _difference(found.get(n), other.get(n))
        }
        if not apart:
            break
    if apart:
        return Verdict.DIFFER, sorted(apart)
    is_finite = np.isfinite(np.asarray(expected[ITERATE], float)).all()
    is_conclusive = is_finite and differences[ITERATE] <= _TOO_UNSTABLE * size
    return Verdict.AGREE if is_conclusive else Verdict.UNSURE, []


def _size(value: Any) -> float:
    """Return the largest finite float in a value. Whole numbers must agree exactly."""
    if isinstance(value, list | tuple):
        return max(map(_size, value), default=0.0)
    array = np.asarray(value)
    return float(np.abs(array[np.isfinite(array)]).max(initial=0)) if array.dtype == float else 0.0


def _difference(a: Any, b: Any) -> float:
    """Return the largest difference, which is infinite between values of different shapes."""
    if isinstance(a, np.random.Generator) and isinstance(b, np.random.Generator):
        return 0.0 if str(a.bit_generator.state) == str(b.bit_generator.state) else math.inf
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return max(map(_difference, a, b), default=0.0) if len(a) == len(b) else math.inf
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape:
        return math.inf
    if a.dtype.kind not in "bif" or b.dtype.kind not in "bif":
        return 0.0 if np.array_equal(a, b) else math.inf
    unequal = (a != b) & ~(np.isnan(a) & np.isnan(b))
    differences = np.abs(a[unequal].astype(float) - b[unequal])
    return float(np.nan_to_num(differences, nan=math.inf, posinf=math.inf).max(initial=0.0))

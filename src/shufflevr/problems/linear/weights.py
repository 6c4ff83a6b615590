"""Row weights, from `sample_weight` and `class_weight`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from shufflevr.problems.linear.matrix import read_only
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, require_number
from shufflevr.support.inputs.numbers import vector

ClassWeight = str | Mapping[Any, float] | None


def row_weights(
    labels: Vector, classes: Sequence[int] | None, sample_weight: Any, class_weight: ClassWeight
) -> Vector | None:
    """Return weights with a mean of 1, or None if none are given. A regression has no `classes`."""
    if sample_weight is None and class_weight is None:
        return None
    weights = np.ones(len(labels))
    if sample_weight is not None:
        weights = vector("sample_weight", sample_weight, len(labels), "rows of X")
        if (weights < 0).any():
            k = int(np.argmax(weights < 0))
            raise InputError(f"sample_weight[{k}] is {weights[k]:g}. No weight may be negative.")
        weights = _with_a_mean_of_1(weights, "sample_weight")
    if class_weight is not None:
        if classes is None:
            raise InputError("A regression has no classes for class_weight. Use sample_weight.")
        numbers = np.searchsorted(classes, labels)
        totals = np.bincount(numbers, weights, len(classes)).astype(float)
        factors = _of_each_class(class_weight, classes, totals)
        weights = _with_a_mean_of_1(
            weights * (factors / (factors.max() or 1))[numbers], "class_weight"
        )
    return read_only(weights)


def _with_a_mean_of_1(weights: Vector, name: str) -> Vector:
    if not weights.any():
        raise InputError(f"{name} gives every row a weight of 0. Give some a larger one.")
    shares = weights / weights.max()  # their sum cannot overflow
    return shares / shares.mean()


def _of_each_class(given: ClassWeight, classes: Sequence[int], totals: Vector) -> Vector:
    if isinstance(given, str) and given == "balanced":
        return np.divide(totals[totals > 0].min(), totals, out=0 * totals, where=totals > 0)
    if not isinstance(given, Mapping):
        raise InputError(
            f"class_weight must be 'balanced', or a dict such as {{1: 5}}, not {given!r:.40}."
        )
    factors = np.ones(len(classes))
    for key, weight in given.items():
        label = key
        with suppress(TypeError, ValueError):  # a stored config has its keys as text
            label = float(key)
        if label not in classes:
            choices = "-1 and 1" if classes[0] < 0 else f"0 to {classes[-1]}"
            raise InputError(f"class_weight names the class {key!r}. The classes are {choices}.")
        factors[classes.index(label)] = require_number(f"class_weight[{key!r}]", weight)
    return factors

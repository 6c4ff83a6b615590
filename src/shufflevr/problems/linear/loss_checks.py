"""Hold a user's loss to what its class says of it, on many margins for each of some labels."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError

_MOST_LABELS = 7
_FAR = np.geomspace(1e-3, 1e3, 37)
# Nearest to 0 first, so that a message names a plain margin.
_OFFSETS = np.array(sorted({*np.linspace(-5, 5, 161), *_FAR, *-_FAR}, key=abs))
_EXTREME = np.array([1e-300, 1e6, 1e12, 1e150, math.inf])
_DIFFERENCE, _TOLERANCE, _ROUNDING = 1e-6, 1e-6, 1e-15


def samples(labels: Vector, own_margins: Vector) -> Iterator[tuple[Vector, float]]:
    """Yield margins to try, with a label. They lie round 0, round the label, and as in the data."""
    for label in np.unique(np.quantile(labels, np.linspace(0, 1, _MOST_LABELS), method="lower")):
        yield np.concatenate([_OFFSETS, label + _OFFSETS, own_margins]), float(label)


def _values(function: Callable[[float, float], Any], margins: Vector, label: float) -> Vector:
    def value(margin: float) -> float:
        try:
            answer = function(margin, label)
        except (ArithmeticError, ValueError):  # it may overflow far out
            return math.nan
        if answer is None:
            raise InputError(f"{function.__name__} returns None at margin {margin:g}. Mend it.")
        return float(answer)

    with np.errstate(all="ignore"):
        return np.array([value(margin) for margin in margins.tolist()])


@np.errstate(all="ignore")
def check_loss(problem: Any, margins: Vector, label: float) -> None:
    name = type(problem).__name__
    slopes, losses = (_values(f, margins, label) for f in (problem.row_slope, problem.row_loss))
    if not math.isfinite(slopes[0] + losses[0]):
        raise InputError(f"{name} is not finite at margin 0 and label {label:g}, where runs start.")
    slack = _TOLERANCE * (np.abs(slopes) + np.nanmedian(np.abs(slopes)) + abs(slopes[0]))

    # At a kink the differences to the left and to the right part, and any slope between will do.
    h = np.maximum(_DIFFERENCE, _DIFFERENCE**2 * 100 * np.abs(margins))
    left, right = (
        (_values(problem.row_loss, other, label) - losses) / (other - margins)
        for other in (margins - h, margins + h)
    )
    derivatives = (left + right) / 2
    allowed = np.abs(right - left) + slack + _ROUNDING * (np.abs(losses) + 1) / h
    if (wrong := np.abs(slopes - derivatives) > allowed).any():
        k = wrong.argmax()
        raise InputError(
            f"{name}.row_slope is not the derivative of row_loss: at margin {margins[k]:g} and "
            f"label {label:g} it gives {slopes[k]:.6g}, where the loss has the slope "
            f"{derivatives[k]:.6g}. Mend one of them."
        )

    rising = np.argsort(margins)
    at, gaps, changes = margins[rising], np.diff(margins[rising]), np.diff(slopes[rising])
    slack = slack[rising][1:]
    if problem.convex and (falling := changes < -slack).any():
        k = falling.argmax()
        raise InputError(
            f"{name} is not convex: at label {label:g} its slope falls after margin {at[k]:g}. "
            "Set convex = False."
        )
    if problem.curvature is not None:
        too_steep = np.abs(changes) > problem.curvature * gaps + slack
        if too_steep.any():
            rates = np.where(too_steep, np.abs(changes) / gaps, 0)
            raise InputError(
                f"{name}.curvature is {problem.curvature:g}, but at margin {at[rates.argmax()]:g} "
                f"and label {label:g} the slope changes at a rate of {rates.max():.4g}. "
                "Raise it, or set it to None."
            )


def first_difference(written: Any, compiled: Any, margins: Vector, label: float) -> float | None:
    """Return a margin at which compiled code does not give the interpreter's answer."""
    margins = np.concatenate([margins, _EXTREME, -_EXTREME])
    expected = _values(written, margins, label)
    margins, expected = margins[~np.isnan(expected)], expected[~np.isnan(expected)]
    with np.errstate(all="ignore"):
        agree = np.isclose(_values(compiled, margins, label), expected, rtol=1e-12, atol=1e-13)
    return None if agree.all() else float(margins[~agree][0])

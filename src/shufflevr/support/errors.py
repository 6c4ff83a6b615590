"""A user's mistake, and the checks that several layers share."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The `ValueError` for bad input. Its message names the cause and the fix.

    The commands show it without a traceback.

    Attributes:
        result: If it ended a run, a `Result` with the epochs that were done. Otherwise None.

    Examples:
        >>> try:
        ...     shufflevr.solve(problem, epochs=-1)
        ... except shufflevr.InputError as error:
        ...     print(error)
        epochs must be a whole number of 0 or more, not -1.
    """

    result: Any = None  # the epochs that were done, if it ended a run


class ShufflevrWarning(UserWarning):
    """The class of every warning that the Python API gives.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=shufflevr.ShufflevrWarning):
        ...     shufflevr.solve(problem, "gd", lr=1000.0).status
        'diverged'
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or nothing."""
    names = list(choices)
    if word == "sag" and "iag" in names:
        return " SAG is the method iag with the sampler iid."
    nearest = [f"rr_{word}"] if f"rr_{word}" in names else difflib.get_close_matches(word, names, 1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def unknown_choice(what: str, word: str, choices: Iterable[str]) -> InputError:
    names = sorted(choices)
    return InputError(
        f"Unknown {what} '{word}'.{suggest(word, names)} Choose from: {', '.join(names)}."
    )


def require_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return `value` if it is a finite number that is not negative (or is positive)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 if positive else number >= 0):
            return number
    wanted = "above 0" if positive else "of 0 or more"
    raise InputError(f"{name} must be a finite number {wanted}, not {value!r:.60}.")


def require_count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise InputError(f"{name} must be a whole number of {minimum} or more, not {value!r}.")


def require_fraction(name: str, value: object) -> float:
    if (number := require_number(name, value)) >= 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value!r}.")
    return number

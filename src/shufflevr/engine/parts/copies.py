"""Each run works on its own copy of a user's method, sampler, schedule and measures."""

import copy
import pickle
from typing import Any, TypeVar

from shufflevr.support.errors import InputError

Part = TypeVar("Part")
_CANNOT_COPY = (TypeError, copy.Error, pickle.PicklingError)


def own_copy(part: Part, where_instead: str = "when it is first called") -> Part:
    """Return a deep copy. If an attribute has none, advise making it `where_instead`."""
    try:
        return copy.deepcopy(part)
    except _CANNOT_COPY as error:
        if isinstance(part, dict):  # of parts, one of which is to blame
            for each in part.values():
                own_copy(each, where_instead)
        attributes = getattr(part, "__dict__", {})
        name = next((name for name, value in attributes.items() if not _has_a_copy(value)), None)
        what = f"self.{name}, a {type(attributes[name]).__name__}," if name else f"it ({error})"
        raise InputError(
            f"Each run needs its own copy of {type(part).__name__}, and {what} cannot be copied. "
            f"Make that {where_instead}."
        ) from None


def _has_a_copy(value: Any) -> bool:
    try:
        copy.deepcopy(value)
    except _CANNOT_COPY:
        return False
    return True

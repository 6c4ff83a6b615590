"""Telling a user's function from ours."""

from collections.abc import Iterable


def has_replaced(thing: object, names: Iterable[str]) -> bool:
    """Tell whether a user's function stands in for one of these methods of ours."""
    for name in names:
        home = getattr(getattr(thing, name), "__globals__", {}).get("__name__", "")
        if name in vars(thing) or not home.startswith("shufflevr."):
            return True
    return False

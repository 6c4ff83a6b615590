"""Telling the user's code from this package's, and what the user's classes override."""

import inspect
from collections.abc import Iterable
from typing import Any

from shufflevr.support.errors import InputError


def is_package_name(dotted_name: str) -> bool:
    """Tell whether a module's name, or a config's `_target_`, lies in this package."""
    return dotted_name.startswith("shufflevr.")


def is_package_code(class_or_function: Any) -> bool:
    """Tell whether this package defines it. A user's wrapper of our function is the user's."""
    if namespace := getattr(class_or_function, "__globals__", None):
        return is_package_name(namespace.get("__name__", ""))
    return inspect.isclass(class_or_function) and is_package_name(class_or_function.__module__)


def is_overridden(instance: object, names: Iterable[str]) -> bool:
    """Tell whether the user has replaced any of these methods, on the class or on the instance."""
    return any(
        name in vars(instance) or not is_package_code(getattr(instance, name)) for name in names
    )


def user_members(kind: type) -> set[str]:
    """Return the names that a class and its bases define outside this package."""
    return {name for base in kind.__mro__ if not is_package_code(base) for name in vars(base)}


def package_parent(kind: type) -> Any:
    """Return the class itself, or its nearest base class, that this package defines."""
    return next(filter(is_package_code, kind.__mro__))


def takes(function: Any, count: int) -> bool:
    """Tell whether it is a function that can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature to tell by
        pass
    return True


def reserved_name(owner: object, name: str, meaning: str) -> InputError:
    """Return the error for a class that uses one of our names for something else."""
    return InputError(f"{type(owner).__name__}.{name} is reserved for {meaning}. Rename yours.")

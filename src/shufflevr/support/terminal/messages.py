"""Warnings and advice, in the form that fits the caller: a Python program, or a command."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from shufflevr.support.errors import ShufflevrWarning
from shufflevr.support.overrides import is_package_name
from shufflevr.support.terminal.progress import tell

# What a Python program does in place of an override that is no argument of its call.
_IN_PYTHON = {
    ("dataset.normalize", "standardize"): "standardising the columns of X",
    ("dataset.normalize", "rows"): "scaling the rows of X to unit length",
    ("problem.lam", "L/n"): 'lam="L/n" in the problem',
    ("mode", "exact"): "m=None",
}
_ARGUMENTS = {"algo": "method", "dataset.test_fraction": "the argument test"}
_running_commands: list[None] = []


@contextmanager
def as_a_command() -> Iterator[None]:
    """Within the block, print warnings and write advice as overrides of the command line."""
    _running_commands.append(None)
    try:
        yield
    finally:
        _running_commands.pop()


def key_name(key: str) -> str:
    """Return a key of the command line as the caller knows it: `report.x`, or in Python `x`."""
    return key if _running_commands else _ARGUMENTS.get(key, key.rpartition(".")[2])


def setting(key: str, value: str | float) -> str:
    """Return how the caller sets a key: `lr=auto`, or in Python `lr="auto"`."""
    if _running_commands:
        return f"{key}={str(value).lower() if isinstance(value, bool) else value}"
    literal = f'"{value}"' if isinstance(value, str) else value
    return _IN_PYTHON.get((key, str(value)), f"{key_name(key)}={literal}")


def warn(message: str, *, once: bool = False) -> None:
    """Print a warning, or give a ShufflevrWarning, which Python itself shows only once."""
    if _running_commands:
        (_tell_once if once else tell)(f"Warning: {message}")
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _is_library_code(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ShufflevrWarning, stacklevel=level)


def _is_library_code(module: str) -> bool:
    return is_package_name(module) or module == "contextlib"


_tell_once = cache(tell)

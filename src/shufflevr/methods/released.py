"""A subclass that was written before one of our names existed may use it for something else."""

import inspect
from typing import Any


def takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True

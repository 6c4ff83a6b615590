"""Which listed operation a Python function, such as `np.sum`, stands for."""

import builtins
import math
import sys
from functools import cache, reduce
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from shufflevr.jit.compiler import listed  # noqa: F401 - it fills the tables
from shufflevr.jit.compiler.forms import ENTRYWISE, FORMS

_ROOTS = SimpleNamespace(**vars(builtins), np=np, math=math)
_LIBRARIES = ("numpy", "scipy", "sklearn", "torch", "pandas", *sys.stdlib_module_names)
# As the dtype of a new array.
DTYPES: dict[Any, Any] = {
    **dict.fromkeys((float, np.float64), np.float64),
    **dict.fromkeys((int, np.int64), np.int64),
    **dict.fromkeys((bool, np.bool_), np.bool_),
}


@cache
def _functions() -> list[tuple[Any, str]]:
    names = [name for name in (*FORMS, *ENTRYWISE) if name.replace(".", "_").isidentifier()]
    functions = [name for name in names if not name.startswith(".") and name != "not"]
    return [(reduce(getattr, name.split("."), _ROOTS), name) for name in functions]


def listed_operation(function: Any) -> str | None:
    return next((name for static, name in _functions() if static is function), None)


def is_listed(operation: str) -> bool:
    return operation in FORMS or operation in ENTRYWISE


def is_users_function(value: Any) -> bool:
    """Tell whether it is Python code that can be translated in its turn."""
    if not isinstance(value, FunctionType):
        return False
    file = value.__code__.co_filename
    library = sys.modules.get(str(value.__module__).partition(".")[0])
    is_named_as_one = library is not None and library.__name__ in _LIBRARIES
    return not (is_named_as_one and file.startswith((sys.base_prefix, sys.prefix, "<frozen")))

"""What NumPy does to each entry of an array. None of it raises, as in NumPy."""

import math
from typing import Any

import numpy as np

from shufflevr.jit.compiler.forms import ENTRYWISE, allow


def _allow(operations: str, entries: str, version: Any) -> None:
    allow(operations, entries, version, ENTRYWISE)
    # NumPy's functions take single numbers too. On those, the operators are Python's.
    allow(" ".join(name for name in operations.split() if name.startswith("np.")), entries, version)


for _operations, _function in {
    "+ np.add": np.add,
    "- np.subtract": np.subtract,
    "* np.multiply": np.multiply,
    "/ np.divide": np.divide,
}.items():
    _allow(_operations, "number scalar", _function)
    _allow(_operations, "bool number", _function)

for _operations, _function in {
    "< np.less": np.less,
    "<= np.less_equal": np.less_equal,
    "> np.greater": np.greater,
    ">= np.greater_equal": np.greater_equal,
    "== np.equal": np.equal,
    "!= np.not_equal": np.not_equal,
    "np.maximum": np.maximum,
    "np.minimum": np.minimum,
}.items():
    _allow(_operations, "number number", _function)

for _name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tanh"):
    _allow(f"np.{_name}", "number", getattr(np, _name))
for _name in ("floor", "ceil", "isnan", "isinf", "isfinite"):
    _allow(f"np.{_name}", "float", getattr(np, _name))
_allow("np.sign", "number", np.sign)
_allow("np.square", "number", np.square)
_allow("-x np.negative", "number", np.negative)
_allow("abs np.abs", "number", np.abs)
_allow("& np.logical_and", "bool bool", np.logical_and)
_allow("| np.logical_or", "bool bool", np.logical_or)
_allow("~x np.logical_not", "bool", np.logical_not)
_allow("np.logaddexp", "number number", np.logaddexp)
allow("%", "int int", np.remainder, ENTRYWISE)


def _power(base: float, exponent: float) -> float:
    return math.pow(float(base), float(exponent))


def _where(condition: bool, a: Any, b: Any) -> Any:
    if condition:
        return a
    return b


_allow("** np.power", "float number", _power)
_allow("** np.power", "int float", _power)
_allow("np.where", "bool number number", _where)
_allow("np.clip", "float number number", lambda x, a, b: np.minimum(np.maximum(x, a), b))
_allow("np.clip", "float number None", lambda x, a, b: np.maximum(x, a))
_allow("np.clip", "float None number", lambda x, a, b: np.minimum(x, b))

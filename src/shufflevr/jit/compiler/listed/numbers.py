"""Python's arithmetic on single numbers, and the `math` module."""

import math
import operator
from typing import Any

import numpy as np

from shufflevr.jit.compiler.forms import allow, compiled, listed
from shufflevr.jit.compiler.kinds import INTEGER_LIMIT


@compiled
def _require_exact(size: float) -> None:
    if not abs(size) < INTEGER_LIMIT:
        raise OverflowError


def _allow_arithmetic(sign: str, function: Any) -> None:
    allow(sign, "float scalar", function)
    allow(sign, "int|bool float", function)

    # Not two bools: Python adds them up, where NumPy's stay a bool.
    @listed(sign, "int int|bool", "bool int")
    def on_whole_numbers(a: int, b: int) -> int:
        _require_exact(function(np.float64(a), np.float64(b)))
        return function(np.int64(a), np.int64(b))


for _sign, _function in (("+", operator.add), ("-", operator.sub), ("*", operator.mul)):
    _allow_arithmetic(_sign, _function)

allow("/", "scalar number", operator.truediv)
allow("//", "number number", operator.floordiv)
allow("%", "number number", operator.mod)
allow("-x", "number", operator.neg)
allow("+x", "number", operator.pos)
allow("abs", "number", abs)
for _sign, _function in (("&", operator.and_), ("|", operator.or_), ("^", operator.xor)):
    allow(_sign, "bool bool", _function)
    allow(_sign, "int int", _function)
for _sign, _name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items():
    allow(_sign, "scalar scalar", getattr(operator, _name))


@listed("** pow", "int int")
def _whole_power(base: int, exponent: int) -> int:
    if exponent < 0:  # Python's answer is a float
        raise ValueError
    _require_exact(math.pow(float(base), float(exponent)))
    return base**exponent


@listed("** pow", "float number", "int float")
@listed("math.pow", "number number")
def _power(base: float, exponent: float) -> float:
    result = math.pow(float(base), float(exponent))
    # Python raises or turns complex here, while NumPy's floats give infinity or NaN.
    if not math.isfinite(result) and math.isfinite(base) and math.isfinite(exponent):
        raise OverflowError
    return result


def _allow_function(name: str) -> None:
    function = getattr(math, name)

    @listed(f"math.{name}", "number")
    def checked(x: float) -> float:
        result = function(float(x))
        outside_domain = math.isnan(result) and not math.isnan(x)
        if outside_domain or (math.isinf(result) and math.isfinite(x)):
            raise ValueError
        return result


def _allow_rounding(operations: str, function: Any) -> None:
    @listed(operations, "number")
    def checked(x: float) -> int:
        _require_exact(float(x))
        return function(float(x))


for _name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tanh"):
    _allow_function(_name)
_allow_function("fabs")
_allow_rounding("int np.int64", int)
_allow_rounding("round", round)
_allow_rounding("math.floor", math.floor)
_allow_rounding("math.ceil", math.ceil)
allow("int", "bool", lambda x: 1 if x else 0)
allow("float np.float64", "scalar", lambda x: x * 1.0)
allow("bool", "scalar", bool)
allow("not", "scalar", lambda x: not x)
allow("bool", "None", lambda x: False)
allow("not", "None", lambda x: True)
allow("math.isnan", "float", math.isnan)
allow("math.isinf", "float", math.isinf)
allow("math.isfinite", "float", math.isfinite)
allow("math.copysign", "number number", lambda a, b: math.copysign(float(a), float(b)))


# With a NaN, Python's min and max keep their first argument.
@listed("min", "number number")
def _least(a: Any, b: Any) -> Any:
    if b < a:
        return b
    return a


@listed("max", "number number")
def _greatest(a: Any, b: Any) -> Any:
    if b > a:
        return b
    return a


def _allow_extreme(name: str, of_two: Any) -> None:
    allow(name, "number number number", lambda a, b, c: of_two(of_two(a, b), c))

    @listed(name, "[float]|[int]|vector|indices")
    def of_many(items: Any) -> Any:
        found = items[0]
        for item in items:
            found = of_two(found, item)
        return found


_allow_extreme("min", _least)
_allow_extreme("max", _greatest)

"""Values such as 0.5/L and 1/n. They are parsed, and never passed to eval."""

import ast
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from shufflevr.support.errors import InputError, require_number

_LONGEST = 200
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _walk(node: ast.expr, leaf: Callable[[Any], Any], apply: Callable[..., Any]) -> Any:
    match node:
        case ast.Constant(value) if type(value) in (int, float):
            return leaf(value)
        case ast.Name(name):
            return leaf(name)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            function, operands = _OPERATORS[type(sign)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            function, operands = _OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name("sqrt" | "log" as name), [operand], []):
            function, operands = getattr(math, name), [operand]
        case _:
            raise SyntaxError
    return apply(function, *(_walk(operand, leaf, apply) for operand in operands))


def _parse(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise SyntaxError
    return ast.parse(text.strip().replace("^", "**"), mode="eval").body


def names_in(key: str, text: str, allowed: Iterable[str]) -> set[str]:
    """Return the names that an expression uses, or refuse it. This needs no data."""
    leaves: list[Any] = []
    try:
        _walk(_parse(text), leaves.append, lambda *_: None)
        if (names := {leaf for leaf in leaves if isinstance(leaf, str)}) <= set(allowed):
            return names
    except (SyntaxError, ValueError):
        pass
    raise InputError(
        f"{key} must be a finite number, or arithmetic on numbers, {', '.join(allowed)}, sqrt "
        f"and log such as 1/n, not {text[:_LONGEST]!r}."
    )


def evaluate(key: str, value: Any, *, positive: bool = False, **variables: float | None) -> float:
    """Return a number as it is, or the value of an expression in the `variables` names."""
    if not isinstance(value, str):
        return require_number(key, value, positive=positive)
    if unknown := [name for name in names_in(key, value, variables) if variables[name] is None]:
        raise InputError(f"{key}={value}: this problem has no known {unknown[0]}. Give a number.")
    values: dict[Any, Any] = variables
    try:
        number = _walk(_parse(value), lambda leaf: float(values.get(leaf, leaf)), operator.call)
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{key}={value} cannot be worked out ({error}). Mend it.") from None
    return require_number(f"{key}={value}", number, positive=positive)

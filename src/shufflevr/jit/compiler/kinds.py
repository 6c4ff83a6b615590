"""The kinds of value that compiled code holds, and their types in Numba."""

from functools import reduce
from typing import Any

import numba
import numpy as np
from numba import types

from shufflevr.jit.compiler.numba_internals import cpu_target

# Every whole number stays below this, so it neither overflows nor rounds when it meets a float.
INTEGER_LIMIT = 2**53

VECTOR, INDICES = types.float64[::1], types.int64[::1]
_NUMBERS = {types.boolean: "bool", types.int64: "int", types.float64: "float"}
_ARRAYS = {
    (types.float64, 1): "vector",
    (types.int64, 1): "indices",
    (types.boolean, 1): "mask",
    (types.float64, 2): "matrix",
    (types.int64, 0): "boxed",  # np.asarray of one row's number
}
_OTHERS = {
    types.NoneType: "None",
    types.UnicodeType: "text",
    types.SliceType: "slice",
    types.RangeType: "range",
    types.IteratorType: "iterator",
    types.NumberClass: "dtype",
    types.NumPyRandomGeneratorType: "rng",
}
UNKNOWN = "other"


def present(numba_type: Any) -> Any:
    """Return the type of a value that may be None, when it is not."""
    return numba_type.type if isinstance(numba_type, types.Optional) else numba_type


def value_kind(numba_type: Any) -> str:
    """Return a word such as "vector", or "[vector]" for a list and "(int,int)" for a tuple."""
    plain = types.unliteral(present(numba_type))
    if hasattr(plain, "kind"):  # one of this package's types
        return str(plain.kind)
    if isinstance(plain, types.Array):
        return _ARRAYS.get((plain.dtype, plain.ndim), UNKNOWN)
    if isinstance(plain, types.List):
        return f"[{value_kind(plain.dtype)}]"
    if isinstance(plain, types.BaseAnonymousTuple):
        return f"({','.join(map(value_kind, plain))})"
    others = (kind for base, kind in _OTHERS.items() if isinstance(plain, base))
    return _NUMBERS.get(plain) or next(others, UNKNOWN)


def numba_type(value: Any, *, nested: bool = False) -> Any:
    """Return the type under which compiled code can hold a Python value, or None."""
    if type(value) is list and not nested:
        item = unified([numba_type(item, nested=True) for item in value] or [types.undefined])
        return None if item is None or isinstance(item, types.Optional) else types.List(item)
    if type(value) is tuple:
        items = [numba_type(item, nested=True) for item in value]
        return None if None in items else types.BaseTuple.from_types(items)
    if type(value) in (int, np.int64):
        return types.int64 if abs(int(value)) < INTEGER_LIMIT else None
    if type(value) is np.ndarray:
        is_plain = value.dtype in (np.float64, np.int64, np.bool_) and value.flags.aligned
        return (
            numba.typeof(value) if is_plain and value_kind(numba.typeof(value)) != UNKNOWN else None
        )
    if type(value) in (bool, np.bool_, float, np.float64, str, type(None), np.random.Generator):
        return numba.typeof(value)
    return None


def unified(numba_types: list[Any]) -> Any:
    """Return the narrowest type that holds them all, or None."""
    if None in numba_types:
        return None
    unify = cpu_target.typing_context.unify_pairs
    return reduce(lambda a, b: None if a is None else unify(a, b), numba_types)


def describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {value.ndim}-dimensional array of {value.dtype}"
    if type(value) is int:
        return "a whole number of 2^53 or more"
    return f"a {type(value).__name__}"

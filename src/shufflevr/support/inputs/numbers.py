"""The one check of every array that a program hands in: X, y, a start and an optimum's weights."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.support.arrays import Vector, chunks
from shufflevr.support.errors import InputError

_FILL_IN = "Fill it in, or remove its row."


def column_names(given: Any) -> list[str] | None:
    return [str(name) for name in given.columns] if _is_pandas(given, "DataFrame") else None


def _is_pandas(given: Any, kind: str) -> bool:
    return isinstance(given, getattr(sys.modules.get("pandas"), kind, ()))


def cell(name: str, index: Any) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def numbers(name: str, given: Any) -> NDArray[Any]:
    """Return a plain array of real numbers, which may share the caller's memory.

    Refuse the first cell that is missing or no number. Those that are not finite are left in.
    """
    if _is_pandas(given, "DataFrame"):
        return _frame(name, given)
    if _is_pandas(given, "Series") or _is_pandas(given, "Index"):
        return numbers(name, np.asarray(given.to_numpy()))
    if isinstance(given, np.memmap) and given.dtype.kind in "biuf":
        return given
    try:
        array = np.ma.asanyarray(given.toarray() if hasattr(given, "tocsr") else given)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.dtype.kind in "biufO" and np.ma.is_masked(array):
        raise InputError(f"{cell(name, np.argwhere(array.mask)[0])} is masked. {_FILL_IN}")
    array = np.asarray(np.ma.getdata(array))
    if array.dtype.kind in "biuf":
        return array
    # NumPy turns every cell into text if one of them is.
    cells = np.array(given, object) if array.dtype.kind in "SU" else array
    for index in np.ndindex(cells.shape):
        if cells.dtype != object or not isinstance(cells[index], Real | Decimal | np.bool_):
            raise InputError(
                f"{cell(name, index)} is {cells[index]!r:.40}, and not a real number. Mend it."
            )
    return cells.astype(np.float64)


def _frame(name: str, frame: Any) -> NDArray[Any]:
    columns = []
    for label, column in frame.items():
        own = f"{name}[{label!r}].iloc"
        if column.dtype == "category" and name == "X":  # its codes or values may have no order
            raise InputError(
                f"The column {label!r} of X holds categories. Encode it with pandas.get_dummies."
            )
        columns.append(finite(own, numbers(own, column)))
    return np.column_stack(columns) if columns else np.empty(frame.shape)


def finite(name: str, array: NDArray[Any]) -> NDArray[Any]:
    rows = np.atleast_1d(array)
    for part in chunks(len(rows), rows.size / max(len(rows), 1) or 1):
        if not (is_finite := np.isfinite(rows[part])).all():
            first, *rest = np.argwhere(~is_finite)[0]
            index = (part.start + first, *rest)
            raise InputError(f"{cell(name, index[: array.ndim])} is {rows[index]}. {_FILL_IN}")
    return array


def own_copy(array: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
    """Return what no later edit can change. A file that is mapped read-only stays in place."""
    if isinstance(array, np.memmap) and array.mode == "r":
        return np.asarray(array, dtype, order="C")
    return np.array(array, dtype, order="C")


def vector(name: str, given: Any, length: int, each: str) -> Vector:
    """Take a single column too. `each` says what there is one number for."""
    array = numbers(name, given)
    if array.shape not in ((length,), (length, 1)):
        raise InputError(
            f"{name} must hold one number for each of the {length:,} {each}, "
            f"and has the shape {array.shape}."
        )
    # Where long double is 64 bits, converting keeps its name, by which SciPy picks other code.
    return finite(name, own_copy(array, np.float64).view(np.float64).reshape(length))

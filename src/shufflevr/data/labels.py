"""Which labels count as +1, or how the classes are numbered."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.arrays import Vector, blocks
from shufflevr.data.text import number, quoted
from shufflevr.errors import InputError

_MOST_CLASSES = 100_000
_MOST_SOFTMAX_CLASSES = 10_000


def distinct(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Return the distinct values, or just more than `most` of them."""
    found = values[:0]
    for part in blocks(len(values), entries=1 << 16):
        found = np.union1d(found, values[part])
        if len(found) > most:
            break
    return found


def split_column(table: NDArray[Any], k: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the table without column k, as a view if k is at an end, and that column."""
    if k in (0, table.shape[1] - 1):
        return (table[:, 1:] if k == 0 else table[:, :-1]), table[:, k]
    return np.delete(np.asarray(table), k, axis=1), table[:, k]


def plain(label: Any) -> float | str:
    """Return one spelling for each label: +1, 1.0 and "1" are the same, as are Yes and yes."""
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    value = number(text)
    return text.casefold() if value is None else value


def _listing(labels: Sequence[float | str]) -> str:
    shown = [quoted(label) if isinstance(label, str) else f"{label:.12g}" for label in labels[:20]]
    return ", ".join(shown) + (", ..." if len(labels) > 20 else "")


def _classes(labels: NDArray[Any]) -> dict[Any, float | str]:
    return {stored: plain(stored) for stored in distinct(labels, _MOST_CLASSES)}


def _ordered(classes: Any) -> list[float | str]:
    return sorted(set(classes), key=lambda label: (isinstance(label, str), label))


@dataclass(frozen=True)
class LabelMap:
    """The classes that become +1 and -1. With none, labels are numbers that stay as they are."""

    positive: tuple[float | str, ...] = ()
    negative: tuple[float | str, ...] = ()
    classes: tuple[float | str, ...] = ()  # or else these, which are numbered from 0

    def describe(self) -> str:
        if self.classes:
            return f"{len(self.classes)} classes: {_listing(self.classes)}"
        if not self.positive:
            return "labels are used as numbers"
        return f"labels {_listing(self.positive)} -> +1 and {_listing(self.negative)} -> -1"

    def apply(self, name: str, labels: NDArray[Any], out: Vector) -> None:
        if not self.positive and not self.classes:
            if labels.dtype.kind in "SU":
                raise InputError(f"{name}: the labels must be numbers, as in the training file.")
            out[:] = labels
            return
        classes = _classes(labels)
        if unknown := _ordered(
            set(classes.values()) - {*self.positive, *self.negative, *self.classes}
        ):
            raise InputError(
                f"{name}: the training file has no label {_listing(unknown)}. "
                "Spell the labels the same way in both files."
            )
        if self.classes:
            numbers = {label: k for k, label in enumerate(self.classes)}
            targets = np.array([numbers[label] for label in classes.values()])
            out[:] = targets[np.searchsorted(list(classes), labels)]
            return
        ones = [stored for stored, label in classes.items() if label in self.positive]
        for part in blocks(len(labels)):
            out[part] = np.where(np.isin(labels[part], ones), 1.0, -1.0)


def map_labels(
    name: str,
    labels: NDArray[Any],
    positive: Sequence[str] | None,
    *,
    regression: bool,
    multiclass: bool,
) -> LabelMap:
    if regression and positive is None and labels.dtype.kind not in "SU":
        return LabelMap()
    found = _ordered(_classes(labels).values())
    if len(found) == 1:
        raise InputError(f"{name}: every row has the label {_listing(found)}. Two are needed.")
    if multiclass:
        fractions = any(isinstance(label, float) and label % 1 for label in found)
        if len(found) > _MOST_SOFTMAX_CLASSES or (fractions and len(found) > len(labels) / 2):
            raise InputError(
                f"{name} has too many labels for classes (at most {_MOST_SOFTMAX_CLASSES:,}): "
                f"{_listing(found)}. Numbers to be fitted need problem=least_squares."
            )
        return LabelMap(classes=tuple(found))
    if len(found) > _MOST_CLASSES or (positive is None and len(found) > 2):
        raise InputError(
            f"{name} has more than two labels: {_listing(found)}. Name those that count as +1 "
            "with dataset.positive=[...], or keep them all with problem=multinomial. Numbers to be "
            "fitted need problem=least_squares."
        )
    ones = found[-1:] if positive is None else _ordered(map(plain, positive))
    others = [label for label in found if label not in ones]
    if not ones or not others or not set(ones) <= set(found):
        raise InputError(
            f"dataset.positive is [{_listing(ones)}], but it must name some, and not all, "
            f"of the labels in {name}: {_listing(found)}."
        )
    return LabelMap(tuple(ones), tuple(others))

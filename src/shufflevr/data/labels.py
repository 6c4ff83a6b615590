"""Which labels count as +1, or how the classes are numbered."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.data.spec import Purpose, Table
from shufflevr.data.text import number, quoted
from shufflevr.support.arrays import Vector, chunks
from shufflevr.support.errors import InputError

_MOST_CLASSES = 100_000
_MOST_SOFTMAX_CLASSES = 10_000


def distinct(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Return the distinct values, or just more than `most` of them."""
    found = values[:0]
    for part in chunks(len(values), entries=1 << 16):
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
    return unicodedata.normalize("NFC", text).casefold() if value is None else value


def is_a_code(word: float | str) -> bool:
    """Tell whether a label or category is so short that its letter case may matter, as in Aa."""
    return isinstance(word, str) and len(word) <= 2 and word not in ("no", "ok", "on", "up")


def listing(labels: Sequence[float | str]) -> str:
    shown = [quoted(label) if isinstance(label, str) else f"{label:.12g}" for label in labels[:20]]
    return ", ".join(shown) + (", ..." if len(labels) > 20 else "")


def _find_class(label: Any, exact: Collection[Any]) -> float | str:
    return str(label) if label in exact else plain(label)


def _classes(labels: NDArray[Any], exact: Collection[Any]) -> dict[Any, float | str]:
    return {stored: _find_class(stored, exact) for stored in distinct(labels, _MOST_CLASSES)}


def ordered(classes: Any) -> list[float | str]:
    """Sort labels: numbers first, then words, whose letter case only breaks a tie."""
    return sorted(set(classes), key=lambda c: (isinstance(plain(c), str), plain(c), str(c)))


@dataclass(frozen=True)
class LabelMap:
    """The classes that become +1 and -1. With none, labels are numbers that stay as they are."""

    positive: tuple[float | str, ...] = ()
    negative: tuple[float | str, ...] = ()
    classes: tuple[float | str, ...] = ()  # or else these, which are numbered from 0
    exact: tuple[str, ...] = ()  # the classes that a file declares apart, such as a and A

    @property
    def by_class(self) -> dict[int, Sequence[float | str]]:
        """The labels of each class, under the number that a problem knows it by."""
        if self.classes:
            return {k: [label] for k, label in enumerate(self.classes)}
        return {1: self.positive, -1: self.negative} if self.positive else {}

    def classes_named(self, keys: Sequence[Any]) -> list[int]:
        """Return the class that each key of class_weight means.

        Keys are labels. They are class numbers where several labels make a class, or where a key
        is no label. Several classes with numbers for labels leave no room for that.
        """
        names, by_class = [_find_class(key, self.exact) for key in keys], self.by_class
        by_label = {labels[0]: k for k, labels in by_class.items()}
        is_grouped = any(len(labels) > 1 for labels in by_class.values())
        by_number: dict[Any, int] = {k: k for k in by_class}
        readings = [] if is_grouped else [by_label]
        if not any(isinstance(label, float) for label in self.classes):
            readings.append(by_number)
        for reading in readings:
            if set(names) <= reading.keys() and len(set(names)) == len(names):
                return [reading[name] for name in names]
        fix = "Name the classes as -1 and +1" if is_grouped else "Name each label at most once"
        raise InputError(f"class_weight names {listing(names)}, with {self.describe()}. {fix}.")

    def describe(self) -> str:
        if self.classes:
            return f"{len(self.classes)} classes: {listing(self.classes)}"
        if not self.positive:
            return "labels are used as numbers"
        return f"labels {listing(self.positive)} -> +1 and {listing(self.negative)} -> -1"

    def apply(self, name: str, labels: NDArray[Any], out: Vector) -> None:
        if not self.positive and not self.classes:
            if labels.dtype.kind in "SU":
                raise InputError(f"{name}: the labels must be numbers, as in the training file.")
            out[:] = labels
            return
        classes = _classes(labels, self.exact)
        seen = {*self.positive, *self.negative, *self.classes}
        if unknown := ordered(set(classes.values()) - seen):
            raise InputError(
                f"{name}: the training file has no label {listing(unknown)}. "
                "Spell the labels the same way in both files."
            )
        if self.classes:
            numbers = {label: k for k, label in enumerate(self.classes)}
            targets = np.array([numbers[label] for label in classes.values()])
            out[:] = targets[np.searchsorted(list(classes), labels)]
            return
        ones = [stored for stored, label in classes.items() if label in self.positive]
        for part in chunks(len(labels)):
            out[part] = np.where(np.isin(labels[part], ones), 1.0, -1.0)


def map_labels(name: str, table: Table, purpose: Purpose) -> LabelMap:
    labels, positive = table.labels, purpose.positive
    if purpose.is_regression and labels.dtype.kind not in "SU":
        return LabelMap()
    spellings = distinct(labels, _MOST_CLASSES).tolist() if table.labels_declared else []
    counts = Counter(map(plain, spellings))
    exact = tuple(label for label in spellings if counts[plain(label)] > 1)
    found = ordered(_classes(labels, exact).values())
    if len(found) == 1:
        raise InputError(f"{name}: every row has the label {listing(found)}. Two are needed.")
    if purpose.multiclass:
        fractions = any(isinstance(label, float) and label % 1 for label in found)
        if len(found) > _MOST_SOFTMAX_CLASSES or (fractions and len(found) > len(labels) / 2):
            raise InputError(
                f"{name} has too many labels for classes (at most {_MOST_SOFTMAX_CLASSES:,}): "
                f"{listing(found)}. Numbers to be fitted need problem=least_squares."
            )
        return LabelMap(classes=tuple(found), exact=exact)
    if len(found) > _MOST_CLASSES or (positive is None and len(found) > 2):
        raise InputError(
            f"{name} has more than two labels: {listing(found)}. Name those that count as +1 "
            "with dataset.positive=[...], or keep them all with problem=multinomial. Numbers to be "
            "fitted need problem=least_squares."
        )
    ones = found[-1:] if positive is None else ordered(_find_class(p, exact) for p in positive)
    if positive is None and found == ["+", "-"]:
        ones = ["+"]
    others = [label for label in found if label not in ones]
    if not ones or not others or not set(ones) <= set(found):
        raise InputError(
            f"dataset.positive is [{listing(ones)}], but it must name some, and not all, "
            f"of the labels in {name}: {listing(found)}."
        )
    return LabelMap(tuple(ones), tuple(others), exact=exact)

"""A table of named columns, as CSV, ARFF and Parquet files hold one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.arrays import Vector
from shufflevr.data.labels import plain
from shufflevr.data.numbers import FLAGS
from shufflevr.data.text import MISSING, quoted


@dataclass
class Column:
    """`values` are numbers, or for text the positions in `words`. NaN marks a cell without one."""

    position: int
    name: str
    values: Vector
    words: list[float | str] | None = None
    strays: dict[int, str] = field(default_factory=dict)  # by row: text in a column of numbers

    @classmethod
    def of_text(cls, position: int, name: str, cells: Sequence[Any]) -> "Column":
        codes: dict[float | str, int] = {}
        spelt = {
            cell: np.nan if is_missing(cell) else codes.setdefault(plain(cell), len(codes))
            for cell in dict.fromkeys(cells)
        }
        return cls(position, name, np.array([spelt[cell] for cell in cells], float), [*codes])

    def as_text(self) -> "Column":
        if self.words is not None:
            return self
        cells = [self.strays.get(row, value) for row, value in enumerate(self.values.tolist())]
        return Column.of_text(self.position, self.name, cells)

    @property
    def is_text(self) -> bool:
        """True and False are words as labels, and numbers as a feature."""
        words = set(self.words or ())
        return bool(words) and not (words & FLAGS.keys() and words <= {*FLAGS, 0.0, 1.0})

    def as_feature(self) -> "Column":
        if self.words is None or self.is_text:
            return self
        return self.with_numbers([FLAGS.get(str(word), word) for word in self.words])

    def with_numbers(self, numbers: list[Any]) -> "Column":
        """Put a number in the place of each word."""
        codes = np.nan_to_num(self.values, nan=len(numbers)).astype(int)
        return Column(self.position, self.name, np.array([*numbers, np.nan])[codes])

    def __str__(self) -> str:
        return f"column {quoted(self.name) if self.name else self.position}"

    @property
    def key(self) -> str:
        """How to name it on the command line, without quotes."""
        is_word = re.fullmatch(r"[A-Za-z_]\w*", self.name, re.A)
        reserved = self.name.casefold() in ("null", "true", "false", "inf", "nan")
        return self.name if is_word and not reserved else str(self.position)


def is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip().casefold() in MISSING


@dataclass
class Frame:
    columns: list[Column]
    notes: list[str]
    lines: NDArray[Any] | None = None  # where each row stands in a text file
    row_names: bool = False  # the file marks its first column as such

    @property
    def names(self) -> list[str]:
        return [c.name for c in self.columns] if any(c.name for c in self.columns) else []

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

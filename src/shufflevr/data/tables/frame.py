"""A table of typed columns. Each file reader decides the types and the missing values."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.data.labels import plain
from shufflevr.data.tables.numbers import FLAGS
from shufflevr.data.text import quoted
from shufflevr.support.arrays import Vector


@dataclass(eq=False)
class Column:
    """`values` are numbers, or positions in `words`, which are categories. NaN is missing."""

    position: int  # in the file. The entries of a list of numbers share one.
    name: str
    values: Vector
    words: list[float | str] | None = None
    declared: bool = False  # the words are the file's own, so no two spellings are one
    # By row, the cells that are neither numbers nor missing.
    non_numbers: dict[int, str] = field(default_factory=dict)
    marks: set[str] = field(default_factory=set)  # texts such as NA, which were taken as missing
    is_index: bool = False
    spellings: dict[Any, str] = field(default_factory=dict)  # of a text file's words, as written
    doubt: str = ""  # why it may be misread, which matters unless it is left out

    @classmethod
    def of_words(cls, position: int, name: str, cells: Sequence[Any], **facts: Any) -> "Column":
        """Make a column of text, in which None marks a missing cell."""
        words = [cell for cell in dict.fromkeys(cells) if cell is not None]
        codes = {word: k for k, word in enumerate(words)}
        values = np.array([codes.get(cell, np.nan) for cell in cells], float)
        return cls(position, name, values, words, **facts)

    def as_text(self) -> "Column":
        if self.words is not None:
            return self
        cells = [None if np.isnan(value) else value for value in self.values.tolist()]
        for row, cell in self.non_numbers.items():
            cells[row] = plain(cell)
        return Column.of_words(self.position, self.name, cells)

    def as_numbers(self, allowed: Collection[str] = ()) -> "Column":
        """Turn it into numbers if each word is a different one, or is among those `allowed`."""
        read = [plain(word) for word in self.words or ()]
        if self.words is None or len(set(read)) < len(read):
            return self
        if any(isinstance(word, str) and word not in allowed for word in read):
            return self
        numbers = np.array([*(FLAGS.get(str(word), word) for word in read), np.nan])
        codes = np.nan_to_num(self.values, nan=len(read)).astype(int)
        return replace(self, values=numbers[codes], words=None)

    def as_feature(self) -> "Column":
        """Return the column as a feature, in which True and False are numbers."""
        words = set(map(plain, self.words or ()))
        is_flag = words & FLAGS.keys() and words <= {*FLAGS, 0.0, 1.0}
        return self.as_numbers(FLAGS) if is_flag or not words else self

    def __str__(self) -> str:
        return f"column {quoted(self.name) if self.name else self.position}"

    @property
    def key(self) -> str:
        """How to name it on the command line, without quotes."""
        is_word = re.fullmatch(r"[A-Za-z_]\w*", self.name, re.A)
        reserved = self.name.casefold() in ("null", "true", "false", "inf", "nan")
        return self.name if is_word and not reserved else str(self.position)


@dataclass
class Frame:
    columns: list[Column]
    notes: list[str]
    lines: NDArray[Any] | None = None  # where each row stands in a text file
    row_names: bool = False  # the file marks its first column as such

    @property
    def by_position(self) -> dict[int, Column]:
        return {column.position: column for column in self.columns}

    @property
    def names(self) -> list[str]:
        names = [column.name for column in self.by_position.values()]
        return names if any(names) else []

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

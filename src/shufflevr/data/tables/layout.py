"""Work out a CSV file's layout from its first rows, or say what is ambiguous."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from shufflevr.data.spec import DataSpec
from shufflevr.data.tables.label_column import LABEL_NAMES
from shufflevr.data.tables.numbers import FLAGS, NumberFormat, detect_number_format, is_numeric
from shufflevr.data.text import MISSING, quoted
from shufflevr.support.errors import InputError

# In order of preference: a comma may also be a decimal mark, and a space may pad a cell.
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_QUOTED_COUNT = re.compile(r'\s*"\d+"[\s,;|]+[^"\s]')
_ENOUGH_TO_RECUR = 8  # rows per value, after which a column has shown all its values


class Row(NamedTuple):
    line: int
    cells: list[str]
    width: int  # before its empty last cells were cut


@dataclass(frozen=True)
class Layout:
    delimiter: str
    spelling: NumberFormat
    width: int
    names: list[str]  # empty without a header
    first_line: int  # of the data
    text_columns: list[int]
    row_names: bool  # the first cells are quoted counts, as R writes them
    notes: list[str]


def split_rows(lines: Iterable[str], delimiter: str, name: str, skip: int) -> Iterator[Row]:
    """Yield the rows that hold anything, without their trailing empty cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = ("\n" if k < skip else line for k, line in enumerate(lines))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            width = len(cells)
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield Row(line, cells, width)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: {error}. Close its quotes, or set dataset.delimiter."
        ) from None


def is_comment(row: Row, width: int) -> bool:
    """Tell whether a row is a comment. A full row that starts with #N/A or #1 is data."""
    first = row.cells[0].lstrip()
    return first.startswith("#") and (len(row.cells) != width or first.startswith("# "))


def _is_word(cell: str) -> bool:
    return not is_numeric(cell) and cell.strip().casefold() not in MISSING


def _is_word_or_flag(cell: str) -> bool:
    return _is_word(cell) or cell.strip().casefold() in FLAGS


def _usual_width(rows: list[Row]) -> int:
    data = [row for row in rows if any(map(is_numeric, row.cells))] or rows
    counts = Counter(len(row.cells) for row in data if not row.cells[0].startswith("#"))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _split_sample(lines: list[str], name: str, spec: DataSpec) -> tuple[str, list[Row]]:
    chosen, skip = spec.delimiter, spec.skip_rows
    if hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.I):  # as Excel writes it
        chosen, skip = chosen or hint[1], max(skip, 1)
    chosen = {word: mark for mark, word in _DELIMITERS.items()}.get(chosen or "", chosen)
    if chosen is not None and (len(chosen) != 1 or chosen in '"\r\n'):
        raise InputError(
            f"dataset.delimiter must be one character or one of {', '.join(_DELIMITERS.values())}."
        )
    only_text = None
    for delimiter in [chosen] if chosen else _DELIMITERS:
        try:
            rows = list(split_rows(lines, delimiter, name, skip))
        except InputError:  # a wide row is one overlong cell under the wrong delimiter
            continue
        with_numbers = [
            row for row in rows if len(row.cells) > 1 and any(map(is_numeric, row.cells))
        ]
        if with_numbers and _usual_width(rows) > 1 and 4 * len(with_numbers) >= min(len(rows), 20):
            return delimiter, rows
        widths = {len(row.cells) for row in rows if not row.cells[0].startswith("#")}
        if len(widths) == 1 and min(widths) > 1 and (delimiter != " " or len(rows) == 1 or chosen):
            only_text = only_text or (delimiter, rows)
    if only_text:
        return only_text
    raise InputError(
        f"{name} holds neither LIBSVM rows nor a table with two or more columns. "
        "Check the file, or set dataset.format, dataset.delimiter or dataset.skip_rows."
    )


class _FirstRow:
    """The signs by which a table's first row is told to be a header, or a row of data."""

    def __init__(self, row: Row, below: list[Row]) -> None:
        self._cells = cells = [cell.strip().casefold() for cell in row.cells]
        numeric = [k for k in range(len(cells)) if _mostly(is_numeric, below, k)]
        words = [k for k, cell in enumerate(cells) if _is_word(cell)]
        self._is_all_text, self._rows_below = not numeric, len(below)
        self._above_numbers = [k for k in words if k in numeric]
        # In a column of text, a name is told from a value by never coming up again.
        self._text_below = {k: _values(below, k) for k in words if k not in numeric}
        self._new_words = [k for k, values in self._text_below.items() if cells[k] not in values]

    def has_only_names(self) -> bool:
        """Tell whether every cell is a name, as in `age,height` above `31,1.8`."""
        are_all_new = 0 < len(self._new_words) == len(self._text_below)
        has_names = bool(self._above_numbers) or (self._is_all_text and are_all_new)
        return has_names and not any(map(is_numeric, self._cells))

    def names_the_label(self, label: object) -> bool:
        """Tell whether a cell is a usual name of the label, as in `1,2,class`."""
        names = LABEL_NAMES | {"y", label.casefold() if isinstance(label, str) else "y"}
        above_numbers = {self._cells[k] for k in self._above_numbers}
        return bool(
            above_numbers & names or {self._cells[k] for k in self._new_words} & LABEL_NAMES
        )

    def counts_the_columns(self) -> bool:
        """Tell whether the cells are `0,1,2` and so on, as pandas names columns."""
        filled = [cell for cell in self._cells if cell]
        return filled == [str(k) for k in range(len(filled))]

    def doubtful_columns(self) -> list[int]:
        """Return those with a word that may be a name: `iris` in `1,2,iris`, if it never recurs."""
        categories = [
            k
            for k in self._new_words
            if 0 < _ENOUGH_TO_RECUR * len(self._text_below[k]) <= self._rows_below
        ]
        return self._above_numbers or categories or (self._new_words if self._is_all_text else [])


def _is_header(row: Row, below: list[Row], name: str, spec: DataSpec) -> bool:
    """Tell whether the first row names the columns, and refuse it if the signs are weak."""
    if spec.header != "auto":
        return spec.header
    first = _FirstRow(row, below)
    is_above_an_index = first.counts_the_columns() and not row.cells[0].strip()
    if first.has_only_names() or first.names_the_label(spec.label) or is_above_an_index:
        return True
    doubtful = first.doubtful_columns()
    if doubtful or (first.counts_the_columns() and len(row.cells) > 2):
        shown = row.cells[doubtful[0]] if doubtful else ",".join(map(str.strip, row.cells))
        raise InputError(
            f"{name}, line {row.line}: this could be a header or a row of data ({quoted(shown)}). "
            "Set dataset.header=true or dataset.header=false."
        )
    return False


def _values(rows: list[Row], k: int) -> set[str]:
    return {row.cells[k].strip().casefold() for row in rows if k < len(row.cells)}


def _mostly(test: Callable[[str], bool], rows: list[Row], k: int) -> bool:
    """Judge a column by its first cells that are not missing."""
    cells = (row.cells[k] for row in rows if k < len(row.cells))
    some = list(itertools.islice((c for c in cells if c.strip().casefold() not in MISSING), 20))
    return 2 * sum(map(test, some)) > len(some)


def find_layout(lines: list[str], name: str, spec: DataSpec) -> Layout:
    delimiter, rows = _split_sample(lines, name, spec)
    width = _usual_width(rows)
    # The table starts at the first row that is as wide as the rest or holds a number.
    start = next(
        k
        for k, row in enumerate(rows)
        if not is_comment(row, width) and (len(row.cells) == width or is_numeric(row.cells[0]))
    )
    above, names = rows[:start], []
    body = [row for row in rows[start:] if not is_comment(row, width)]
    # A title in a space-separated file can happen to have as many words as the header.
    has_numbers = any(_mostly(is_numeric, body[1:], k) for k in range(width))
    while has_numbers and all(_is_word(cell) for row in body[:2] for cell in row.cells):
        above.append(body.pop(0))
    row_names = bool(_QUOTED_COUNT.match(lines[body[-1].line - 1]))
    if _is_header(body[0], body[1:], name, spec):
        names = body.pop(0).cells
    elif above and spec.header == "auto":
        names = _header_above(above, body, width, name, row_names)
    if not body:
        raise InputError(
            f"{name} holds a header but no rows of data. Export it again with its rows."
        )
    names = [column.strip().removeprefix("#").strip() for column in names]
    width = max(width, len(names))
    names += [""] * (width - len(names) if names else 0)

    text_columns = [k for k in range(width) if _mostly(_is_word_or_flag, body, k)]
    if spec.missing_marks is not None:  # NA and - may then be a column's only words
        text_columns += [k for k in range(width) if _values(body, k) <= MISSING]
    numeric = sorted(set(range(width)) - set(text_columns))
    cells = [
        (row.line, row.cells[k].strip()) for row in body for k in numeric if k < len(row.cells)
    ]
    spelling = detect_number_format(cells, delimiter, spec.decimal, name)
    notes = [f"{_DELIMITERS.get(delimiter, quoted(delimiter))}-separated"]
    if spelling.decimal == ",":
        notes.append("decimal commas")
    if not names:
        notes.append("no header")
    if above:
        notes.append(f"{len(above)} title or comment line(s) skipped")
    return Layout(delimiter, spelling, width, names, body[0].line, text_columns, row_names, notes)


def _header_above(
    above: list[Row], body: list[Row], width: int, name: str, row_names: bool
) -> list[str]:
    """Take a header unlike the rows: NumPy writes it as a comment, and R names no index."""
    line, cells, _ = above[-1]
    if cells[0].startswith("#"):
        cells = cells[1:] if cells[0] == "#" else cells
        return above.pop().cells[-width:] if len(cells) == width else []
    if len(cells) == 1:
        return []
    if len(cells) > width:  # its last columns are empty, which the rows will report
        return above.pop().cells
    firsts = [row.cells[0].strip() for row in body]
    offsets = {int(k) - j if k.isdecimal() else None for j, k in enumerate(firsts)}
    counts = offsets in ({0}, {1})
    has_label = any(cell.casefold() in LABEL_NAMES | {"y"} for cell in cells)
    names_rows = _mostly(_is_word, body, 0) and len(set(firsts)) == len(firsts)
    if len(cells) == width - 1 and (row_names or counts or has_label or names_rows):
        return ["", *above.pop().cells]
    raise InputError(
        f"{name}, line {line}: {len(cells)} names stand above rows of {width} cells. Give every "
        f"column a name, row names too. Or, if it is only a title, set dataset.skip_rows={line}."
    )

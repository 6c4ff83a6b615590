"""CSV, TSV and other delimited tables."""

import itertools
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from shufflevr.data import limits
from shufflevr.data.labels import is_a_code, plain
from shufflevr.data.spec import DataSpec
from shufflevr.data.tables.frame import Column, Frame
from shufflevr.data.tables.layout import Layout, Row, find_layout, is_comment, split_rows
from shufflevr.data.tables.numbers import SWAP_MARKS
from shufflevr.data.text import MISSING, quoted
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError

_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 1 << 18
_MOST_SHORT_ROWS = 0.3  # as a fraction of all
_CELLS_AT_ONCE = 1 << 16


def read_delimited(chunks: Iterator[tuple[int, str]], name: str, spec: DataSpec) -> Frame:
    text = (line + "\n" for _, chunk in chunks for line in chunk[:-1].split("\n"))
    sample = _sample(text, spec.skip_rows)
    layout = find_layout(sample, name, spec)
    limits.check_shape(name, 0, layout.width - 1)
    words: dict[int, list[str]] = {k: [] for k in layout.text_columns}
    non_numbers: dict[int, dict[int, str]] = {k: {} for k in range(layout.width) if k not in words}
    rows = split_rows(itertools.chain(sample, text), layout.delimiter, name, layout.first_line - 1)
    parts, lines, comments, count, short = [], [], 0, 0, []
    while some := list(itertools.islice(rows, 1 + _CELLS_AT_ONCE // layout.width)):
        data = [row for row in some if not is_comment(row, layout.width)]
        comments += len(some) - len(data)
        short += [row.line for row in data if row.width < layout.width]
        _pad_short_rows(data, layout.width, name)
        parts.append(_numbers(data, non_numbers, count, layout))
        for k, cells in words.items():
            cells += [row.cells[k] for row in data]
        lines.append(np.array([row.line for row in data], np.int64))
        count += len(data)

    if len(short) > max(1, _MOST_SHORT_ROWS * count) and layout.delimiter == " ":
        raise InputError(
            f"{name} is no table: {len(short):,} lines, such as line {short[0]}, have fewer than "
            f"{layout.width} cells. Check the file, or set dataset.format or dataset.delimiter."
        )
    numbers, names = np.concatenate(parts), layout.names or [""] * layout.width
    notes = layout.notes + ([f"{comments} comment line(s) skipped"] if comments else [])
    given = None
    if spec.missing_marks is not None:  # where Hydra has read null as None
        given = {plain("null" if mark is None else mark) for mark in spec.missing_marks}
    columns = [
        _text_column(k, names[k], cells, given, spec.letter_case, notes)
        for k, cells in words.items()
    ]
    numbers[np.isin(numbers, [mark for mark in given or () if isinstance(mark, float)])] = np.nan
    for j, k in enumerate(non_numbers):
        odd = {
            row: c
            for row, c in non_numbers[k].items()
            if plain(c) not in {*MISSING, *(given or ())}
        }
        columns.append(Column(k, names[k], numbers[:, j], non_numbers=odd))
    columns.sort(key=lambda column: column.position)
    return Frame(columns, notes, np.concatenate(lines), layout.row_names)


def _text_column(
    position: int,
    name: str,
    cells: list[str],
    given: Any,
    letter_case: str | None,
    notes: list[str],
) -> Column:
    """A text file declares nothing, so one word may be spelt in several ways."""
    read = {cell: plain(cell) for cell in dict.fromkeys(cells)}
    usual = MISSING - {"-"} if "+" in read.values() else MISSING
    marks = {"", *(usual if given is None else given)}
    written = {cell: unicodedata.normalize("NFC", cell.strip()) for cell in read}
    firsts: dict[float | str, str] = {}
    clashes = {
        word: f"{quoted(firsts[word])} and {quoted(written[cell])}"
        for cell, word in read.items()
        if word not in marks and firsts.setdefault(word, written[cell]) != written[cell]
    }
    kept = {
        cell: written[cell] if letter_case == "keep" and isinstance(word, str) else word
        for cell, word in read.items()
        if word not in marks
    }
    column = Column.of_words(position, name, list(map(kept.get, cells)))
    column.marks = {cell.strip() for cell, word in read.items() if word in marks and word != ""}
    column.spellings = {read[cell]: written[cell] for cell in kept}
    column.declared = letter_case == "keep"
    if clashes and letter_case != "keep":
        notes.append(f"spellings such as {next(iter(clashes.values()))} merged in {column}")
    codes = [w for w in clashes if is_a_code(w)]
    if codes and letter_case is None:
        column.doubt = (
            f"{clashes[codes[0]]} differ only in letter case. Set dataset.letter_case=keep if "
            "they are two values, or merge if they are one."
        )
    return column.as_numbers() if given else column


def _sample(lines: Iterator[str], skip: int) -> list[str]:
    sample, filled, size = list(itertools.islice(lines, skip)), 0, 0
    for line in lines:
        sample.append(line)
        filled, size = filled + bool(line.strip()), size + len(line)
        if filled >= _SAMPLE_LINES or (filled >= 10 and size > _SAMPLE_CHARACTERS):
            break
    return sample


def _pad_short_rows(rows: list[Row], width: int, name: str) -> None:
    for row in rows:
        if len(row.cells) > width:
            raise InputError(
                f"{name}, line {row.line}: {len(row.cells)} cells, where most rows have "
                f"{width}. Mend the row, or set dataset.delimiter."
            )
        row.cells.extend([""] * (width - len(row.cells)))


def _numbers(
    rows: list[Row], non_numbers: dict[int, dict[int, str]], first: int, layout: Layout
) -> Vector:
    """Read the columns that `non_numbers` has a key for, and note there each other cell."""
    shape = (len(rows), len(non_numbers))
    cells = [row.cells[k] for row in rows for k in non_numbers]
    try:
        swapped = layout.spelling.decimal == ","
        spelt = [cell.translate(SWAP_MARKS) for cell in cells] if swapped else cells
        values = np.fromiter(map(float, spelt), np.float64, len(cells))
        if np.isfinite(values).all() and "_" not in "".join(cells):
            return values.reshape(shape)
    except ValueError:
        pass
    read = {cell: layout.spelling.number(cell) for cell in set(cells)}
    values = np.array([read[cell] for cell in cells], np.float64).reshape(shape)
    positions = list(non_numbers)
    for row, j in zip(*np.nonzero(np.isnan(values)), strict=True):
        non_numbers[positions[j]][first + int(row)] = rows[row].cells[positions[j]]
    return values

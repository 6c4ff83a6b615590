"""How a table spells its numbers: the decimal mark, and marks between thousands."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from shufflevr.data.text import number, quoted
from shufflevr.support.errors import InputError

SWAP_MARKS = str.maketrans(",.", ".,")
FLAGS = {"true": 1.0, "false": 0.0}
_WITH_COMMA = re.compile(r"[+-]?[\d.' ]*,[\d,]*\d(\.\d+)?([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 is 1250 or 1.25
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,' ])\d{3}(\1\d{3})*(\.\d*)?")


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number in any spelling."""
    plain = cell.strip()
    if number(plain) is not None or plain.casefold() in FLAGS or _WITH_COMMA.fullmatch(plain):
        return True
    return any(_GROUPED.fullmatch(text) for text in (plain, plain.translate(SWAP_MARKS)))


@dataclass(frozen=True)
class NumberFormat:
    decimal: str
    grouped: bool  # the other mark is known to group thousands, so that 1,250 can be read
    spaces: bool = True  # they may group thousands

    def number(self, cell: str) -> float | None:
        plain = cell.strip().translate(SWAP_MARKS) if self.decimal == "," else cell.strip()
        certain = self.grouped or not _EITHER.fullmatch(plain)
        if certain and _GROUPED.fullmatch(plain) and (self.spaces or " " not in plain):
            plain = re.sub("[,' ]", "", plain)
        return FLAGS.get(plain.casefold(), number(plain))


def _marks(cell: str) -> tuple[str, bool]:
    """Return the decimal mark that a cell shows, and whether the other groups its thousands."""
    for mark, plain in ((".", cell), (",", cell.translate(SWAP_MARKS))):
        if grouped := _GROUPED.fullmatch(plain):
            return mark, grouped[1] == ","
    return "," if "," in cell else ".", False


def detect_number_format(
    cells: Iterable[tuple[int, str]], delimiter: str, given: str, name: str
) -> NumberFormat:
    """Take each cell with its line, and `dataset.decimal`."""
    if given != "auto":
        return NumberFormat("." if given == "point" else ",", grouped=True)
    marked = [(line, cell) for line, cell in cells if re.search("[.,]", cell) and is_numeric(cell)]
    doubtful = [(line, cell) for line, cell in marked if _EITHER.fullmatch(cell)]
    shown = {_marks(cell) for _, cell in marked if not _EITHER.fullmatch(cell)}
    decimals, grouped = {mark for mark, _ in shown}, any(groups for _, groups in shown)
    if not decimals and delimiter != ";":  # where commas are rare, a point is a decimal point
        decimals = {"."}
    decimal = min(decimals, default="")
    # Among commas, a space is more likely the real delimiter.
    spelling = NumberFormat(decimal or ".", grouped, spaces=delimiter != "," or decimal == ",")
    unreadable = [
        (n, cell) for n, cell in doubtful if not grouped and (not decimal or decimal not in cell)
    ]
    if len(decimals) > 1:
        unreadable = [(line, cell) for line, cell in marked if "," in cell]
    if unreadable:
        line, cell = unreadable[0]
        raise InputError(
            f"{name}, line {line}: {quoted(cell)} could hold a decimal mark or a thousands mark. "
            "Name the decimal mark: dataset.decimal=point or dataset.decimal=comma."
        )
    return spelling

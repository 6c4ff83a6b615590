"""Text however it was saved: its encoding, its line endings and its spelling of numbers."""

import codecs
import io
import math
import re
from collections.abc import Iterator
from typing import IO, Any

from shufflevr.data import limits
from shufflevr.errors import InputError

_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Invisible marks vanish; typographic minus signs and spaces become the plain ones.
_PLAIN = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f", " ")
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
MISSING = frozenset(["", "?", "-", "na", "n/a", "#n/a", "<na>", "nan", "null"])


def _as_western(error: UnicodeError) -> tuple[str, int]:
    # Numbers are the same in every such code page; only names and text labels can differ.
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", errors="backslashreplace"), error.end


codecs.register_error("shufflevr-western", _as_western)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, rest, encoding in ((head[1::2], head[::2], "le"), (head[::2], head[1::2], "be")):
        if zeros.count(0) > len(zeros) / 2 > rest.count(0):
            return f"utf-16-{encoding}"
    return "utf-8"


def text_chunks(file: IO[bytes], name: str, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield chunks of whole lines that end in "\\n", each with its first line's number."""
    file.seek(0)
    chosen = encoding or _encoding(file.read(4096))
    errors = "shufflevr-western" if encoding is None and chosen == "utf-8" else "strict"
    line = 1
    # A view of its own, because a text wrapper closes its file when it is dropped.
    with open(file.fileno(), "rb", closefd=False) as view:
        view.seek(0)
        try:
            text = io.TextIOWrapper(view, chosen, errors)
            while chunk := text.read(_CHUNK):
                whole_lines = chunk.count("\n")
                rest = text.readline(limits.LONGEST_LINE)
                if len(chunk) - chunk.rfind("\n") - 1 + len(rest) > limits.LONGEST_LINE:
                    raise InputError(
                        f"{name}, line {line + whole_lines}: the line is longer than the limit of "
                        f"{limits.LONGEST_LINE:,} characters. Each row belongs on its own line."
                    )
                chunk += rest if rest.endswith("\n") else rest + "\n"
                if "\0" in chunk:
                    line += chunk.count("\n", 0, chunk.index("\0"))
                    raise InputError(
                        f"{name}, line {line}: this is binary data, not text. "
                        "Save it as LIBSVM, CSV, ARFF, Parquet, .mat, .npy or .npz."
                    )
                plain = chunk.isascii() and "\x1a" not in chunk
                yield line, chunk if plain else chunk.translate(_PLAIN)
                line += whole_lines + 1
        except (UnicodeError, LookupError):
            raise InputError(
                f"{name} cannot be read as {chosen} text. Set dataset.encoding to its encoding."
            ) from None


def number(cell: str) -> float | None:
    """Return the finite number that a cell spells, if it does."""
    try:
        value = float(cell)
    except ValueError:
        plain = _FORTRAN_EXPONENT.sub("e", cell.strip())
        return number(plain) if plain != cell.strip() else None
    return value if math.isfinite(value) and "_" not in cell else None


def quoted(text: Any) -> str:
    """Return a piece of a user's file, short and with control characters escaped."""
    shown = str(text).strip()
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")

"""Text however it was saved: its encoding, its line endings and its spelling of numbers."""

import io
import math
import re
from collections.abc import Iterator
from typing import IO, Any

import charset_normalizer

from shufflevr.data import limits
from shufflevr.support.errors import InputError

_CHUNK = 1 << 20
# Numbers are spelt alike in all Western code pages, so cp1252 stands for them all.
_BYTE_ENCODINGS = ["utf_8", "cp1252"]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Invisible marks vanish; typographic minus signs and spaces become the plain ones.
_PLAIN = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f", " ")
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
MISSING = frozenset(["", "?", "-", "na", "n/a", "#n/a", "<na>", "nan", "null"])


def _detect_encoding(file: IO[bytes]) -> str:
    head = file.read(_CHUNK)
    is_wide = head.count(0) > len(head) / 4
    if not is_wide:
        head += file.readline(limits.LONGEST_LINE)  # so that no character is cut in two
    allowed = _WIDE_ENCODINGS if is_wide else _BYTE_ENCODINGS
    matches = charset_normalizer.from_bytes(head, cp_isolation=allowed, threshold=math.inf)
    # The library ranks by how much a text looks like prose, and so may prefer cp1252 to UTF-8.
    found = [match.encoding for match in matches]
    return found[0] if found and "utf_8" not in found else "utf_8"


def text_chunks(file: IO[bytes], name: str, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield chunks of whole lines that end in "\\n", each with its first line's number."""
    file.seek(0)
    chosen = encoding or _detect_encoding(file)
    line = 1
    # A view of its own, because a text wrapper closes its file when it is dropped.
    with open(file.fileno(), "rb", closefd=False) as view:
        view.seek(0)
        try:
            text = io.TextIOWrapper(view, chosen, "strict" if encoding else "backslashreplace")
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

"""LIBSVM / svmlight text: `label index:value ...`."""

import io
import re
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shufflevr.data import limits
from shufflevr.data.spec import Table
from shufflevr.data.text import MISSING, number, quoted
from shufflevr.support.arrays import Matrix
from shufflevr.support.errors import InputError

_SPACED_COLON = re.compile(r"\s*:\s*")
_PAIR = re.compile(r"(qid|\d+):[^\s:;]+", re.I)
_WITH_A_STRAY = re.compile(r"\S+ +\d+ +(?!\d\d?:\d\d\b(?!\.))\d+:\S")  # and no time of day
_CLOCK_ROW = re.compile(r"[^\t:]+(\t([01]\d|2[0-4]|\d):[0-5]\d)+\s*")


def is_row(line: str) -> bool:
    """Tell whether all that follows the label is index:value."""
    tokens = _SPACED_COLON.sub(":", line[:1000].partition("#")[0]).split()[:20]
    return any(":" in token for token in tokens) and all(map(_PAIR.fullmatch, tokens[1:] or tokens))


def looks_like_libsvm(head: str) -> bool:
    """Tell whether most rows that have more than a label go on with index:value."""
    rows = [line.partition("#")[0] for line in head[:1_000_000].lstrip().split("\n", 200)[:200]]
    rows = [row for row in rows if re.search(r"\S[\s,;|]+\S|:", row)]
    with_pairs = [row for row in rows if is_row(row) or _WITH_A_STRAY.match(row)]
    # A label and a time of day, under a header or with an hour such as 09, make a table.
    if all(map(_CLOCK_ROW.fullmatch, with_pairs)) and (
        with_pairs[:1] != rows[:1] or any(re.search(r"[\t:]0\d", row) for row in with_pairs)
    ):
        return False
    return 2 * len(with_pairs) >= max(len(rows), 1)


def read_libsvm(chunks: Iterator[tuple[int, str]], name: str, base: Literal["auto", 0, 1]) -> Table:
    lowest = 1 if base == 1 else 0
    parts = [
        _quickly(chunk, lowest) or _line_by_line(chunk, name, line, lowest)
        for line, chunk in chunks
    ]
    if not sum(len(labels) for _, labels in parts):
        raise InputError(f"{name} holds no rows of data.")
    columns = np.concatenate([matrix.indices for matrix, _ in parts])
    if not len(columns):
        raise InputError(f"{name} holds labels but no features.")
    lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix, _ in parts)])
    first = next(labels for _, labels in parts if len(labels))[0]
    if lengths[1] == 0 and first == len(lengths) - 2 > 2:
        raise InputError(f"{name}: its first line counts the rows. Set dataset.skip_rows=1.")
    values = np.concatenate([matrix.data for matrix, _ in parts])
    if base == "auto":
        base = 0 if columns.min() == 0 else 1
    columns -= base
    shape = (len(lengths) - 1, int(columns.max()) + 1)
    limits.check_shape(name, *shape)
    index = np.int32 if len(values) < 2**31 else np.int64
    X = sparse.csr_array((values, columns.astype(index), lengths.cumsum(dtype=index)), shape=shape)
    labels = [labels for _, labels in parts if len(labels)]
    if any(part.dtype.kind == "U" for part in labels):
        labels = [part.astype(str) for part in labels]
    notes = [f"LIBSVM, labels first, indices from {base}"]
    return Table(X, np.concatenate(labels), notes, index_base=base)


def _quickly(chunk: str, lowest: int) -> tuple[Matrix, NDArray[Any]] | None:
    """Parse a chunk with scikit-learn, or return None if anything in it is unusual."""
    from sklearn.datasets import load_svmlight_file

    if "_" in chunk:  # Python reads 1_2 as 12
        return None
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(chunk.encode()), zero_based=True)
    except (ValueError, OverflowError):
        return None
    in_range = not matrix.nnz or (
        lowest <= matrix.indices.min() and matrix.indices.max() <= limits.MOST_FEATURES
    )
    finite = np.isfinite(matrix.data).all() and np.isfinite(labels).all()
    return (matrix, labels) if in_range and finite else None


def _line_by_line(chunk: str, name: str, first: int, lowest: int) -> tuple[Matrix, NDArray[Any]]:
    """Accept unsorted indices and text labels, and name the line of any mistake."""
    labels: list[str] = []
    columns: list[int] = []
    values: list[float] = []
    starts = [0]
    for line, text in enumerate(chunk.split("\n"), start=first):
        tokens = _SPACED_COLON.sub(":", text.partition("#")[0]).split()
        if not tokens:
            continue
        try:
            labels.append(_label(tokens[0]))
            entries = _entries(tokens[1:], lowest)
        except InputError as error:
            cause = str(error)
            if first == 1 and len(starts) == 1 and ":" not in text:  # a title
                cause = f"this is no row of data. Skip it with dataset.skip_rows={line}."
            raise InputError(f"{name}, line {line}: {cause}") from None
        for column in sorted(entries):
            columns.append(column)
            values.append(entries[column])
        starts.append(len(columns))
    structure = (np.array(values), np.array(columns, dtype=np.int32), starts)
    matrix = sparse.csr_array(structure, shape=(len(labels), limits.MOST_FEATURES + 1))
    numbers = [number(label) for label in labels]
    return matrix, np.array(labels if None in numbers else numbers)


def _label(token: str) -> str:
    if "," in token:
        raise InputError(
            f"{quoted(token)} is several labels, or has a decimal comma. Multi-label rows are not "
            "supported: keep one label per row, with a decimal point."
        )
    if ":" in token or token.casefold() in MISSING or token.casefold().lstrip("+-") == "inf":
        raise InputError(f"the row starts with {quoted(token)}. Start each row with its label.")
    return token


def _entries(tokens: list[str], lowest: int) -> dict[int, float]:
    entries: dict[int, float] = {}
    for token in tokens:
        index, _, spelt = token.partition(":")
        if index.casefold() == "qid":
            continue
        value = number(spelt)
        if not index.isdecimal() or value is None:
            raise InputError(
                f"{quoted(token)} is not index:value, with a whole index and a finite number that "
                "has a decimal point. Mend it, or set dataset.format if this is no LIBSVM file."
            )
        if len(index) > 20 or int(index) > limits.MOST_FEATURES:
            raise InputError(
                f"index {quoted(index)} is past the limit of {limits.MOST_FEATURES:,} features. "
                "Renumber the features."
            )
        if int(index) < lowest:
            raise InputError("it has index 0, but indices start at 1. Set dataset.index_base=0.")
        if int(index) in entries:
            raise InputError(f"index {int(index)} appears twice. Keep one value for it.")
        entries[int(index)] = value
    return entries

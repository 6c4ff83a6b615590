"""ARFF and Parquet files, read by SciPy and pyarrow."""

import html
import io
import os
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from shufflevr.data import limits
from shufflevr.data.frame import Column, Frame
from shufflevr.errors import InputError, require_memory

_AS_CSV = "Convert it to CSV"


def looks_like_arff(head: str) -> bool:
    first = re.search(r"^[ \t]*[^%\s].*", head[:1_000_000], re.M)
    return bool(first and first[0].strip().lower().startswith("@relation"))


def read_arff(blocks: Iterator[tuple[int, str]], name: str) -> Frame:
    from scipy.io import arff

    # SciPy's reader is strict about indents, tabs and ASCII, and ignores a row's spare cells.
    lines = [line.strip() for _, block in blocks for line in block[:-1].split("\n")]
    start = next((k + 1 for k, line in enumerate(lines) if line.lower() == "@data"), len(lines))
    numbers = [k for k in range(start, len(lines)) if lines[k] and not lines[k].startswith("%")]
    if not numbers:
        raise InputError(f"{name} holds a header but no rows of data.")
    if lines[numbers[0]].startswith("{"):
        raise InputError(f"{name} is a sparse ARFF file, which is not read. Convert it to LIBSVM.")
    width = sum(line.lower().startswith("@attribute") for line in lines[:start])
    limits.check_shape(name, len(numbers), width - 1)
    for k in numbers:
        cells = re.sub(r"'[^']*'|\"[^\"]*\"", "q", lines[k]).split(",")
        if len(cells) != width and len(cells[0].split()) != width:
            raise InputError(
                f"{name}, line {k + 1}: {len(cells)} cells for {width} attributes. Mend it."
            )
    kept = [line for line in lines[:start] if line] + [
        re.sub(r"\s*,\s*", ",", lines[k]) for k in numbers
    ]
    text = "\n".join(kept).encode("ascii", "xmlcharrefreplace").decode()
    try:
        records, header = arff.loadarff(io.StringIO(text))
    except (arff.ArffError, NotImplementedError, ValueError, IndexError, StopIteration) as error:
        raise InputError(
            f"{name} cannot be read as ARFF ({str(error)[:200]}). {_AS_CSV}."
        ) from None
    columns = []
    for k, (title, kind) in enumerate(zip(header.names(), header.types(), strict=True)):
        if kind == "numeric":
            columns.append(_of_numbers(k, html.unescape(title), records[title]))
        else:
            cells = [html.unescape(cell) for cell in records[title].astype(str).tolist()]
            columns.append(_flags_as_numbers(Column.of_text(k, html.unescape(title), cells)))
    return Frame(columns, ["ARFF"], np.array(numbers) + 1)


def _of_numbers(position: int, name: str, values: Any) -> Column:
    values = np.array(values, np.float64)
    strays = {int(row): str(values[row]) for row in np.flatnonzero(np.isinf(values))}
    values[list(strays)] = np.nan
    return Column(position, name, values, None, strays)


def _flags_as_numbers(column: Column) -> Column:
    """A nominal attribute {0,1} needs no encoding. One of more numbers is still a category."""
    words = column.words or []
    if len(words) > 2 or any(isinstance(word, str) for word in words):
        return column
    return column.with_numbers(words)


def read_parquet(file: IO[bytes], name: str) -> Frame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        source = parquet.ParquetFile(file)
        rows, width = source.metadata.num_rows, source.metadata.num_columns
        limits.check_shape(name, rows, width - 1)
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        size = max(8 * rows * width, sum(group.total_byte_size for group in groups))
        limits.check_size(name, size, os.fstat(file.fileno()).st_size)
        require_memory(3 * size, name, "Save it as .npy, which is mapped instead of read.")
        table = source.read(use_threads=False)
    except pa.ArrowException as error:
        raise ValueError(str(error).partition("\n")[0]) from None
    if not rows:
        raise InputError(f"{name} holds a header but no rows of data.")
    columns = []
    for k, (title, cells) in enumerate(zip(table.column_names, table.columns, strict=True)):
        kinds = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_boolean,
            pa.types.is_decimal,
        )
        if any(is_kind(cells.type) for is_kind in kinds):
            columns.append(_of_numbers(k, title, cells.cast(pa.float64(), safe=False).to_numpy()))
        elif pa.types.is_nested(cells.type):
            raise InputError(
                f"{name}: column '{title}' holds {cells.type}. Give each entry a column."
            )
        else:
            columns.append(_flags_as_numbers(Column.of_text(k, title, cells.to_pylist())))
    # pandas stores an index that is not a plain range as the last columns.
    return Frame([c for c in columns if not c.name.startswith("__index_level_")], ["Parquet"])

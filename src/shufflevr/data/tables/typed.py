"""ARFF and Parquet files. They declare their types, categories and missing values."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shufflevr.data import limits
from shufflevr.data.tables.frame import Column, Frame
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory

_QUOTED = r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
# A quote or a % within a value, as in o'clock and 5%, is part of it.
_COMMENT = re.compile(rf"(?<![^\s,{{]){_QUOTED}|(?<![^\s,}}'\"])%.*")
_VALUE = re.compile(rf"{_QUOTED}|[^,\s](?:[^,]*[^,\s])?")
_AWKWARD = re.compile(r"""[\s%'"]""")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?P<type>.*)", re.I)
_NO_ROWS = "holds a header but no rows of data."


def looks_like_arff(head: str) -> bool:
    return bool(re.match(r"(\s*%.*\n)*\s*@relation", head[:1_000_000], re.I))


def _as_strict_arff(line: str, number: int) -> str:
    """Files have what liac-arff refuses: tabs, spaces for commas, comments, and too few quotes."""
    line = _COMMENT.sub(r"\1", line).strip().removesuffix(",")
    if attribute := _ATTRIBUTE.match(line):
        # It would also cut the fraction off an integer, and knows no dates.
        kind = re.sub(r"(?i)^(integer|real|numeric)\b.*", "numeric", attribute["type"])
        kind = re.sub(r"(?i)^date.*", "string", kind)
        if kind.startswith("{") and kind.endswith("}"):
            kind = "{" + _VALUE.sub(_in_quotes, kind[1:-1]) + "}"
        # It misreads a quoted name before quoted categories, so it gets the name in hex.
        name = attribute[2][1:-1] if attribute[2] else attribute[1]
        return f"@attribute {number}_{name.encode().hex()} {kind}"
    if line.lower().startswith("@relation"):
        return "@relation data"
    if line.startswith("{") or not _AWKWARD.search(line.replace(", ", ",")):
        return line
    if "," in re.sub(rf"(?<!\w){_QUOTED}", "", line):
        return _VALUE.sub(_in_quotes, line)
    return ",".join(cell[0] for cell in re.finditer(rf"{_QUOTED}|\S+", line))


def _in_quotes(value: re.Match[str]) -> str:
    if value[1] or not _AWKWARD.search(value[0]):
        return value[0]
    return "'" + re.sub(r"[\\']", r"\\\g<0>", value[0]) + "'"


def read_arff(chunks: Iterator[tuple[int, str]], name: str) -> Frame:
    import arff

    text = (line for _, chunk in chunks for line in chunk[:-1].split("\n"))
    lines = [_as_strict_arff(line, number) for number, line in enumerate(text)]
    start = next((k + 1 for k, line in enumerate(lines) if line.lower() == "@data"), len(lines))
    if not (numbers := [k + 1 for k in range(start, len(lines)) if lines[k]]):
        raise InputError(f"{name} {_NO_ROWS}")
    width = sum(line.startswith("@attribute") for line in lines[:start])
    limits.check_shape(name, len(numbers), width - 1)
    require_memory(24 * len(numbers) * width, name, "Convert it to LIBSVM.")
    try:
        is_sparse = all(lines[k - 1].startswith("{") for k in numbers)
        content = arff.load(lines, return_type=arff.LOD if is_sparse else arff.DENSE)
    except arff.BadDataFormat as error:
        cause = f"it does not hold one value for each of the {width} attributes"
        raise InputError(f"{name}, line {error.line}: {cause}. Mend it.") from None
    except arff.ArffException as error:
        raise InputError(f"{name}, line {error.line}: {str(error)[:200]}") from None
    columns = []
    for k, (title, kind) in enumerate(content["attributes"]):
        unstated = kind[0] if isinstance(kind, list) else 0  # what a sparse row leaves out
        cells = [row.get(k, unstated) if is_sparse else row[k] for row in content["data"]]
        build = _numeric_column if kind == "NUMERIC" else _categorical_column
        columns.append(build(k, bytes.fromhex(title.partition("_")[2]).decode(), cells))
    return Frame(columns, ["ARFF"], np.array(numbers))


def _numeric_column(position: int, name: str, cells: Any) -> Column:
    values = np.array(cells, np.float64)
    non_numbers = {int(row): str(values[row]) for row in np.flatnonzero(np.isinf(values))}
    values[list(non_numbers)] = np.nan
    return Column(position, name, values, non_numbers=non_numbers)


def _categorical_column(position: int, name: str, cells: list[Any]) -> Column:
    """Two categories that are numbers, such as {0,1}, need no encoding."""
    texts = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
    present = [None if c is None or c != c else text for c, text in zip(cells, texts, strict=True)]
    column = Column.of_words(position, name, present, declared=True)
    return column.as_numbers() if len(column.words or ()) <= 2 else column


def read_parquet(source: Any, name: str, *, onehot: bool) -> Frame:
    """Take an open file, or a folder of parts as Spark writes one."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        in_parts = isinstance(source, Path)
        for part in parquet.ParquetDataset(source).files if in_parts else [source]:
            facts = parquet.read_metadata(part)
            limits.check_shape(name, facts.num_rows, facts.num_columns - 1)
            unpacked = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
            size = max(8 * facts.num_rows * facts.num_columns, unpacked)
            limits.check_size(name, size, os.stat(part if in_parts else part.fileno()).st_size)  # noqa: PTH116
            require_memory(3 * size, name, limits.AS_NPY)
        reader = parquet.ParquetDataset(source) if in_parts else parquet.ParquetFile(source)
        table = reader.read(use_threads=False)
    except pa.ArrowException as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name} cannot be read ({cause}). It is damaged or cut short.") from None
    if not table.num_rows:
        raise InputError(f"{name} {_NO_ROWS}")
    of_pandas = table.schema.pandas_metadata or {}
    kinds = {column["name"]: column["pandas_type"] for column in of_pandas.get("columns", ())}
    frame = Frame([], ["Parquet"])
    named = table.drop_columns([n for n in table.column_names if n.startswith("__index_level_")])
    for k, (title, cells) in enumerate(zip(named.column_names, named.columns, strict=True)):
        if kinds.get(title) == "categorical" or pa.types.is_dictionary(cells.type):
            frame.columns.append(_categorical_column(k, title, cells.to_pylist()))
        else:
            frame.columns += _parquet_columns(k, title, cells, onehot=onehot)
        frame.columns[-1].is_index = title in of_pandas.get("index_columns", ())
    return frame


def _parquet_columns(k: int, title: str, cells: Any, *, onehot: bool) -> list[Column]:
    import pyarrow as pa

    def is_number(kind: Any) -> bool:
        is_real = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        return bool(is_real or pa.types.is_integer(kind) or pa.types.is_boolean(kind))

    if is_number(cells.type):
        return [_numeric_column(k, title, cells.cast(pa.float64(), safe=False).to_numpy())]
    if not pa.types.is_nested(cells.type):
        column = _categorical_column(k, title, cells.to_pylist())
        return [column if _are_codes(column.words or [], onehot=onehot) else column.as_numbers()]
    lists = cells.to_numpy() if is_number(getattr(cells.type, "value_type", pa.null())) else []
    if len(lengths := {len(each) for each in lists if each is not None}) == 1 and 0 not in lengths:
        absent = np.full(lengths.pop(), np.nan)
        table = np.array([absent if each is None else each for each in lists], np.float64)
        return [_numeric_column(k, title, entries) for entries in table.T]
    return [Column(k, title, np.zeros(len(cells)), non_numbers={0: str(cells.type)})]


def _are_codes(words: list[float | str], *, onehot: bool) -> bool:
    """Whole numbers as text may be codes, and those such as 01234 surely are."""
    if not all(re.fullmatch(r"\d+", str(word)) for word in words):
        return False
    return onehot or any(re.fullmatch(r"0\d+", str(word)) for word in words)

"""NumPy's .npy and .npz files, and MATLAB's .mat. Nothing in them is ever unpickled."""

import inspect
import itertools
import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from shufflevr.data import limits
from shufflevr.data.labels import split_column
from shufflevr.data.spec import DataSpec, Purpose, Table
from shufflevr.data.tables.label_column import find_column, guess_label, profile
from shufflevr.data.tables.missing import classes_lost_by_dropping, complete_rows
from shufflevr.problems.linear.matrix import row_chunks
from shufflevr.support.arrays import Matrix
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory

_MAT_COMPRESSED, _MOST_LISTED = 15, 12
_SPARSE_PART = re.compile(r"(x_)?(data|indices|indptr|row|col|shape|format)", re.I)
_TEST_NAME = re.compile(r"test|(\b|_|\b[xy])te(\b|_)", re.I)
_HELD_OUT_NAME = re.compile(rf"{_TEST_NAME.pattern}|valid|(\b|_|[xy])val(\b|_)", re.I)

Shapes = dict[str, tuple[int, ...]]


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if len(shape) == 2:
        limits.check_shape(name, *shape)
    return shape, fortran, dtype


def _refuse_objects(dtype: np.dtype[Any], name: str) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save arrays of numbers "
            "or text, and a sparse X as its data, indices, indptr and shape."
        )


def map_npy(file: IO[bytes], name: str) -> NDArray[Any]:
    file.seek(0)
    shape, fortran, dtype = _header(file, name)
    _refuse_objects(dtype, name)
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2 or dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds {dtype} of shape {shape}. Save a table of numbers, with the labels in "
            "one of its columns, or X and y in an .npz file."
        )
    # Windows would blame its memory for a map that is longer than the file.
    if file.tell() + math.prod(shape) * dtype.itemsize > os.fstat(file.fileno()).st_size:
        raise ValueError("it is shorter than its header says")
    return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C")


def read_npy(
    file: IO[bytes], name: str, spec: DataSpec, training: Table | None, purpose: Purpose
) -> Table:
    table = map_npy(file, name)
    if training is not None and training.label_column is not None:
        label = min(training.label_column, table.shape[1] - 1)
    elif spec.label is None:
        columns = [profile("", str(k), table[:, k]) for k in range(table.shape[1])]
        label = guess_label(name, columns, purpose)
    else:
        label = find_column(name, "dataset.label", spec.label, [], table.shape[1])
    if 0 < label < table.shape[1] - 1:
        require_memory(table.nbytes, name, "Put the labels in the first or last column.")
    X, labels = split_column(table, label)
    ignored = _ignored(name, spec, table.shape[1])
    if label in ignored:
        raise InputError(f"{name}: dataset.ignore must leave the labels.")
    found = Table(X, labels, [f"NumPy table, labels in column {label}"], label_column=label)
    return _finished(found, {k - 1 if k > label else k for k in ignored}, name, spec, purpose)


def _ignored(name: str, spec: DataSpec, width: int) -> set[int]:
    return {find_column(name, "dataset.ignore", k, [], width) for k in spec.ignore or ()}


def _finished(
    table: Table, ignored: set[int], name: str, spec: DataSpec, purpose: Purpose
) -> Table:
    """Leave out the columns that are to be ignored, and the rows that hold NaN."""
    X, labels = table.X.tocsr() if sparse.issparse(table.X) else table.X, table.labels
    if ignored:
        X = X[:, [k for k in range(X.shape[1]) if k not in ignored]]
        table.notes.append(f"{len(ignored)} column(s) left out")
    lacking = np.isnan(labels) if labels.dtype.kind == "f" else np.zeros(len(labels), bool)
    for part, chunk in row_chunks(X) if X.dtype.kind == "f" else ():
        if sparse.issparse(chunk):
            entries = sparse.coo_array(chunk)
            lacking[part][entries.row[np.isnan(entries.data)]] = True
        else:
            lacking[part] |= np.isnan(chunk).any(axis=1)
    if lacking.any():
        harm = classes_lost_by_dropping(labels, lacking, purpose)
        where = f"{name}, row {lacking.argmax() + 1}: a value"
        kept = complete_rows(lacking, harm, [], spec.missing == "drop", table.notes, where)
        X, labels = X[kept], labels[kept]
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise InputError(f"{name}: a label is not finite. Mend it, or remove the row.")
    table.X = np.asarray(X) if isinstance(X, np.memmap) and X is not table.X else X
    table.labels = labels.astype(np.uint8) if labels.dtype.kind == "b" else labels
    return table


def _choose(shapes: Shapes, name: str, spec: DataSpec, training: Table | None) -> tuple[str, str]:
    """Return the variables that hold the rows and the labels, if only one pair can be meant."""
    pairs = [
        (x, y)
        for x, y in itertools.permutations(shapes, 2)
        if len(shapes[x]) == 2 and max(shapes[y], default=0) == math.prod(shapes[y]) in shapes[x]
    ]
    wanted = [None if key is None else str(key) for key in (spec.features, spec.label)]
    named = [p for p in pairs if all(w in (None, v) for w, v in zip(wanted, p, strict=True))]
    usual = [(x, y) for x, y in named if (x.casefold(), y.casefold()) == ("x", "y")]
    likely = [(x, y) for x, y in named if min(shapes[x]) > 1 and shapes[y] != (1, 1)] or named
    unmarked = [p for p in likely if not any(map(_HELD_OUT_NAME.search, p))]
    marked = [] if training is None else _marked_as_held_out(pairs, shapes)
    preferred = usual or marked
    if training is not None and training.is_the_held_out_file:
        if not marked and sum(min(shapes[x]) > 1 for x, _ in pairs) > 1:
            raise InputError(
                f"{name} is also the training file, and no name tells which rows are held out. "
                "Save those as Xtest and ytest."
            )
        preferred = marked or usual
    if len(found := preferred or unmarked or likely) == 1:
        return found[0]
    sizes = [f"{key} ({' x '.join(map(str, shape))})" for key, shape in shapes.items()]
    held = ", ".join(sizes[:_MOST_LISTED])
    raise InputError(
        f"{name} holds {held or 'nothing'}. Name the matrix with dataset.features, and a vector of "
        "one label per row with dataset.label."
    )


def _marked_as_held_out(pairs: list[tuple[str, str]], shapes: Shapes) -> list[tuple[str, str]]:
    matrices = [(x, y) for x, y in pairs if min(shapes[x]) > 1]
    for_testing = [p for p in matrices if all(map(_TEST_NAME.search, p))]
    return for_testing or [p for p in matrices if all(map(_HELD_OUT_NAME.search, p))]


def read_variables(
    file: IO[bytes], name: str, form: str, spec: DataSpec, training: Table | None, purpose: Purpose
) -> Table:
    shapes, load = _open_mat(file, name) if form == "mat" else _open_npz(file, name)
    if training is not None and not {spec.features, spec.label} <= {None, *shapes}:
        spec = spec.model_copy(update={"features": None, "label": None})
    x_name, y_name = _choose(shapes, name, spec, training)
    limits.check_shape(name, *shapes[x_name])
    X, y = load(x_name), load(y_name)
    y = np.ravel(y.toarray() if sparse.issparse(y) else y)
    if y.dtype == object and all(np.size(cell) == 1 for cell in y):  # MATLAB's cell array
        y = np.array([np.asarray(cell).item() for cell in y])
    if y.dtype.kind not in "biufSU":
        raise InputError(f"{name}: {y_name} must hold one number or text for each row.")
    notes = [f"features in {x_name}, labels in {y_name}"]
    transposed = X.shape[0] != len(y)
    if training is not None and X.shape[0] == X.shape[1]:  # it fits either way
        transposed = training.transposed
    if transposed:
        X, notes = X.T, [*notes, f"{x_name} transposed"]
    table = Table(X, y, notes, transposed=transposed)
    return _finished(table, _ignored(name, spec, X.shape[1]), name, spec, purpose)


def _open_npz(file: IO[bytes], name: str) -> tuple[Shapes, Callable[[str], Any]]:
    archive = zipfile.ZipFile(file)
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    unpacked = sum(member.file_size for member in members.values())
    limits.check_size(name, unpacked, sum(member.compress_size for member in members.values()))
    headers = {key: _header(archive.open(member), name) for key, member in members.items()}

    def load(key: str) -> NDArray[Any]:
        shape, _, dtype = headers[key]
        _refuse_objects(dtype, name)
        require_memory(math.prod(shape) * dtype.itemsize, name, limits.AS_NPY)
        return npy.read_array(archive.open(members[key]), allow_pickle=False)

    parts = {found[2].lower(): key for key in members if (found := _SPARSE_PART.fullmatch(key))}
    shapes: Shapes = {key: header[0] for key, header in headers.items()}
    if not {"data", "shape"} <= set(parts) or {"x", "X"} & set(members):
        for key in {"x", "X"} & set(members):  # as np.savez stores a sparse matrix
            _refuse_objects(headers[key][2], name)
        return shapes, load
    X = _sparse({part: load(key) for part, key in parts.items()}, name)
    others = {key: shape for key, shape in shapes.items() if key not in parts.values()}
    return others | {"X": X.shape}, lambda key: X if key == "X" else load(key)


def _check_mat_expansion(file: IO[bytes], name: str) -> None:
    """Unpack each variable without keeping it, as SciPy would unpack it whatever its size."""
    file.seek(126)
    order, unpacked = "<" if file.read(2) == b"IM" else ">", 0
    while len(tag := file.read(8)) == 8:
        (kind, left), stream = struct.unpack(f"{order}II", tag), zlib.decompressobj()
        end = file.tell() + left
        while kind == _MAT_COMPRESSED and (chunk := file.read(min(1 << 14, end - file.tell()))):
            unpacked += len(stream.decompress(chunk))
            limits.check_size(name, unpacked, file.tell())
        file.seek(end)
    require_memory(unpacked + file.tell(), name, limits.AS_NPY)


def _open_mat(file: IO[bytes], name: str) -> tuple[Shapes, Callable[[str], Any]]:
    from scipy import io

    def read(reader: Any, **keys: Any) -> Any:
        file.seek(0)
        try:
            return reader(file, **keys)
        except io.matlab.MatReadError as error:
            raise ValueError(error) from None

    def load(key: str) -> Any:
        # Old SciPy takes no choice of sparse type, and new SciPy warns without one.
        takes_choice = "spmatrix" in inspect.signature(io.loadmat).parameters
        choice: Any = {"spmatrix": False} if takes_choice else {}
        array = read(io.loadmat, variable_names=[key], **choice)[key]
        if sparse.issparse(array):
            array.tocsc().check_format(full_check=True)  # the kernels trust every index
        return array

    if read(io.matlab.matfile_version)[0] > 0:  # version 4 packs nothing
        _check_mat_expansion(file, name)
    return {key: shape for key, shape, _ in read(io.whosmat)}, load


def _sparse(parts: dict[str, NDArray[Any]], name: str) -> Matrix:
    """Rebuild a matrix from the arrays that scipy.sparse.save_npz writes."""
    n, d = map(int, parts["shape"])
    limits.check_shape(name, n, d)
    layout = parts["format"].astype(str).item() if "format" in parts else "csr"
    if "row" in parts:
        return sparse.coo_array((parts["data"], (parts["row"], parts["col"])), shape=(n, d))
    if layout not in ("csr", "csc"):
        raise InputError(f"{name} holds a {layout} matrix. Save X.tocsr() instead.")
    build = sparse.csr_array if layout == "csr" else sparse.csc_array
    X = build((parts["data"], parts["indices"], parts["indptr"]), shape=(n, d))
    X.check_format(full_check=True)  # the kernels trust every index
    return X

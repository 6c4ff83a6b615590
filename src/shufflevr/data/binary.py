"""NumPy's .npy and .npz files, and MATLAB's .mat. Nothing in them is ever unpickled."""

import math
import os
import struct
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from shufflevr.arrays import Matrix, blocks
from shufflevr.data import limits
from shufflevr.data.label_column import Purpose, find_column, guess_label, profile
from shufflevr.data.labels import split_column
from shufflevr.data.spec import DataSpec, Table
from shufflevr.errors import InputError, require_memory

_MAT_COMPRESSED = 15


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save arrays of numbers "
            "or text, and a sparse X as its data, indices, indptr and shape."
        )
    if len(shape) == 2:
        limits.check_shape(name, *shape)
    return shape, fortran, dtype


def map_npy(file: IO[bytes], name: str) -> NDArray[Any]:
    file.seek(0)
    shape, fortran, dtype = _header(file, name)
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2 or dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds {dtype} of shape {shape}. Save a table of numbers, with the labels in "
            "one of its columns, or X and y in an .npz file."
        )
    if file.tell() + math.prod(shape) * dtype.itemsize > os.fstat(file.fileno()).st_size:
        raise InputError(f"{name} is cut short. Save or copy it again.")
    return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C")


def read_npy(
    file: IO[bytes], name: str, spec: DataSpec, training: Table | None, purpose: Purpose
) -> Table:
    table = map_npy(file, name)
    if spec.ignore:
        raise InputError(
            f"{name}: dataset.ignore applies to tables with columns of their own, such as CSV."
        )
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
    notes = [f"NumPy table, labels in column {label}"]
    return Table(X, _checked_labels(labels, len(X), name), notes, label_column=label)


def read_npz(file: IO[bytes], name: str) -> Table:
    with zipfile.ZipFile(file) as archive:
        members = {m.filename.removesuffix(".npy").casefold(): m for m in archive.infolist()}
        unpacked = sum(member.file_size for member in members.values())
        limits.check_size(name, unpacked, sum(member.compress_size for member in members.values()))

        def array(key: str) -> NDArray[Any]:
            with archive.open(members[key]) as member:
                shape, _, dtype = _header(member, name)
                size = math.prod(shape) * dtype.itemsize
                if size > members[key].file_size:
                    raise InputError(f"{name} is cut short. Save or copy it again.")
                require_memory(size, name, "Save it as .npy, which is mapped instead of read.")
                member.seek(0)
                return npy.read_array(member, allow_pickle=False)

        prefix = "x_" if "x_data" in members else ""
        is_sparse = {f"{prefix}data", f"{prefix}shape"} <= set(members)
        if "y" not in members or not ("x" in members or is_sparse):
            raise InputError(
                f"{name} holds {', '.join(list(members)[:10]) or 'nothing'}. Save it with "
                "np.savez(path, X=X, y=y), or a sparse X as data, indices, indptr and shape."
            )
        if "x" in members:
            X = array("x")
        else:
            keys = ("data", "indices", "indptr", "row", "col", "shape", "format")
            X = _sparse({k: array(prefix + k) for k in keys if prefix + k in members}, name)
        if X.ndim != 2:
            raise InputError(f"{name}: X has shape {X.shape}. Reshape it to rows by features.")
        return Table(X, _checked_labels(array("y"), X.shape[0], name), ["NumPy arrays X and y"])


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
    require_memory(
        unpacked + file.tell(), name, "Save it as .npy, which is mapped instead of read."
    )


def read_mat(file: IO[bytes], name: str) -> Table:
    from scipy import io

    _check_mat_expansion(file, name)
    try:
        file.seek(0)
        listed = io.whosmat(file)
        found = {key: [entry for entry in listed if entry[0].casefold() == key] for key in "xy"}
        if any(len(entries) != 1 for entries in found.values()):
            held = ", ".join(entry[0] for entry in listed[:10]) or "nothing"
            raise InputError(f"{name} holds {held}. Save the rows as X and the labels as y.")
        (x_name, shape, _), (y_name, _, _) = (entries[0] for entries in found.values())
        if len(shape) != 2:
            raise InputError(f"{name}: X has shape {shape}. Reshape it to rows by features.")
        limits.check_shape(name, *shape)
        file.seek(0)
        variables = io.loadmat(file, variable_names=[x_name, y_name])
    except io.matlab.MatReadError as error:
        raise ValueError(error) from None
    X, y = variables[x_name], variables[y_name]
    for array in filter(sparse.issparse, (X, y)):
        array.tocsc().check_format(full_check=True)  # the kernels trust every index
    labels = _checked_labels(y.toarray() if sparse.issparse(y) else y, X.shape[0], name)
    return Table(X, labels, [f"MATLAB arrays {x_name} and {y_name}"])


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


def _checked_labels(labels: NDArray[Any], n: int, name: str) -> NDArray[Any]:
    if labels.shape not in ((n,), (n, 1), (1, n)) or labels.dtype.kind not in "biufSU":
        raise InputError(
            f"{name}: y is {labels.dtype} of shape {labels.shape}, but X has {n:,} rows. "
            "Save one label per row."
        )
    labels = labels.reshape(n)
    for part in blocks(n if labels.dtype.kind == "f" else 0):
        if len(bad := np.flatnonzero(~np.isfinite(labels[part]))):
            raise InputError(
                f"{name}: the label at index {part.start + bad[0]} is not finite. "
                "Fill it in or remove the row."
            )
    return labels.astype(np.uint8) if labels.dtype.kind == "b" else labels

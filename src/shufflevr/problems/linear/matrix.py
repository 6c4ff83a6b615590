"""Between NumPy or SciPy matrices and the rows that the kernels read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shufflevr.jit.kernels.rows import DenseRows, Rows, SparseRows
from shufflevr.support.arrays import Allocate, Indices, Matrix, Vector, chunks
from shufflevr.support.errors import InputError, require_count
from shufflevr.support.inputs.numbers import numbers, vector
from shufflevr.support.machine.memory import require_memory

_TYPES = (np.uint8, np.float32, np.float64)
# Above this fraction of non-zeros, vectorised dense rows beat indexed sparse ones.
_DENSE_ABOVE = 1 / 3
_USE_IN_PLACE_FROM = 1 << 28


def in_memory(name: str, length: int, dtype: Any) -> NDArray[Any]:
    return np.empty(length, dtype)


def row_chunks(matrix: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Visit a matrix a few million entries at a time."""
    n, d = matrix.shape
    for part in chunks(n, matrix.nnz / n if sparse.issparse(matrix) else d):
        yield part, (matrix if part == slice(0, n) else matrix[part])


def dense(chunk: Matrix) -> NDArray[Any]:
    return chunk.toarray() if sparse.issparse(chunk) else np.asarray(chunk)


def tidy(matrix: Matrix) -> Matrix:
    """Return a numeric array or a canonical CSR array, leaving the caller's own untouched."""
    if not sparse.issparse(matrix):
        matrix = numbers("X", matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise InputError(
            "X must be a matrix of real numbers with at least one row and one column, "
            f"not {matrix.dtype} of shape {matrix.shape}."
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        try:
            matrix.check_format()  # SciPy lets an index out of range in, and kernels check none
        except ValueError as error:
            raise InputError(f"X is no valid sparse matrix ({error}). Build it again.") from None
        if not matrix.has_canonical_format or not matrix.data.all():
            matrix = matrix.copy()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
    return matrix


def _survey(matrix: Matrix) -> tuple[Any, int]:
    """Return the narrowest type that loses nothing and the count of non-zeros."""
    narrowest = nonzeros = 0
    for part, chunk in row_chunks(matrix):
        values = chunk.data if sparse.issparse(chunk) else np.asarray(chunk)
        if not np.isfinite(values).all():
            entries = sparse.coo_array(chunk.astype(np.float64))
            k = np.flatnonzero(~np.isfinite(entries.data))[0]
            raise InputError(
                f"X[{part.start + entries.row[k]}, {entries.col[k]}] is {entries.data[k]}. "
                "Fill in or remove the values that are not finite."
            )
        nonzeros += int(np.count_nonzero(values))
        with np.errstate(all="ignore"):
            while narrowest < 2 and not np.array_equal(values.astype(_TYPES[narrowest]), values):
                narrowest += 1
    return _TYPES[narrowest], nonzeros


def can_stay_in_place(matrix: Matrix) -> bool:
    """Tell whether a matrix is a large memory map that the kernels can read as it lies."""
    return (
        isinstance(matrix, np.memmap)
        and matrix.nbytes >= _USE_IN_PLACE_FROM
        and matrix.dtype in _TYPES
        and matrix.strides[1] == matrix.itemsize
        and matrix.strides[0] > 0
    )


def view_rows(matrix: NDArray[Any], scales: Vector) -> DenseRows:
    """Wrap a dense matrix, which may be some columns of a wider one, without copying it."""
    (n, d), stride = matrix.shape, matrix.strides[0] // matrix.itemsize
    values = np.lib.stride_tricks.as_strided(matrix, ((n - 1) * stride + d,), (matrix.itemsize,))
    return DenseRows(values, stride, scales, d)


def to_rows(matrix: Matrix, allocate: Allocate = in_memory) -> Rows:
    """Store a matrix in the layout and type that its content calls for, with scales of 1."""
    matrix = tidy(matrix)
    (n, d), (dtype, nonzeros) = matrix.shape, _survey(matrix)
    scales = allocate("scales", n, np.float64)
    scales[:] = 1.0
    if can_stay_in_place(matrix):
        return view_rows(matrix, scales)
    if nonzeros > _DENSE_ABOVE * n * d:
        values = allocate("values", n * d, dtype)
        for part, chunk in row_chunks(matrix):
            # Adding 0 turns -0.0 into 0.0, so that equal data has equal bytes.
            values.reshape(n, d)[part] = dense(chunk) + 0
        return DenseRows(values, d, scales, d)

    values, columns = allocate("values", nonzeros, dtype), allocate("columns", nonzeros, np.uint32)
    starts = allocate("starts", n + 1, np.uint64)
    starts[0] = filled = 0
    for part, chunk in row_chunks(matrix):
        if not sparse.issparse(chunk):
            chunk = sparse.csr_array(np.asarray(chunk, dtype))
        values[filled : filled + chunk.nnz] = chunk.data
        columns[filled : filled + chunk.nnz] = chunk.indices
        starts[part.start + 1 : part.stop + 1] = chunk.indptr[1:].astype(np.int64) + filled
        filled += chunk.nnz
    return SparseRows(values, columns, starts, scales, d)


def to_matrix(rows: Rows, part: slice = slice(None)) -> Matrix:
    """Return some or all of the rows, scaled, as a new float64 array or CSR array."""
    first, last, _ = part.indices(len(rows.scales))
    scales = rows.scales[part]
    if isinstance(rows, DenseRows):
        windows = np.lib.stride_tricks.sliding_window_view(rows.values, rows.d)
        return windows[:: rows.stride][part] * scales[:, None]
    starts = rows.starts[first : last + 1].astype(np.int64)
    stored = slice(starts[0], starts[-1])
    values = rows.values[stored] * np.repeat(scales, np.diff(starts))
    # scikit-learn's solvers refuse indices of 64 bits.
    index = np.int32 if max(len(values), rows.d, last - first) < 2**31 else np.int64
    structure = (values, rows.columns[stored].astype(index), (starts - starts[0]).astype(index))
    return sparse.csr_array(structure, shape=(last - first, rows.d))


def dense_columns(rows: Rows, columns: Indices) -> Iterator[tuple[slice, Vector]]:
    """Visit some columns as new dense arrays, a chunk of rows at a time."""
    n = len(rows.scales)
    for part in chunks(n, max(len(columns), len(rows.values) / n)):
        chunk = to_matrix(rows, part)
        is_whole = np.array_equal(columns, np.arange(rows.d))
        yield part, dense(chunk if is_whole else chunk[:, columns])


def one_row(rows: Rows, i: int) -> tuple[Any, Vector]:
    """Return the columns and the scaled values of row i."""
    n = len(rows.scales)
    if not -n <= i < n:
        raise IndexError(f"row {i} is out of range: the problem has {n} rows")
    i %= n
    if isinstance(rows, DenseRows):
        return slice(None), rows.scales[i] * rows.values[i * rows.stride :][: rows.d]
    stored = slice(rows.starts[i], rows.starts[i + 1])
    return rows.columns[stored], rows.scales[i] * rows.values[stored]


def squared_lengths(rows: Rows) -> Iterator[tuple[slice, Vector]]:
    n = len(rows.scales)
    for part in chunks(n, len(rows.values) / n, 1 << 18):
        chunk = to_matrix(rows, part)
        with np.errstate(over="ignore"):
            if sparse.issparse(chunk):
                chunk.data **= 2
                yield part, chunk.sum(axis=1)
            else:
                yield part, np.einsum("ij,ij->i", chunk, chunk)


def longest_and_total(rows: Rows, factors: Vector | None = None) -> tuple[float, float]:
    """Return the greatest of the rows' squared lengths and their sum, each times its factor."""
    longest = total = 0.0
    for part, lengths_sq in squared_lengths(rows):
        lengths_sq = lengths_sq if factors is None else lengths_sq * factors[part]
        longest = max(longest, float(lengths_sq.max()))
        total += float(lengths_sq.sum())
    if not np.isfinite(total):
        raise InputError("The rows of X are so long that their squares overflow. Rescale X.")
    return longest, total


def with_ones(rows: Rows, allocate: Allocate = in_memory) -> Rows:
    """Return a copy with a last column of ones."""
    fix = "Add a column of ones to the data instead."
    require_memory(32 * len(rows.values), "A copy of the data with an intercept's column", fix)
    X, ones = to_matrix(rows), np.ones((len(rows.scales), 1))
    joined = sparse.hstack([X, ones], "csr") if sparse.issparse(X) else np.hstack([X, ones])
    return to_rows(joined, allocate)


def frozen_rows(X: Matrix, fit_intercept: object = False) -> Rows:
    if not isinstance(fit_intercept, bool | np.bool_):
        raise InputError(f"fit_intercept must be True or False, not {fit_intercept!r:.40}.")
    rows: Rows = X if isinstance(X, DenseRows | SparseRows) else to_rows(X)
    rows = with_ones(rows) if fit_intercept else rows
    fields: list[Any] = [read_only(f) if isinstance(f, np.ndarray) else f for f in rows]
    return type(rows)(*fields)


def some_rows(rows: Rows, chosen: Indices) -> Rows:
    """Copy some rows, in the same layout and type."""
    scales = rows.scales[chosen]
    if isinstance(rows, DenseRows):
        windows = np.lib.stride_tricks.sliding_window_view(rows.values, rows.d)
        return frozen_rows(
            DenseRows(windows[:: rows.stride][chosen].ravel(), rows.d, scales, rows.d)
        )
    firsts = rows.starts[chosen].astype(np.int64)
    counts = rows.starts[chosen + 1].astype(np.int64) - firsts
    starts = np.concatenate([[0], np.cumsum(counts)])
    kept = np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])
    stored = rows.values[kept], rows.columns[kept], starts.astype(np.uint64)
    return frozen_rows(SparseRows(*stored, scales, rows.d))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a plain read-only view, so that maps and arrays share their compiled kernels."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def checked_labels(y: Any, n: int, *, signs: bool) -> Vector:
    """Return y as n floats, which must be -1 or +1 if `signs`."""
    labels = vector("y", y, n, "rows of X")
    for part in chunks(n) if signs else ():
        if len(odd := np.flatnonzero(np.abs(labels[part]) != 1) + part.start):
            raise InputError(
                f"y[{odd[0]}] is {labels[odd[0]]:g}, but y must hold -1 and +1 only. "
                "Try np.where(y == positive, 1, -1)."
            )
    return read_only(labels)


def checked_classes(y: Any, n: int, classes: int | None) -> tuple[Vector, int]:
    """Return y, which must number the classes from 0, and how many classes there are."""
    labels, fix = checked_labels(y, n, signs=False), "Try np.unique(y, return_inverse=True)[1]"
    most = np.inf if classes is None else require_count("The number of classes", classes, 2)
    if len(odd := np.flatnonzero((labels % 1 != 0) | (labels < 0) | (labels >= most))):
        raise InputError(
            f"y[{odd[0]}] is {labels[odd[0]]:g}, but y must number the classes from 0. {fix}."
        )
    if classes is None:
        present, classes = np.unique(labels), int(labels.max()) + 1
        if len(present) < classes:
            absent = int(np.argmax(present != np.arange(len(present))))
            raise InputError(
                f"y has no row of class {absent}. If that is meant, as it may be in held-out rows, "
                f"give classes={classes} or more. Otherwise number the classes from 0, as "
                "np.unique(y, return_inverse=True)[1] does."
            )
    return labels, require_count("The number of classes", classes, 2)

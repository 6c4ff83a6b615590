"""From a table as it was read to the rows that a problem is built on."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from shufflevr.data.spec import DataSpec, Table
from shufflevr.jit.kernels.rows import Rows
from shufflevr.problems.linear import matrix
from shufflevr.support.arrays import Matrix, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory

Standardizer = Callable[[Matrix], Matrix]


def fit_standardizer(training: Matrix) -> Standardizer:
    """Return what gives the training columns mean 0 and variance 1. A constant one becomes 0."""
    X = _dense_copy(training)
    constant = X.min(axis=0) == X.max(axis=0)
    mean, spread = np.where(constant, X[0], X.mean(axis=0)), np.where(constant, 1.0, X.std(axis=0))
    return lambda rows: (_dense_copy(rows) - mean) / spread


def _dense_copy(X: Matrix) -> Vector:
    require_memory(
        3 * 8 * X.shape[0] * X.shape[1],
        "Standardising makes the data dense, which",
        "Use dataset.normalize=rows.",
    )
    return np.array(matrix.dense(X), dtype=np.float64, order="C")


def match_training(test: Table, training: Table, name: str) -> None:
    """Give a held-out table the training table's columns."""
    (n, d), width = test.X.shape, training.X.shape[1]
    if d != width:
        # A LIBSVM file does not state its width: it ends at the last feature that it uses.
        if (test if d < width else training).index_base is None:
            raise InputError(
                f"{name} has {d:,} features, and the training file has {width:,}. "
                "Give both the same columns."
            )
        test.X = sparse.csr_array(test.X)
        if unseen := int(np.count_nonzero(test.X.indices >= width)):
            test.notes.append(f"{unseen:,} value(s) of features unseen in training left out")
            test.left_out_sq = test.X[:, width:].astype(float).power(2).sum(axis=1)
        test.X.resize((n, width))
    test.unit = training.unit


def prepare_rows(
    table: Table, spec: DataSpec, standardizer: Standardizer | None, allocate: matrix.Allocate
) -> Rows:
    """Scale the rows, and then add the intercept's column of ones."""
    X, unit = (standardizer(table.X), 1.0) if standardizer else (table.X, table.unit)
    rows = matrix.to_rows(X, matrix.in_memory if spec.intercept else allocate)
    if spec.normalize == "rows":
        for part, lengths_sq in matrix.squared_lengths(rows):
            if table.left_out_sq is not None:  # a row is scaled by its whole norm
                lengths_sq = lengths_sq + table.left_out_sq[part]
            if not np.isfinite(lengths_sq).all():
                raise InputError("some rows are so long that their squares overflow. Rescale them.")
            rows.scales[part] = 1.0 / np.sqrt(np.where(lengths_sq > 0, lengths_sq, 1.0))
    else:
        rows.scales[:] = unit
    return matrix.with_ones(rows, allocate) if spec.intercept else rows


def sort_by_label(table: Table, y: Vector) -> None:
    """Put the lowest label first, stably. This is the hardest order for a cyclic method."""
    order = np.argsort(y, kind="stable")
    if not sparse.issparse(table.X):
        require_memory(table.X.nbytes, "Sorting the rows", "Sort the file yourself.")
    table.X, y[:] = (table.X if sparse.issparse(table.X) else np.asarray(table.X))[order], y[order]


def hold_out(table: Table, y: Vector, fraction: float) -> tuple[Table, Vector, Vector]:
    """Move a fraction of the rows to a new table, and return it with both parts of y.

    The rows are ranked by label, at random within one, and evenly spaced ranks are taken. So
    each class keeps its share to within a row. The seed is fixed, so all runs see one split.
    """
    rng = np.random.default_rng(0)
    marks = np.floor(np.arange(len(y) + 1) * fraction + 0.5)
    held = np.zeros(len(y), bool)
    held[np.lexsort((rng.random(len(y)), y))] = np.diff(marks) > 0
    if held.all() or not held.any():
        raise InputError(f"dataset.test_fraction leaves one part of the {len(y):,} rows empty.")
    if not sparse.issparse(table.X):
        require_memory(table.X.nbytes, "Holding rows out", "Split the file, for dataset.test_path.")
    X = table.X if sparse.issparse(table.X) else np.asarray(table.X)
    test = Table(X[held], y[held], [f"a stratified {fraction:.4g} of the rows"], table.unit)
    table.X = X[~held]
    return test, y[~held], y[held]


def keep_a_sample(table: Table, y: Vector, count: int) -> Vector:
    """Keep some rows in their order, and return their labels. A larger sample includes them."""
    kept = np.sort(np.random.default_rng(1).permutation(len(y))[:count])
    if not sparse.issparse(table.X):
        require_memory(table.X[:count].nbytes, "A sample of the rows", "Lower dataset.max_rows.")
    table.notes.append(f"a random sample of the {len(y):,} rows")
    table.X = (table.X if sparse.issparse(table.X) else np.asarray(table.X))[kept]
    return y[kept]

"""A second copy of short sparse rows, sorted by their length, for the full gradient.

In file order the processor mispredicts where each row ends, which takes as long as the row's work.
Visiting the rows in place in a sorted order gains nothing, as each then has to be fetched.
"""

from typing import NamedTuple

import numpy as np

from shufflevr.jit.kernels.model import Model
from shufflevr.jit.kernels.rows import Rows, SparseRows
from shufflevr.problems.linear import matrix
from shufflevr.support.arrays import Indices, Vector

_FEWEST_ROWS, _LONGEST_MEAN_ROW = 4096, 32
_MOST_ENTRIES = 1 << 21  # which keeps the copy under 30 MB


class ByLength(NamedTuple):
    rows: Rows
    labels: Vector
    row_weights: Vector | None
    order: Indices  # the number in the file of each of these rows
    places: Indices  # the place here of each row of the file

    def of(self, model: Model) -> Model:
        return model._replace(rows=self.rows, labels=self.labels, row_weights=self.row_weights)


def by_length(model: Model) -> ByLength | None:
    """Return None where a copy would not pay."""
    rows, n = model.rows, len(model.labels)
    if not isinstance(rows, SparseRows) or n < _FEWEST_ROWS:
        return None
    if max(len(rows.values), n) > min(_MOST_ENTRIES, _LONGEST_MEAN_ROW * n):
        return None
    lengths = np.diff(rows.starts)
    if lengths.std() < 1:
        return None
    order = np.argsort(lengths, kind="stable")
    weights = None if model.row_weights is None else matrix.read_only(model.row_weights[order])
    labels = matrix.read_only(model.labels[order])
    return ByLength(matrix.some_rows(rows, order), labels, weights, order, np.argsort(order))

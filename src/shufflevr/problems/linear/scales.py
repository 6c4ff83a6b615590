"""How uneven the rows and columns of a data set are."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from shufflevr.jit.kernels.rows import Rows
from shufflevr.problems.linear import matrix

_SAMPLE_ROWS, _SAMPLE_ENTRIES = 2000, 1 << 21


class Scales(NamedTuple):
    uneven: float  # the largest column's scale over a small one's
    typical: float  # the median column's scale
    smallest: float  # the scale of the smallest column that is not rare
    norm_ratio: float  # the largest norm of a row over the median norm


def data_scales(rows: Rows) -> Scales:
    """A column's scale is the median size of its non-zeros, which no single row can change."""
    n = len(rows.scales)
    count = min(n, _SAMPLE_ROWS, max(3, _SAMPLE_ENTRIES * n // max(len(rows.values), 1)))
    sample = matrix.some_rows(rows, np.linspace(0, n - 1, count).astype(np.int64))
    entries = sparse.coo_array(matrix.to_matrix(sample))
    if not entries.nnz:
        return Scales(1.0, 1.0, 1.0, 1.0)
    order = np.lexsort((np.abs(entries.data), entries.col))
    _, firsts, counts = np.unique(entries.col[order], return_index=True, return_counts=True)
    sizes = np.abs(entries.data[order])[firsts + counts // 2]
    common = sizes[counts >= counts.max() / 2]  # a rare column holds nothing up
    lengths_sq = np.bincount(entries.row, entries.data**2)
    norm_ratio = np.sqrt(matrix.longest_and_total(rows)[0] / np.median(lengths_sq[lengths_sq > 0]))
    small = np.quantile(sizes, 0.25, method="lower")
    return Scales(
        float(common.max() / small),
        float(np.median(common)),
        float(common.min()),
        float(norm_ratio),
    )

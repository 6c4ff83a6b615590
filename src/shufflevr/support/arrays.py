"""Array types, and the chunks in which large arrays are visited."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
# A two-dimensional NumPy array or SciPy sparse matrix. SciPy ships no types.
Matrix: TypeAlias = Any

CHUNK_ENTRIES = 1 << 22


def chunks(count: int, width: float = 1, entries: int = CHUNK_ENTRIES) -> Iterator[slice]:
    """Cut `count` rows of `width` entries each into slices of about `entries` entries."""
    size = max(1, int(entries / max(width, 1)))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def batched_order(order: Indices, batch: int) -> Any:
    """Return an order as a method gets it: its rows, or a list of batches of `batch` rows."""
    rows = order.astype(np.int64)  # signed, so that arithmetic on a row cannot wrap around
    return rows if batch == 1 else [rows[part] for part in chunks(len(rows), entries=batch)]


# Called with a name, a length and a type. The data cache passes one that returns files.
Allocate = Callable[[str, int, Any], NDArray[Any]]

"""One thread, so that sums round alike in every process and workers do not crowd the cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_READ_ON_IMPORT = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded, and for good those that load later, as PyTorch does."""
    os.environ.update(dict.fromkeys(_READ_ON_IMPORT, "1"))
    with threadpool_limits(1):
        yield
